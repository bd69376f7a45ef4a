#include "engine/store/walks.h"

namespace coppice::engine {
namespace {

// Goes through each volume a window at a time. A stretch of private blocks is written again, as one run, if it is in
// pieces or keeps a mostly empty region from being handed back. Shared blocks stay: moving one would unshare it.
class Compaction {
 public:
  Compaction(Store& store, DataPath& data, Maintenance& maintenance, const Progress& progress)
      : store_(store),
        data_(data),
        maintenance_(maintenance),
        progress_(progress),
        window_(
            std::min<std::uint64_t>(store.geometry.blocks_in(kMaxAtomicWrite), store.superblock.region_blocks / 4)) {}

  Task<Status> run(Lock& lock) {
    const std::vector<DiskInfo> volumes = store_.catalog.volumes({}, SIZE_MAX);
    for (const DiskInfo& volume : volumes) total_ += volume.used;
    for (const DiskInfo& volume : volumes) {
      const Status status = co_await compact(lock, volume.id);
      if (!status && status.error().code != ErrorCode::kNotFound) co_return status;
    }
    co_return {};
  }

  std::uint64_t moved() const { return moved_; }

 private:
  Task<Status> compact(Lock& lock, DiskId volume) {
    bool mapped = false;
    const Forest::Visitor stop = [&](std::uint64_t /*position*/, const Pointer& /*to*/) {
      mapped = true;
      return false;
    };
    std::vector<Pointer> pointers(window_);
    Pins pins;
    for (std::uint64_t cursor = 0;;) {
      const Result<Version*> head = store_.catalog.head(volume);
      CO_TRY(head);
      const std::uint64_t end = store_.geometry.blocks_in((*head)->size);
      if (cursor >= end) co_return {};
      mapped = false;
      std::optional<Miss> miss = store_.forest.compare({}, (*head)->root, cursor, end, stop);
      const std::uint64_t position = round_down(cursor, window_);
      if (mapped) miss = store_.forest.lookup((*head)->root, position, pointers);
      if (miss) {
        const Status fetched = co_await store_.fetch(lock, **head, cursor, *miss, pins);
        if (!fetched && fetched.error().code != ErrorCode::kCorrupt) co_return fetched;
        const std::uint64_t span = std::max(window_, mapped ? 0 : store_.geometry.span(miss->level));
        if (!fetched) cursor = round_down(cursor, span) + span;
      }
      if (miss || !mapped) continue;

      pins.clear();
      done_ += store_.geometry.block_size() * std::ranges::count_if(pointers, &Pointer::operator bool);
      for (Pointer& pointer : pointers) {
        if (pointer.birth() < (*head)->watermark) pointer = {};
      }
      CO_TRY(co_await compact_window(lock, volume, position, pointers));
      cursor = position + window_;
      const Unlocked unlocked(lock);
      if (progress_ && !progress_(done_, std::max(done_, total_))) co_return Error(ErrorCode::kCancelled, "cancelled");
      co_await yield();
    }
  }

  Task<Status> compact_window(Lock& lock, DiskId volume, std::uint64_t position, std::span<const Pointer> pointers) {
    for (std::size_t first = 0, end = 0; first < pointers.size(); first = end + 1) {
      bool in_pieces = false;
      for (end = first; end < pointers.size() && pointers[end]; ++end) {
        in_pieces = in_pieces || pointers[end].block() != pointers[first].block() + (end - first);
      }
      if (end == first || !(in_pieces || store_.space.worth_leaving(pointers[first].block()))) continue;
      const Result<std::optional<Run>> run = co_await find_room(lock, end - first);
      CO_TRY(run);
      if (!*run) continue;
      const Unlocked unlocked(lock);
      const Result<bool> moved =
          co_await data_.move(volume, position + first, pointers.subspan(first, end - first), **run);
      if (!moved && moved.error().code == ErrorCode::kCorrupt) continue;  // It has been logged, and stays where it is.
      CO_TRY(moved);
      if (*moved) moved_ += (end - first) * store_.geometry.block_size();
    }
    co_return {};
  }

  // Nothing if the free space is itself in pieces.
  Task<Result<std::optional<Run>>> find_room(Lock& lock, std::uint32_t count) {
    for (bool again = false;; again = true) {
      CO_TRY(co_await store_.make_room_for_data(lock, count));
      const std::optional<Run> run = co_await store_.space.claim_contiguous(lock, count);
      if (run || again || store_.space.pending() < window_) co_return run;
      const Unlocked unlocked(lock);
      CO_TRY(co_await maintenance_.checkpoint());
    }
  }

  Store& store_;
  DataPath& data_;
  Maintenance& maintenance_;
  const Progress& progress_;
  std::uint64_t window_;
  std::uint64_t total_ = 0;
  std::uint64_t done_ = 0;
  std::uint64_t moved_ = 0;
};

}  // namespace

// NOLINTNEXTLINE(performance-unnecessary-value-param): the coroutine must own it.
Task<Result<CompactReport>> compact_pool(Store& store, DataPath& data, Maintenance& maintenance, Progress progress) {
  Lock lock(store.mutex);
  const std::uint64_t backed = store.space.backed();
  lock.unlock();
  CO_TRY(co_await maintenance.collect({}));
  lock.lock();
  Compaction compaction(store, data, maintenance, progress);
  CO_TRY(co_await compaction.run(lock));
  lock.unlock();
  CO_TRY(co_await maintenance.give_back());
  lock.lock();
  const CompactReport report{compaction.moved(),
                             (backed - std::min(backed, store.space.backed())) * store.geometry.block_size()};
  co_return report;
}

}  // namespace coppice::engine
