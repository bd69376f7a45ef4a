#pragma once

#include <set>
#include <string>
#include <vector>

#include "engine/store/blocks.h"

namespace coppice::engine {

struct JournalFrame {
  std::uint64_t sequence = 0;
  std::string records;
};

struct JournalContents {
  std::vector<JournalFrame> frames;    // Without a gap, from the checkpoint on.
  std::vector<JournalFrame> stranded;  // Those after the first gap.
  std::uint64_t durable_end = 0;       // Frames with a lower sequence reached the device, and so did their data.
  std::set<std::uint64_t> unreadable;  // The offsets in the ring of the pages that have an unreadable sector.
  Status whole;                        // Why what follows `frames` is not just a tail that was never flushed.
};

// Reads the ring.
Task<JournalContents> read_journal(Blocks& blocks, const Superblock& superblock);

// Overwrites pages of a ring that no replay needs, so that the device replaces their bad sectors.
Task<> wipe_journal_pages(Blocks& blocks, const Superblock& superblock, const std::set<std::uint64_t>& pages);

}  // namespace coppice::engine
