// The public face of the engine, and the one way in which every management change is made.
#include "engine/pool.h"

#include <fmt/core.h>

#include "engine/store/journal_reader.h"
#include "engine/store/members.h"
#include "engine/store/recovery.h"
#include "engine/store/walks.h"

namespace coppice::engine {
namespace {

constexpr std::uint64_t kBytesPerVersion = 192;  // A generous size for its catalogue entry.

// What a change does to the size of the catalogue, and to how much of the reserve for that it is welcome.
struct Cost {
  std::uint64_t bytes = 0;
  bool urgent = false;  // Fencing a host or changing a LUN must not fail because snapshots took the last room.
};

template <class Change>
Cost cost_of(const Catalog& catalog, const Change& record, std::size_t size) {
  if constexpr (std::is_same_v<Change, RemoveRecord>) {
    return {};
  } else if constexpr (std::is_same_v<Change, PropertyRecord>) {
    const std::optional<std::string> old = catalog.property(record.owner, record.key);
    return {record.value ? size - std::min(size, old ? old->size() + record.key.size() : 0) : 0, true};
  } else if constexpr (std::is_same_v<Change, SnapshotRecord>) {
    return {size + record.items.size() * kBytesPerVersion};
  } else {
    return {size + 3 * kBytesPerVersion, !std::is_same_v<Change, CreateRecord>};
  }
}

Error no_room(const Store& store, std::uint64_t owed) {
  if (owed == 0) return {ErrorCode::kNoSpace, "the pool is full; delete something, or grow it"};
  const std::int64_t unbacked =
      store.space.host_full() ? 0 : static_cast<std::int64_t>(store.space.capacity() - store.space.backed());
  const std::uint64_t block_size = store.geometry.block_size();
  return {
      ErrorCode::kNoSpace,
      fmt::format(
          "a thick volume must always have room for all its data; that takes {} MiB more, and the pool has {} MiB free",
          divide_up(owed * block_size, kMiB),
          std::max<std::int64_t>(0, store.available() + unbacked) * block_size / kMiB)};
}

// Checks, applies and logs a management record in one hold of the lock, and waits until it is durable.
template <class Change>
Task<Result<std::vector<DiskId>>> submit(Store& store, Lock& lock, const Change& record) {
  const std::size_t size = encode(record).size();
  for (;;) {
    CO_TRY(store.writable());
    const Result<std::uint64_t> owed = store.catalog.check(record);
    CO_TRY(owed);
    if (size > store.journal.largest_record())
      co_return Error(ErrorCode::kInvalid, "the change is too large for the journal");
    if (store.congested(size)) {
      co_await store.wait_for_checkpoint(lock);
      continue;
    }
    const Cost cost = cost_of(store.catalog, record, size);
    const std::uint64_t growth = store.catalog_log.reserve(cost.bytes) - store.catalog_log.reserve();
    const std::uint64_t allowance = *owed > 0 ? 0 : store.admin_reserve / (cost.urgent ? 1 : 2);
    const auto needed = static_cast<std::int64_t>(*owed + growth - allowance);
    if (*owed + growth > 0 && store.available() < needed) {
      const Status secured = co_await store.secure(lock, needed);
      store.note_activity();  // If this comes to nothing, going idle hands back the regions that it took.
      if (!secured) co_return secured.error().code == ErrorCode::kNoSpace ? no_room(store, *owed) : secured.error();
      continue;
    }
    store.catalog_log.grow(cost.bytes);
    std::vector<DiskId> made = store.catalog.apply(record);
    const Journal::Ticket ticket = store.log(record);
    if (!store.catalog.doomed().empty()) store.work.ring();
    CO_TRY(co_await store.journal.wait(lock, ticket, Durability::kPowerCut));
    co_return made;
  }
}

template <class Change>
Task<Status> change(Store& store, Change record) {
  Lock lock(store.mutex);
  CO_TRY(co_await submit(store, lock, record));
  co_return {};
}

Time now(const Store& store) {
  return store.options.clock ? store.options.clock()
                             : std::chrono::time_point_cast<Time::duration>(std::chrono::system_clock::now());
}

}  // namespace

struct Pool::Parts {
  explicit Parts(std::unique_ptr<Store> recovered) : owner(std::move(recovered)) {}

