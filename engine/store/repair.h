#pragma once

#include "engine/store/store.h"

namespace coppice::engine {

// Makes the allocation map and the counters of a store that has just been loaded agree with its trees, and notes that
// in Store::findings. The journal is replayed afterwards, and the first checkpoint stores it all at once.
//
// All that it writes itself is a tombstone over each node that cannot be read, before the blocks below that count as
// free. So the loss stays on record however the repair ends, and the node cannot come back to point at reused blocks.
Task<Status> rebuild(Store& store, Lock& lock);

// Replay needs blocks for nodes, even in memory. If damaged bitmaps have left a read-only store few, this finds more.
Task<> lend_leaked_blocks(Store& store, Lock& lock);

}  // namespace coppice::engine
