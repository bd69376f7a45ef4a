#pragma once

#include <memory>

#include "engine/store/store.h"

namespace coppice::engine {

struct Recovered {
  std::unique_ptr<Store> store;
  std::set<std::uint64_t> unreadable_journal;  // Pages to wipe after the first checkpoint.
};

// Finds the pool on `devices`, loads its last checkpoint and replays the journal in memory. Unless it is read-only, the
// result needs a checkpoint before anything is journalled.
Task<Result<Recovered>> recover(Devices devices, OpenOptions options);

}  // namespace coppice::engine
