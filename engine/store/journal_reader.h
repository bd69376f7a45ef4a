#pragma once

#include <string>
#include <vector>

#include "engine/store/blocks.h"

namespace coppice::engine {

struct JournalFrame {
  std::uint64_t sequence = 0;
  std::string records;
};

struct JournalContents {
  std::vector<JournalFrame> frames;  // Without a gap, from the checkpoint on.
  std::uint64_t durable_end = 0;     // Frames with a lower sequence reached the device, and so did their data.
};

// Reads the ring. Fails with kCorrupt if a frame is missing that a later one calls durable.
Task<Result<JournalContents>> read_journal(const Blocks& blocks, const Superblock& superblock);

}  // namespace coppice::engine
