// Catalog: what makes a management record valid.
#include <fmt/core.h>

#include "engine/pool.h"
#include "engine/store/catalog.h"

namespace coppice::engine {
namespace {

constexpr std::size_t kMaxKeyLength = 1024;

Error invalid(std::string why) { return {ErrorCode::kInvalid, std::move(why)}; }

Status check_size(std::uint64_t size, std::uint32_t sector_size) {
  if (size == 0 || size > kMaxVolumeSize) return invalid("a volume's size must be from one sector to 16 PiB");
  if (size % sector_size != 0) {
    return invalid(fmt::format("the size must be a multiple of the {}-byte sector, such as {}", sector_size,
                               round_up(size, sector_size)));
  }
  return {};
}

Status check_map(const TextMap& map, std::string_view what) {
  std::size_t size = 0;
  for (const auto& [key, value] : map) size += key.size() + value.size();
  if (map.contains("")) return invalid(fmt::format("{} must have names", what));
  if (size > kMaxTextMapSize) return invalid(fmt::format("{} may take {} bytes in all", what, kMaxTextMapSize));
  return {};
}

Status check_masks(const std::vector<Range>& masks, const Volume& source, std::uint64_t size) {
  if (masks.size() + source.masks.size() > kMaxMasks)
    return invalid(fmt::format("a volume may have {} masks", kMaxMasks));
  for (const Range& mask : masks) {
    if (mask.length == 0 || mask.offset > size || mask.length > size - mask.offset) {
      return invalid(fmt::format("the mask {}:{} is empty, or not within the volume", mask.offset, mask.length));
    }
    if (mask.offset % source.sector_size != 0 || mask.length % source.sector_size != 0) {
      return invalid(
          fmt::format("the mask {}:{} is not whole {}-byte sectors", mask.offset, mask.length, source.sector_size));
    }
  }
  return {};
}

}  // namespace

Status check_name(std::string_view name) {
  const auto plain = [](char c) { return (c >= '0' && c <= '9') || (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z'); };
  const auto allowed = [&](char c) { return plain(c) || std::string_view("._-:+").find(c) != std::string_view::npos; };
  if (!name.empty() && name.size() <= kMaxNameLength && plain(name[0]) && std::ranges::all_of(name, allowed)) return {};
  return invalid(fmt::format("a name is 1 to {} letters, digits and . _ - : +, and starts with a letter or digit",
                             kMaxNameLength));
}

Status Catalog::check_free_name(std::string_view name) const {
  TRY(check_name(name));
  const auto found = names_.find(name);
  if (found == names_.end()) return {};
  if (found->second->head != nullptr)
    return Error(ErrorCode::kExists, fmt::format("there is already a volume {}", name));
  return Error(ErrorCode::kExists, fmt::format("the name {} is taken by the snapshots of a deleted volume", name));
}

Status Catalog::check_snapshot_name(const Volume& volume, std::string_view name) const {
  TRY(check_name(name));
  if (!volume.snapshots.contains(name)) return {};
  return Error(ErrorCode::kExists, fmt::format("there is already a snapshot {}@{}", volume.name, name));
}

// How much more than now the volume would be owed if it were thick, of this size, and owned so many blocks.
std::uint64_t Catalog::more_owed(const Volume& volume, std::uint64_t size, std::uint64_t owned) const {
  const std::uint64_t footprint = geometry_.footprint(size);
  return footprint - std::min(footprint, owned + volume.owed);
}

Result<std::uint64_t> Catalog::check(const CreateRecord& record) const {
  const VolumeSpec& spec = record.spec;
  TRY(check_free_name(spec.name));
  TRY(check_map(spec.labels, "labels"));
  TRY(check_map(spec.attributes, "attributes"));
  if (record.source == DiskId::kNone) {
    if (spec.sector_size != 512 && spec.sector_size != 4096) return invalid("the sector size must be 512 or 4096");
    if (!spec.masks.empty()) return invalid("only a clone can have masks");
    TRY(check_size(spec.size, spec.sector_size));
    return spec.thick ? geometry_.footprint(spec.size) : 0;
  }

  const Result<Version*> found = disk(record.source);
  TRY(found);
  const Version& source = **found;
  const Volume& origin = *source.volume;
  const std::uint64_t size = spec.size == 0 ? source.size : spec.size;
  if (origin.provisional && !spec.provisional)
    return Error(ErrorCode::kBusy, fmt::format("{} is still being filled", origin.name));
  if (size < source.size) {
    return invalid(fmt::format("a clone cannot be smaller than {}, which has {} bytes", name_of(source), source.size));
  }
  TRY(check_size(size, origin.sector_size));
  TRY(check_masks(spec.masks, origin, size));
  const bool freezes_thick = origin.thick && origin.head == &source;
  return (spec.thick ? geometry_.footprint(size) : 0) + (freezes_thick ? more_owed(origin, source.size, 0) : 0);
}

Result<std::uint64_t> Catalog::check(const ChangeRecord& record) const {
  const VolumeChange& change = record.change;
  const Result<Version*> found = head(record.volume);
  TRY(found);
  const Volume& changed = *(*found)->volume;
  const std::uint64_t size = change.size.value_or((*found)->size);
  if (change.name && *change.name != changed.name) TRY(check_free_name(*change.name));
  if (size < (*found)->size) {
    return invalid(fmt::format("{} has {} bytes, and a volume cannot shrink", changed.name, (*found)->size));
  }
  TRY(check_size(size, changed.sector_size));
  TRY(check_map(edited(changed.labels, change.labels), "labels"));
  TRY(check_map(edited(changed.attributes, change.attributes), "attributes"));
  return change.thick.value_or(changed.thick) ? more_owed(changed, size, (*found)->owned) : 0;
}

Result<std::uint64_t> Catalog::check(const SnapshotRecord& record) const {
  if (record.items.empty()) return invalid("name at least one volume");
  std::set<DiskId> seen;
  std::uint64_t more = 0;
  for (const SnapshotRecord::Item& item : record.items) {
    const Result<Version*> found = head(item.spec.volume);
    TRY(found);
    const Volume& frozen = *(*found)->volume;
    if (!seen.insert(frozen.id).second) return invalid(fmt::format("{} is named twice", frozen.name));
    TRY(check_snapshot_name(frozen, item.spec.name));
    TRY(check_map(item.spec.attributes, "attributes"));
    if (frozen.thick) more += more_owed(frozen, (*found)->size, 0);
  }
  return more;
}

Result<std::uint64_t> Catalog::check(const RollbackRecord& record) const {
  const Result<Version*> found = disk(record.snapshot);
  TRY(found);
  const Volume& rolled = *(*found)->volume;
  if (rolled.head == *found) return invalid(fmt::format("{} is not a snapshot", rolled.name));
  if (rolled.head == nullptr)
    return invalid(fmt::format("the volume {} is deleted; clone the snapshot instead", rolled.name));
  if (record.keep_as) TRY(check_snapshot_name(rolled, *record.keep_as));
  return rolled.thick ? more_owed(rolled, (*found)->size, 0) : 0;
}

Result<std::uint64_t> Catalog::check(const AdoptRecord& record) const {
  const AdoptSpec& spec = record.spec;
  const Result<Version*> contents = head(spec.filled);
  TRY(contents);
  const Result<Version*> abandoned = head(spec.snapshot.volume);
  TRY(abandoned);
  const Volume& filled = *(*contents)->volume;
  const Volume& adopter = *(*abandoned)->volume;
  if (!filled.provisional || !filled.snapshots.empty()) {
    return invalid(fmt::format("{} is not provisional, or has snapshots", filled.name));
  }
  if (filled.sector_size != adopter.sector_size || filled.masks != adopter.masks) {
    return invalid(fmt::format("{} has another sector size, or other masks", adopter.name));
  }
  TRY(check_size(spec.size, adopter.sector_size));
  if (spec.size > (*contents)->size || (!adopter.masks.empty() && spec.size < adopter.masks.back().end())) {
    return invalid("the snapshot must be no larger than what was filled, and hold its masks");
  }
  TRY(check_snapshot_name(adopter, spec.snapshot.name));
  TRY(check_map(spec.snapshot.attributes, "attributes"));
  return adopter.thick ? more_owed(adopter, spec.size, 0) : 0;
}

Result<std::uint64_t> Catalog::check(const RemoveRecord& record) const {
  const Volume* removed = volume(record.disk);
  if (removed == nullptr) {
    TRY(disk(record.disk));
    return 0;
  }
  if (record.erase || record.snapshots > Snapshots::kKeep) return invalid("only a snapshot can be erased");
  if (removed->snapshots.empty() || record.snapshots == Snapshots::kDelete) return 0;
  if (removed->head == nullptr) {
    return Error(ErrorCode::kBusy, fmt::format("{} is deleted already, but for its snapshots", removed->name));
  }
  if (record.snapshots == Snapshots::kKeep && !removed->provisional) return 0;
  return Error(ErrorCode::kBusy, fmt::format("{} has snapshots ({}); say whether to delete or keep them", removed->name,
                                             removed->snapshots.size()));
}

Result<std::uint64_t> Catalog::check(const PropertyRecord& record) const {
  if (record.owner != DiskId::kNone) TRY(disk(record.owner));
  if (record.key.size() > kMaxKeyLength || (record.value && record.value->size() > kMaxPropertySize)) {
    return invalid("the setting is too large to store");
  }
  return 0;
}

}  // namespace coppice::engine
