#include "engine/store/store.h"

#include <fmt/core.h>

namespace coppice::engine {
namespace {

// An epoch ends at the first of these. They bound its memory, and the work of replaying it.
constexpr std::uint64_t kEpochRecordBytes = 8 * kMiB;
constexpr std::uint64_t kEpochRuns = 256 * kKiB;
constexpr std::uint64_t kEpochEntries = 16 * kKiB;
constexpr std::uint64_t kEpochReleasedBytes = 512 * kMiB;
constexpr std::uint64_t kMostDoubts = 32 * kKiB;
// More is flushed unasked, so the device works while writes arrive, and no flush or recovery has much to catch up on.
constexpr std::uint64_t kMostUnflushed = 32 * kMiB;
constexpr std::uint64_t kLeastWriteBehind = 512 * kKiB;  // Less makes no burst, or is about to be flushed.

std::uint64_t pinned_blocks(const Store& store) { return store.cache.dirty() + store.space.epoch().regions.size(); }

// Whether the epoch has reached `times` the size at which it should end.
bool epoch_exceeds(const Store& store, std::uint64_t times) {
  const SpaceMap::Epoch& epoch = store.space.epoch();
  return pinned_blocks(store) >= times * store.cache.capacity() / 4 ||
         store.journal.record_bytes_since_cut() >= times * kEpochRecordBytes ||
         epoch.committed.size() + epoch.released.size() >= times * kEpochRuns ||
         store.catalog.changes().size() >= times * kEpochEntries;
}

}  // namespace

Store::Store(const Superblock& newest, OpenOptions how)
    : options(std::move(how)),
      superblock(newest),
      members(newest.members),
      geometry(newest.block_size),
      blocks(newest, options.log),
      space(blocks, newest, options.read_only),
      cache(blocks, space, options.cache_size),
      catalog(geometry, newest.next_id),
      catalog_log(blocks),
      forest(geometry, cache, space, catalog, newest.tree_nodes),
      journal(blocks, newest, options.journal_mode, [this](const Error& error) { fail(error); }),
      node_reserve((geometry.blocks_in(kMaxAtomicWrite) / geometry.fanout() + 3) * geometry.max_height()),
      overwrite_reserve(
          std::clamp(space.capacity() / 64, geometry.blocks_in(kMaxAtomicWrite) + 1, geometry.blocks_in(64 * kMiB))),
      admin_reserve(std::max<std::uint64_t>(20, geometry.blocks_in(256 * kKiB))) {}

Status Store::writable() const {
  if (options.read_only) return Error(ErrorCode::kReadOnly, "the pool is open read-only");
  if (journal.failure()) return *journal.failure();
  return {};
}

void Store::fail(const Error& error) {
  if (journal.failure()) return;
  journal.fail(Error(ErrorCode::kIo, "the pool is read-only until it is restarted: " + error.message));
  blocks.log(Severity::kError, journal.failure()->message);
  progress.notify_all();
}

Task<Status> Store::fetch(Lock& lock, const Version& version, std::uint64_t position, Miss miss, Pins& pins) {
  const Reader reader(*this);
  const DiskId id = version.id;
  const Status loaded = co_await cache.load(lock, miss, pins);
  if (loaded) co_return {};
  const Version* named = catalog.version(id);
  co_return Error(loaded.error().code,
                  fmt::format("{}, offset {}: {}", named != nullptr ? Catalog::name_of(*named) : "a deleted version",
                              position * geometry.block_size(), loaded.error().message));
}

Task<Status> Store::fetch_to_change(Lock& lock, const Version& head, std::uint64_t position, Miss miss, Pins& pins) {
  const Status fetched = co_await fetch(lock, head, position, miss, pins);
  if (fetched || fetched.error().code != ErrorCode::kCorrupt) co_return fetched;
  if (miss.level > 1) co_return fetched;
  blocks.log(Severity::kError, fetched.error().message + "; what lay below it is lost until it is written again");
  cache.give_up(miss);
  co_return {};
}

bool Store::congested(std::size_t record_size) const {
  return !journal.has_room(record_size) || epoch_exceeds(*this, 2) ||
         (cache.frozen() > 0 && pinned_blocks(*this) + cache.frozen() >= cache.capacity() * 3 / 4);
}

bool Store::doubts_congested() const { return cutting || forest.doubts().size() >= kMostDoubts; }

bool Store::checkpoint_due() const {
  const std::uint64_t enough_released = std::min(space.capacity() / 8, geometry.blocks_in(kEpochReleasedBytes));
  return checkpoint_wanted || epoch_exceeds(*this, 1) || journal.used_since_cut() >= journal.size() / 3 ||
         space.epoch().released_blocks >= enough_released;
}

bool Store::write_behind_due() const { return journal.unflushed_data() >= kLeastWriteBehind; }

std::uint32_t Store::priming_step() const {
  return std::clamp<std::uint64_t>(space.capacity() / 64, 1, geometry.blocks_in(kMiB));
}

bool Store::priming_due() const {
  return journal.flushes_often() && space.nears_unprimed(priming_step()) && has_room_for_data(priming_step());
}

Task<> Store::wait_for_checkpoint(Lock& lock) {
  // Every cause of congestion makes a checkpoint due or is being dealt with, but for a large record in a small ring.
  if (!journal.has_room(journal.largest_record()) && journal.used_since_cut() == journal.used())
    checkpoint_wanted = true;
  work.ring();
  co_await progress.wait(lock);
}

Journal::Ticket Store::log(const Record& record) {
  const Journal::Ticket ticket = journal.append(record);
  note_activity();
  if (journal.unflushed_data() >= kMostUnflushed) tick.ring();
  if (write_behind_due()) written.ring();
  if (checkpoint_due() || priming_due() || forest.doubts().size() >= kMostDoubts / 16) work.ring();
  return ticket;
}

void Store::note_activity() {
  ++activity;
  if (!std::exchange(ticking, true)) tick.ring();
}

std::uint64_t Store::reserves() const {
  return catalog_log.reserve() + node_reserve + space.most_spare() + overwrite_reserve + admin_reserve;
}

std::int64_t Store::available() const {
  return static_cast<std::int64_t>(space.backed() - space.live() - catalog.owed() - reserves());
}

Task<Status> Store::secure(Lock& lock, std::int64_t count) {
  while (available() < count) {
    const auto lacking = static_cast<std::uint64_t>(count - available());
    if (lacking > space.capacity() - space.backed()) co_return Error(ErrorCode::kNoSpace, "the pool is full");
    CO_TRY(co_await space.back(lock, lacking));
  }
  co_return {};
}

bool Store::has_room_for_data(std::uint64_t count) const {
  return space.free() >= count + node_reserve + catalog_log.reserve();
}

Task<Status> Store::make_room_for_data(Lock& lock, std::uint64_t count) { return make_room(lock, count, true); }

Task<Status> Store::make_room(Lock& lock, std::uint64_t count, bool for_data) {
  bool may_back = true;
  while (!(for_data ? has_room_for_data(count) : space.free() >= count + catalog_log.reserve())) {
    CO_TRY(writable());
    const bool more_to_come =
        space.pending() > 0 || !catalog.doomed().empty() || !erasing.empty() || (for_data && space.claimed() > 0);
    if (may_back && space.backed() < space.capacity() && !(space.host_full() && more_to_come)) {
      const Status backed = co_await space.back(lock, count);
      may_back = static_cast<bool>(backed);
      continue;
    }
    if (!more_to_come) co_return Error(ErrorCode::kNoSpace, "the pool is full");
    if (space.epoch().released_blocks > 0 || !erasing.empty()) checkpoint_wanted = true;
    work.ring();
    co_await progress.wait(lock);
  }
  co_return {};
}

Task<Status> Store::stock_nodes(Lock& lock, std::uint32_t count) {
  CO_TRY(co_await make_room(lock, count - space.spare(), false));
  if (space.spare() >= count) co_return {};
  const std::uint32_t extra = has_room_for_data(count + space.most_spare()) ? space.most_spare() : 0;
  const std::uint32_t wanted = std::max(count, extra) - space.spare();
  if (space.free() < wanted + catalog_log.reserve())
    co_return {};  // Others took spares meanwhile: the caller comes again.
  co_return co_await space.add_spare(lock, wanted);
}

}  // namespace coppice::engine
