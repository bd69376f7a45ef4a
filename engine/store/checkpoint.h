#pragma once

#include "engine/store/collector.h"

namespace coppice::engine {

// Whether anything has changed since the last checkpoint's cut.
bool has_changes(const Store& store);

// Stores the pool as it is at one instant, the cut, while I/O goes on; then frees what was released before the cut.
// The caller holds Store::maintenance. A failure turns the pool read-only.
Task<Status> run_checkpoint(Store& store, Collector& collector, Lock& lock);

}  // namespace coppice::engine
