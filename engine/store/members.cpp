#include "engine/store/members.h"

#include <fmt/core.h>

#include "base/random.h"
#include "engine/store/checkpoint.h"

namespace coppice::engine {
namespace {

constexpr std::uint64_t kRegionBytes = 32 * kMiB;

struct Found {
  std::shared_ptr<Device> device;
  Label label;
};

Task<Result<Found>> examine(std::shared_ptr<Device> device) {
  Result<std::optional<Label>> label = co_await read_label(*device);
  CO_TRY(label);
  if (!*label) co_return Error(ErrorCode::kInvalid, fmt::format("{} is not part of a Coppice pool", device->name()));
  Found found{std::move(device), std::move(**label)};
  co_return found;
}

bool is_member(const Found& found, const Superblock& superblock, std::size_t index) {
  const Superblock& label = found.label.newest;
  return label.pool == superblock.pool && label.member == index &&
         label.members[index].id == superblock.members[index].id;
}

// Adds the member at `index` of `superblock` to `all`, if it is not there, and returns its place.
Task<Result<std::size_t>> locate(std::vector<Found>& all, const Superblock& superblock, std::size_t index,
                                 const OpenOptions& options) {
  for (std::size_t at = 0; at < all.size(); ++at) {
    if (is_member(all[at], superblock, index)) co_return at;
  }
  const std::string& name = superblock.members[index].name;
  const auto missing = [&](const std::string& why) {
    return Error(ErrorCode::kNotFound,
                 fmt::format("device {} of the pool, last seen as {}, is missing{}", index, name, why));
  };
  if (!options.open_member) co_return missing("");
  const Result<std::shared_ptr<Device>> opened = options.open_member(name);
  if (!opened) co_return missing(": " + opened.error().message);
  Result<Found> found = co_await examine(*opened);
  if (!found) co_return missing(": " + found.error().message);
  if (!is_member(*found, superblock, index)) co_return missing(": that is now another device");
  all.push_back(std::move(*found));
  co_return all.size() - 1;
}

Status check_fit(const Device& device, const Superblock& superblock, const Member& member) {
  if (device.size() < member.size) {
    return Error(ErrorCode::kCorrupt,
                 fmt::format("{} has {} bytes, but the pool uses {} of it", device.name(), device.size(), member.size));
  }
  if (device.alignment() <= superblock.block_size) return {};
  return Error(ErrorCode::kInvalid,
               fmt::format("direct I/O on {} needs a block size of {}", device.name(), device.alignment()));
}

// Recovery is about to reuse what the older superblock refers to, and to overwrite the newer.
Task<Status> mend(const Found& found) {
  CO_TRY(co_await found.device->flush());
  if (found.label.other_current) co_return {};
  CO_TRY(co_await write_superblock(*found.device, found.label.newest, 1 - found.label.newest_copy));
  co_return co_await found.device->flush();
}

Task<Status> label_member(Device& device, Superblock superblock, std::size_t index) {
  superblock.member = index;
  CO_TRY(check_fit(device, superblock, superblock.members[index]));
  CO_TRY(co_await device.reserve(0, superblock.members[index].data_start));
  if (index == 0) CO_TRY(co_await device.prime(superblock.journal_offset, superblock.journal_size));
  co_return co_await write_label(device, superblock);
}

// Stores a new list of members. Their new space is used only then, for replay must know of every block in the journal.
Task<Status> change_members(Store& store, Collector& collector, std::vector<Member> members, std::size_t changed) {
  Lock lock(store.mutex);
  store.members = std::move(members);
  CO_TRY(co_await run_checkpoint(store, collector, lock));
  store.space.adopt(changed, store.members[changed]);
  store.progress.notify_all();
  co_return {};
}

}  // namespace

std::uint64_t default_journal_size(std::uint64_t pool_size, double percent) {
  const double share = std::clamp(static_cast<double>(pool_size) * percent / 100, double{kMiB}, double{128 * kMiB});
  return round_up(static_cast<std::uint64_t>(share), kPageSize);
}

Task<Result<Assembly>> assemble(Devices devices, const OpenOptions& options) {
  if (devices.empty()) co_return Error(ErrorCode::kInvalid, "a pool needs a device");
  std::vector<Found> all;
  for (std::shared_ptr<Device>& device : devices) {
    Result<Found> found = co_await examine(std::move(device));
    CO_TRY(found);
    all.push_back(std::move(*found));
  }
  const auto member = [](const Found& found) { return found.label.newest.member; };
  const Superblock hint = std::ranges::min_element(all, {}, member)->label.newest;
  for (const Found& found : all) {
    if (found.label.newest.pool == hint.pool) continue;
    co_return Error(ErrorCode::kInvalid, fmt::format("{} belongs to another pool ({}) than {} does",
                                                     found.device->name(), to_string(found.label.newest.pool),
                                                     std::ranges::min_element(all, {}, member)->device->name()));
  }
  const Result<std::size_t> first = co_await locate(all, hint, 0, options);
  CO_TRY(first);

  Assembly assembly{all[*first].label.newest};
  const Superblock& superblock = assembly.superblock;
  if (superblock.writing_features != 0 && !options.read_only) {
    co_return Error(ErrorCode::kUnsupported, "a newer release has written to this pool; upgrade Coppice");
  }
  for (std::size_t index = 0; index < superblock.members.size(); ++index) {
    const Result<std::size_t> at = co_await locate(all, superblock, index, options);
    CO_TRY(at);
    CO_TRY(check_fit(*all[*at].device, superblock, superblock.members[index]));
    assembly.devices.push_back(all[*at].device);
  }
  for (const Found& found : all) {
    if (std::ranges::find(assembly.devices, found.device) != assembly.devices.end()) continue;
    co_return Error(
        ErrorCode::kInvalid,
        fmt::format("{} is a copy of one of the pool's devices, or never finished joining it", found.device->name()));
  }
  for (const Found& found : all) {
    if (!found.label.other_intact)
      assembly.damage.push_back(fmt::format("one superblock of {} is damaged", found.device->name()));
    if (!options.read_only) CO_TRY(co_await mend(found));
  }
  co_return assembly;
}

Task<Status> format_devices(Devices devices, FormatOptions options) {
  Superblock superblock;
  superblock.pool = random_uuid();
  fill_random(std::as_writable_bytes(std::span(&superblock.seed, 1)));
  superblock.block_size = options.block_size;
  superblock.region_blocks = options.region_blocks;
  if (options.region_blocks == 0) {
    superblock.region_blocks =
        std::min<std::uint64_t>(kMaxRegionBlocks, kRegionBytes / std::max(1U, options.block_size));
  }
  std::uint64_t total = 0;
  for (const std::shared_ptr<Device>& device : devices) total += device->size();
  superblock.journal_offset = kHeaderArea;
  superblock.journal_size =
      options.journal_size != 0 ? round_up(options.journal_size, kPageSize) : default_journal_size(total);
  for (const std::shared_ptr<Device>& device : devices) {
    const std::uint64_t journal = superblock.members.empty() ? superblock.journal_size : 0;
    superblock.members.push_back(
        {random_uuid(), device->name(), device->size(), round_up(kHeaderArea + journal, 64 * kKiB)});
  }
  CO_TRY(check_geometry(superblock));
  for (std::size_t index = devices.size(); index-- > 0;)
    CO_TRY(co_await label_member(*devices[index], superblock, index));
  co_return {};
}

Task<Status> grow_member(Store& store, Collector& collector, std::size_t index, std::uint64_t size) {
  const AsyncMutex::Guard guard = co_await store.maintenance.lock();
  Lock lock(store.mutex);
  CO_TRY(store.writable());
  Superblock wanted = store.superblock;
  wanted.members = store.members;
  if (index >= wanted.members.size()) co_return Error(ErrorCode::kNotFound, "the pool has no such device");
  Member& member = wanted.members[index];
  if (size < member.size) {
    co_return Error(ErrorCode::kInvalid,
                    fmt::format("{} has {} bytes, and a pool cannot shrink", member.name, member.size));
  }
  member.size = size;
  CO_TRY(check_geometry(wanted));
  const Range extension = store.space.extension(index, member);
  lock.unlock();

  Device& device = store.blocks.device(index);
  CO_TRY(co_await device.grow(size));
  if (extension.length > 0) CO_TRY(co_await device.reserve(extension.offset, extension.length));
  co_return co_await change_members(store, collector, wanted.members, index);
}

Task<Status> add_member(Store& store, Collector& collector, std::shared_ptr<Device> device) {
  const AsyncMutex::Guard guard = co_await store.maintenance.lock();
  Lock lock(store.mutex);
  CO_TRY(store.writable());
  Superblock wanted = store.superblock;
  wanted.members = store.members;
  lock.unlock();

  const std::size_t index = wanted.members.size();
  wanted.members.push_back({random_uuid(), device->name(), device->size(), kHeaderArea});
  CO_TRY(check_geometry(wanted));
  CO_TRY(co_await label_member(*device, wanted, index));
  store.blocks.add(std::move(device));
  co_return co_await change_members(store, collector, wanted.members, index);
}

}  // namespace coppice::engine
