#include "engine/store/maintenance.h"

#include "engine/store/sole_walk.h"

namespace coppice::engine {
namespace {

using namespace std::chrono_literals;

constexpr auto kFlushInterval = 1s;
constexpr auto kWriteBehindInterval = 20ms;
constexpr int kQuietTicksBeforeCheckpoint = 3;
constexpr int kQuietTicksBeforeIdle = 30;  // Space that is handed back between bursts of writes slows the next one.
constexpr int kCollectorShare = 8;         // Beside writes, the collector works for one part in this many.
constexpr auto kLongestPause = 50ms;
constexpr auto kPauseAfterFault = 1s;
constexpr std::uint64_t kKeptWhileBusy = 4 * kGiB;  // Of empty regions: a busy pool would only take them again.
constexpr std::size_t kNodesPerHold = 256;

}  // namespace

Task<AsyncMutex::Guard> take_maintenance(Store& store, Lock& lock) {
  const Unlocked unlocked(lock);
  co_return co_await store.maintenance.lock();
}

void Maintenance::start() {
  running_ = 3;
  work().detach();
  tick().detach();
  write_behind().detach();
}

Task<Status> Maintenance::stop() {
  Lock lock(store_.mutex);
  stopping_ = true;
  store_.work.ring();
  store_.tick.ring();
  store_.written.ring();
  while (running_ > 0) co_await store_.progress.wait(lock);
  Status status;
  if (!store_.options.read_only) status = store_.writable();
  while (!store_.options.read_only && status && has_changes(store_))
    status = co_await run_checkpoint(store_, collector_, lock);
  co_await store_.journal.quiesce(lock);
  co_return status;
}

Task<> Maintenance::work() {
  co_await yield();
  Lock lock(store_.mutex);
  while (!stopping_) {
    if (store_.writable() && (store_.checkpoint_due() || store_.priming_due() || collector_.has_work() || went_idle_)) {
      co_await work_once(lock);
    } else {
      const Unlocked unlocked(lock);
      co_await store_.work.wait();
    }
  }
  --running_;
  store_.progress.notify_all();
}

Task<> Maintenance::work_once(Lock& lock) {
  Duration pause{};
  {
    const AsyncMutex::Guard guard = co_await take_maintenance(store_, lock);
    if (store_.checkpoint_due()) {
      const Status done = co_await run_checkpoint(store_, collector_, lock);
      if (done) co_await trim(lock, store_.geometry.blocks_in(kKeptWhileBusy));
    } else if (std::exchange(went_idle_, false)) {
      const Result<std::uint64_t> given = co_await give_back(lock);
      static_cast<void>(given);  // A failure has been logged, and has turned the pool read-only.
    }
    if (store_.writable() && store_.priming_due()) {
      co_await store_.space.prime(lock, store_.priming_step());
      store_.progress.notify_all();
    }
    if (store_.writable() && collector_.has_work()) {
      const Instant began = Executor::current().now();
      co_await collector_.step(lock);
      const bool others_wrote = store_.activity > seen_activity_ + 1;
      const bool pressed = waiting_ > 0 || store_.congested(0) || store_.doubts_congested() ||
                           !store_.has_room_for_data(store_.overwrite_reserve);
      if (others_wrote && !pressed) {
        pause = std::min<Duration>((Executor::current().now() - began) * (kCollectorShare - 1), kLongestPause);
      }
      if (collector_.stalled()) pause = kPauseAfterFault;
      seen_activity_ = store_.activity;
    }
  }
  const Unlocked unlocked(lock);
  if (pause > Duration::zero()) {
    co_await sleep_for(pause);
  } else {
    co_await yield();
  }
}

Task<> Maintenance::tick() {
  co_await yield();
  Lock lock(store_.mutex);
  for (int quiet = 0; !stopping_;) {
    const std::uint64_t activity = store_.activity;
    const bool ticking = store_.ticking;
    {
      const Unlocked unlocked(lock);
      const Task<> wait = ticking ? store_.tick.wait_for(kFlushInterval) : store_.tick.wait();
      co_await wait;
    }
    if (!ticking) continue;
    Status status = co_await store_.journal.flush_records(lock);
    if (status) status = co_await store_.journal.mark(lock);
    quiet = store_.activity == activity ? quiet + 1 : 0;
    if (quiet == kQuietTicksBeforeCheckpoint && has_changes(store_)) {
      store_.checkpoint_wanted = true;
      store_.work.ring();
    }
    if (quiet < kQuietTicksBeforeIdle) continue;
    quiet = 0;
    store_.ticking = false;
    went_idle_ = true;
    store_.work.ring();
  }
  --running_;
  store_.progress.notify_all();
}

Task<> Maintenance::write_behind() {
  co_await yield();
  Lock lock(store_.mutex);
  while (!stopping_) {
    const bool due = store_.write_behind_due();
    const Unlocked unlocked(lock);
    if (due) {
      for (std::size_t member = 0; member < store_.blocks.count(); ++member)
        co_await store_.blocks.device(member).write_behind();
      co_await sleep_for(kWriteBehindInterval);
    }
    co_await store_.written.wait();
  }
  --running_;
  store_.progress.notify_all();
}

Task<std::uint64_t> Maintenance::trim(Lock& lock, std::uint64_t keep) {
  const std::function<std::uint64_t()> surplus = [this, keep] {
    const auto kept = static_cast<std::int64_t>(keep + store_.space.pending() + store_.space.claimed());
    return static_cast<std::uint64_t>(std::max<std::int64_t>(0, store_.available() - kept));
  };
  if (surplus() == 0) co_return 0;
  co_return co_await store_.space.trim(lock, surplus);
}

Task<Result<std::uint64_t>> Maintenance::give_back(Lock& lock) {
  CO_TRY(store_.writable());
  if (has_changes(store_)) CO_TRY(co_await run_checkpoint(store_, collector_, lock));
  const std::uint64_t trimmed = co_await trim(lock, 0);
  if (trimmed > 0) CO_TRY(co_await run_checkpoint(store_, collector_, lock));
  co_return trimmed* store_.geometry.block_size();
}

Task<Result<std::uint64_t>> Maintenance::give_back() {
  const AsyncMutex::Guard guard = co_await store_.maintenance.lock();
  Lock lock(store_.mutex);
  co_return co_await give_back(lock);
}

Task<Status> Maintenance::checkpoint() {
  const AsyncMutex::Guard guard = co_await store_.maintenance.lock();
  Lock lock(store_.mutex);
  co_return co_await run_checkpoint(store_, collector_, lock);
}

Task<Status> Maintenance::wait_for_collector(Lock& lock) {
  CO_TRY(store_.writable());
  ++waiting_;
  store_.work.ring();
  co_await store_.progress.wait(lock);
  --waiting_;
  co_return {};
}

Task<Status> Maintenance::wait_until_deleted(Lock& lock, DiskId version) {
  const auto pending = [&] {
    const Version* found = store_.catalog.version(version);
    return found != nullptr && found->state != Version::State::kGhost;
  };
  while (pending()) CO_TRY(co_await wait_for_collector(lock));
  const AsyncMutex::Guard guard = co_await take_maintenance(store_, lock);
  if (!store_.erasing.empty()) co_return co_await run_checkpoint(store_, collector_, lock);
  co_return store_.writable();
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): the coroutine must own it.
Task<Status> Maintenance::collect(Progress progress) {
  Lock lock(store_.mutex);
  const std::uint64_t total = store_.catalog.doomed().size();
  const std::uint64_t goal = store_.catalog.deletions() + total;
  while (store_.catalog.deletions() < goal) {
    CO_TRY(co_await wait_for_collector(lock));
    const std::uint64_t done = total - (goal - std::min(goal, store_.catalog.deletions()));
    const Unlocked unlocked(lock);
    if (progress && !progress(done, total)) co_return Error(ErrorCode::kCancelled, "cancelled");
  }
  const AsyncMutex::Guard guard = co_await take_maintenance(store_, lock);
  if (!store_.erasing.empty()) CO_TRY(co_await run_checkpoint(store_, collector_, lock));
  CO_TRY(co_await give_back(lock));
  co_return {};
}

Task<Result<std::uint64_t>> Maintenance::exclusive(DiskId disk) {
  std::uint64_t cursor = 0;
  std::uint64_t blocks = 0;
  const auto count = [&](int level, const Pointer& /*pointer*/) { blocks += level == 0 ? 1 : 0; };
  for (bool finished = false; !finished;) {
    const AsyncMutex::Guard guard = co_await store_.maintenance.lock();
    Lock lock(store_.mutex);
    const Result<Version*> version = store_.catalog.disk(disk);
    CO_TRY(version);
    SoleWalk walk(store_, **version, cursor, count);
    finished = co_await walk.run(lock, kNodesPerHold, true);
    CO_TRY(walk.status());
  }
  co_return blocks* store_.geometry.block_size();
}

}  // namespace coppice::engine
