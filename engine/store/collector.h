#pragma once

#include <map>

#include "engine/store/store.h"

namespace coppice::engine {

// Finds the blocks that nothing holds any more. Its work is not journalled: it takes effect with the next checkpoint,
// and after a crash it is done again. Each call needs Store::maintenance.
class Collector {
 public:
  explicit Collector(Store& store) : store_(store) {}

  bool has_work() const { return !store_.forest.doubts().empty() || !store_.catalog.doomed().empty(); }
  // Judges the doubts that wait now, then takes the oldest deletion a little further.
  Task<> step(Lock& lock);
  // Whether the last step met a device that failed to read, and the next should wait a while.
  bool stalled() const { return stalls_ > 0; }
  // Returns, under the lock, when no doubt is left.
  Task<> settle(Lock& lock);
  // Overwrites and releases Store::erasing, which a checkpoint has just stored.
  Task<Status> erase(Lock& lock);

  // These two need only the lock. Data blocks that erasing a snapshot has found, for whoever waits for that.
  std::map<DiskId, std::uint64_t>& erased() { return erased_; }
  std::uint64_t collected() const { return collected_; }

 private:
  Task<> judge(Lock& lock);
  Task<> advance(Lock& lock);

  Store& store_;
  std::map<DiskId, std::uint64_t> erased_;
  std::uint64_t collected_ = 0;
  int stalls_ = 0;
};

}  // namespace coppice::engine