  std::unique_ptr<Store> owner;
  Store& store = *owner;
  DataPath data{store};
  Maintenance maintenance{store};
  bool open = false;
};

Pool::Pool(std::unique_ptr<Parts> parts) : parts_(std::move(parts)) {}
Pool::~Pool() { INVARIANT(!parts_->open); }

Task<Status> Pool::format(Devices devices, FormatOptions options) {
  return format_devices(std::move(devices), options);
}

Task<Result<std::optional<Uuid>>> Pool::identify(Device& device) {
  const Result<std::optional<Label>> label = co_await read_label(device);
  CO_TRY(label);
  co_return *label ? std::optional((*label)->newest.pool) : std::nullopt;
}

Task<Result<std::unique_ptr<Pool>>> Pool::open(Devices devices, OpenOptions options) {
  if (options.repair && options.read_only) co_return Error(ErrorCode::kInvalid, "a repair has to write to the pool");
  Result<Recovered> recovered = co_await recover(std::move(devices), std::move(options));
  CO_TRY(recovered);
  auto parts = std::make_unique<Parts>(std::move(recovered->store));
  Store& store = parts->store;
  if (!store.options.read_only) {
    Lock lock(store.mutex);
    for (std::size_t index = 0; index < store.members.size(); ++index)
      store.members[index].name = store.blocks.device(index).name();
    store.catalog.remove_provisional();
    const Status secured = co_await store.secure(lock, 0);
    static_cast<void>(secured);  // A full pool opens all the same.
    const Status stored = co_await run_checkpoint(store, parts->maintenance.collector(), lock);
    co_await store.journal.quiesce(lock);
    if (!stored) co_return blame_map(store, stored.error());
    {
      const Unlocked unlocked(lock);
      co_await wipe_journal_pages(store.blocks, store.superblock, recovered->unreadable_journal);
    }
    parts->maintenance.start();
  }
  parts->open = true;
  co_return std::unique_ptr<Pool>(new Pool(std::move(parts)));
}

Task<Status> Pool::close() {
  parts_->open = false;
  return parts_->maintenance.stop();
}

Task<Status> Pool::read(DiskId disk, std::uint64_t offset, Bytes into) { return parts_->data.read(disk, offset, into); }

Task<Status> Pool::write(DiskId volume, std::uint64_t offset, ConstBytes data, Durability durability) {
  return parts_->data.write(volume, offset, data, durability);
}

Task<Result<bool>> Pool::update(DiskId volume, Range range, std::function<bool(Bytes)> edit, Durability durability) {
  return parts_->data.update(volume, range, std::move(edit), durability);
}

Task<Status> Pool::unmap(DiskId volume, Range range, Durability durability) {
  return parts_->data.unmap(volume, range, durability);
}

Task<Status> Pool::flush() {
  Lock lock(parts_->store.mutex);
  co_return co_await parts_->store.journal.flush_records(lock);
}

Task<Result<std::vector<Extent>>> Pool::diff(DiskId from, DiskId to, Range range, std::size_t limit) {
  return diff_disks(parts_->store, from, to, range, limit);
}

Task<Result<DiskId>> Pool::create_volume(VolumeSpec spec) { return clone(DiskId::kNone, std::move(spec)); }

Task<Result<DiskId>> Pool::clone(DiskId source, VolumeSpec spec) {
  const CreateRecord record{source, std::move(spec), random_uuid(), now(parts_->store)};
  Lock lock(parts_->store.mutex);
  const Result<std::vector<DiskId>> made = co_await submit(parts_->store, lock, record);
  CO_TRY(made);
  co_return made->front();
}

Task<Status> Pool::change_volume(DiskId volume, VolumeChange change) {
  return engine::change(parts_->store, ChangeRecord{volume, std::move(change)});
}

Task<Result<std::vector<DiskId>>> Pool::snapshot(std::vector<SnapshotSpec> specs) {
  SnapshotRecord record{.time = now(parts_->store)};
  for (SnapshotSpec& spec : specs) record.items.push_back({std::move(spec), random_uuid()});
  Lock lock(parts_->store.mutex);
  co_return co_await submit(parts_->store, lock, record);
}

Task<Status> Pool::rollback(DiskId snapshot, std::optional<std::string> keep_as) {
  return change(parts_->store, RollbackRecord{snapshot, std::move(keep_as), random_uuid(), now(parts_->store)});
}

Task<Result<DiskId>> Pool::adopt(AdoptSpec spec) {
  const AdoptRecord record{std::move(spec), random_uuid()};
  Lock lock(parts_->store.mutex);
  const Result<std::vector<DiskId>> made = co_await submit(parts_->store, lock, record);
  CO_TRY(made);
  co_return made->front();
}

Task<Status> Pool::remove(DiskId disk, Snapshots snapshots) {
  return change(parts_->store, RemoveRecord{disk, snapshots});
}

Task<Result<EraseReport>> Pool::erase(DiskId snapshot) {
  Store& store = parts_->store;
  std::map<DiskId, std::uint64_t>& erased = parts_->maintenance.collector().erased();
  Lock lock(store.mutex);
  const Result<DiskInfo> info = store.catalog.info(snapshot);
  CO_TRY(info);
  if (!erased.emplace(snapshot, 0).second) co_return Error(ErrorCode::kBusy, info->name + " is being erased");
  const RemoveRecord record{.disk = snapshot, .erase = true};
  const Result<std::vector<DiskId>> removed = co_await submit(store, lock, record);
  Status status = removed ? Status() : removed.error();
  if (status) status = co_await parts_->maintenance.wait_until_deleted(lock, snapshot);
  const std::uint64_t bytes = erased.extract(snapshot).mapped() * store.geometry.block_size();
  CO_TRY(status);
  const EraseReport report{bytes, info->used - std::min(info->used, bytes)};
  co_return report;
}

Result<DiskInfo> Pool::find(std::string_view name) const {
  const Lock lock(parts_->store.mutex);
  return parts_->store.catalog.find(name);
}

Result<DiskInfo> Pool::info(DiskId disk) const {
  const Lock lock(parts_->store.mutex);
  return parts_->store.catalog.info(disk);
}

std::vector<DiskInfo> Pool::volumes(std::string_view after, std::size_t limit) const {
  const Lock lock(parts_->store.mutex);
  return parts_->store.catalog.volumes(after, limit);
}

// A page at a time, so that a long list does not hold up I/O.
std::vector<DiskInfo> Pool::snapshots(DiskId volume, DiskId after, std::size_t limit) const {
  constexpr std::size_t kPage = 256;
  std::vector<DiskInfo> list;
  for (bool more = true; more && list.size() < limit;) {
    Lock lock(parts_->store.mutex);
    std::vector<DiskInfo> page = parts_->store.catalog.snapshots(volume, list.empty() ? after : list.back().id,
                                                                 std::min(kPage, limit - list.size()));
    lock.unlock();
    more = page.size() == kPage;
    std::ranges::move(page, std::back_inserter(list));
  }
  return list;
}

Task<Result<std::uint64_t>> Pool::exclusive(DiskId disk) { return parts_->maintenance.exclusive(disk); }

Task<Status> Pool::set_property(DiskId owner, std::string key, std::optional<std::string> value) {
  return change(parts_->store, PropertyRecord{owner, std::move(key), std::move(value)});
}

std::optional<std::string> Pool::property(DiskId owner, const std::string& key) const {
  const Lock lock(parts_->store.mutex);
  return parts_->store.catalog.property(owner, key);
}

TextMap Pool::properties(DiskId owner, const std::string& prefix) const {
  const Lock lock(parts_->store.mutex);
  return parts_->store.catalog.properties(owner, prefix);
}

PoolStatus Pool::status() const {
  const Lock lock(parts_->store.mutex);
  PoolStatus status = status_of(parts_->store);
  status.collected = parts_->maintenance.collector().collected() * status.block_size;
  return status;
}

Task<Status> Pool::checkpoint() { return parts_->maintenance.checkpoint(); }
Task<Status> Pool::collect(Progress progress) { return parts_->maintenance.collect(std::move(progress)); }

Task<Result<CompactReport>> Pool::compact(Progress progress) {
  return compact_pool(parts_->store, parts_->data, parts_->maintenance, std::move(progress));
}

Task<Status> Pool::grow_device(std::size_t index, std::uint64_t size) {
  return grow_member(parts_->store, parts_->maintenance.collector(), index, size);
}

Task<Status> Pool::add_device(std::shared_ptr<Device> device) {
  return add_member(parts_->store, parts_->maintenance.collector(), std::move(device));
}

Task<Result<CheckReport>> Pool::check(Progress progress) { return check_pool(parts_->store, std::move(progress)); }

Task<Result<CheckReport>> Pool::scrub(std::uint64_t bandwidth, Progress progress) {
  return scrub_pool(parts_->store, parts_->maintenance, bandwidth, std::move(progress));
}

}  // namespace coppice::engine
