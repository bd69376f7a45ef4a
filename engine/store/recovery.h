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

// `error` with what to do about it: for damage that only a repair may give up,
Error with_advice(const Error& error);
// and for any failure to open that a damaged allocation map may have caused.
Error blame_map(const Store& store, const Error& error);

}  // namespace coppice::engine
