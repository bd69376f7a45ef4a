// Catalog: looking things up.
#include <fmt/core.h>

#include "engine/pool.h"
#include "engine/store/catalog.h"

namespace coppice::engine {
namespace {

Error gone() { return {ErrorCode::kNotFound, "there is no such volume or snapshot"}; }

}  // namespace

Volume* Catalog::volume(DiskId id) const {
  const auto found = volumes_.find(raw(id));
  return found == volumes_.end() ? nullptr : found->second.get();
}

Version* Catalog::version(DiskId id) const {
  const auto found = versions_.find(id);
  return found == versions_.end() ? nullptr : found->second.get();
}

Result<Version*> Catalog::disk(DiskId id) const {
  if (const Volume* found = volume(id)) {
    if (found->head != nullptr) return found->head;
    return Error(ErrorCode::kNotFound, fmt::format("{} is deleted; only its snapshots are left", found->name));
  }
  Version* snapshot = version(id);
  if (snapshot == nullptr || snapshot->state != Version::State::kSnapshot) return gone();
  return snapshot;
}

Result<Version*> Catalog::head(DiskId volume) const {
  Result<Version*> found = disk(volume);
  if (!found || (*found)->state == Version::State::kHead) return found;
  return Error(ErrorCode::kReadOnly, fmt::format("{} is a snapshot, which cannot be changed", name_of(**found)));
}

std::string Catalog::name_of(const Version& version) {
  if (version.volume == nullptr) return fmt::format("deleted version {}", raw(version.id));
  return version.state == Version::State::kHead ? version.volume->name : version.volume->name + '@' + version.name;
}

void Catalog::describe_lineage(const Version& version, DiskInfo& info) const {
  info.size = version.size;
  info.used = version.mapped * geometry_.block_size();
  for (const Version* at = &version; at != nullptr && info.parent == DiskId::kNone; at = at->parent) {
    if (const Volume* origin = volume(at->cloned_from); origin != nullptr && origin->head != nullptr) {
      info.parent = origin->id;
      info.parent_name = origin->name;
    } else if (at->parent != nullptr && at->parent->state == Version::State::kSnapshot) {
      info.parent = at->parent->id;
      info.parent_name = name_of(*at->parent);
    }
  }
}

DiskInfo Catalog::describe(const Volume& volume) const {
  DiskInfo info{.id = volume.id,
                .volume = volume.id,
                .name = volume.name,
                .uuid = volume.uuid,
                .sector_size = volume.sector_size,
                .thick = volume.thick,
                .provisional = volume.provisional,
                .deleted = volume.head == nullptr,
                .snapshots = volume.snapshots.size(),
                .created = volume.created,
                .masks = volume.masks,
                .labels = volume.labels,
                .attributes = volume.attributes};
  if (volume.head != nullptr) describe_lineage(*volume.head, info);
  return info;
}

DiskInfo Catalog::describe(const Version& snapshot) const {
  DiskInfo info{.id = snapshot.id,
                .volume = snapshot.volume->id,
                .name = name_of(snapshot),
                .uuid = snapshot.uuid,
                .sector_size = snapshot.volume->sector_size,
                .provisional = snapshot.volume->provisional,
                .created = snapshot.created,
                .masks = snapshot.volume->masks,
                .attributes = snapshot.attributes};
  describe_lineage(snapshot, info);
  return info;
}

Result<DiskInfo> Catalog::info(DiskId id) const {
  if (const Volume* found = volume(id)) return describe(*found);
  const Result<Version*> snapshot = disk(id);
  TRY(snapshot);
  return describe(**snapshot);
}

Result<DiskInfo> Catalog::find(std::string_view name) const {
  const std::size_t at = name.find('@');
  const std::string_view volume_name = name.substr(0, at);
  if (!check_name(volume_name) || (at != std::string_view::npos && !check_name(name.substr(at + 1)))) return gone();
  const auto found = names_.find(volume_name);
  if (found == names_.end()) return Error(ErrorCode::kNotFound, fmt::format("there is no volume {}", volume_name));
  if (at == std::string_view::npos) return describe(*found->second);
  const auto snapshot = found->second->snapshots.find(name.substr(at + 1));
  if (snapshot != found->second->snapshots.end()) return describe(*snapshot->second);
  return Error(ErrorCode::kNotFound, fmt::format("there is no snapshot {}", name));
}

std::vector<DiskInfo> Catalog::volumes(std::string_view after, std::size_t limit) const {
  std::vector<DiskInfo> list;
  for (auto at = names_.upper_bound(after); at != names_.end() && list.size() < limit; ++at) {
    list.push_back(describe(*at->second));
  }
  return list;
}

std::vector<DiskInfo> Catalog::snapshots(DiskId volume, DiskId after, std::size_t limit) const {
  std::vector<DiskInfo> list;
  const auto gather = [&](const auto& versions) {
    for (auto at = versions.upper_bound(after); at != versions.end() && list.size() < limit; ++at) {
      if (at->second->state == Version::State::kSnapshot) list.push_back(describe(*at->second));
    }
  };
  if (volume == DiskId::kNone) gather(versions_);
  if (const Volume* found = this->volume(volume)) gather(found->history);
  return list;
}

std::optional<std::string> Catalog::property(DiskId owner, const std::string& key) const {
  const auto found = properties_.find({owner, key});
  return found == properties_.end() ? std::nullopt : std::optional(found->second);
}

TextMap Catalog::properties(DiskId owner, const std::string& prefix) const {
  TextMap found;
  for (auto at = properties_.lower_bound({owner, prefix});
       at != properties_.end() && at->first.first == owner && at->first.second.starts_with(prefix); ++at) {
    found.emplace(at->first.second, at->second);
  }
  return found;
}

}  // namespace coppice::engine
