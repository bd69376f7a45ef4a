#pragma once

#include "engine/store/checkpoint.h"

namespace coppice::engine {

// The pool's background work, in coroutines that sleep when there is none. One checkpoints and collects. One flushes
// every second, or sooner after much data. One keeps the devices writing in between, so that no flush is a burst.
class Maintenance {
 public:
  explicit Maintenance(Store& store) : store_(store), collector_(store) {}

  // On the calling executor.
  void start();
  Task<Status> stop();

  // As in Pool.
  Task<Status> checkpoint();
  Task<Status> collect(Progress progress);
  Task<Result<std::uint64_t>> exclusive(DiskId disk);
  // Returns, under the lock, when the deletion of `version` is complete.
  Task<Status> wait_until_deleted(Lock& lock, DiskId version);
  // Checkpoints, hands back every empty region that can be spared, and says how many bytes that was.
  Task<Result<std::uint64_t>> give_back();

  Collector& collector() { return collector_; }

 private:
  Task<> work();
  Task<> work_once(Lock& lock);
  Task<> tick();
  Task<> write_behind();
  Task<Result<std::uint64_t>> give_back(Lock& lock);
  Task<std::uint64_t> trim(Lock& lock, std::uint64_t keep);
  Task<Status> wait_for_collector(Lock& lock);

  Store& store_;
  Collector collector_;
  int running_ = 0;
  int waiting_ = 0;  // For the collector, which then does not pause.
  std::uint64_t seen_activity_ = 0;
  bool stopping_ = false;
  bool went_idle_ = false;
};

// Takes Store::maintenance, giving up the lock while it waits.
Task<AsyncMutex::Guard> take_maintenance(Store& store, Lock& lock);

}  // namespace coppice::engine
