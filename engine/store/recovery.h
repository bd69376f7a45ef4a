#pragma once

#include <memory>

#include "engine/store/store.h"

namespace coppice::engine {

// Finds the pool on `devices`, loads its last checkpoint and replays the journal in memory. Unless it is read-only, the
// result needs a checkpoint before anything is journalled.
Task<Result<std::unique_ptr<Store>>> recover(Devices devices, OpenOptions options);

}  // namespace coppice::engine
