#pragma once

#include <bitset>
#include <unordered_map>

#include "engine/store/damage_list.h"
#include "engine/store/store.h"

namespace coppice::engine {

class BlockSet {
 public:
  // Whether it was not there.
  bool add(BlockNo block);
  void remove(BlockNo block) { chunks_[raw(block) / kChunk][raw(block) % kChunk] = false; }
  BlockSet without(const BlockSet& other) const;
  std::uint64_t size() const;
  // Takes out some neighbouring blocks, the lowest first; none once it is empty.
  std::vector<BlockNo> take_some();

 private:
  static constexpr std::size_t kChunk = 8192;
  std::map<std::uint64_t, std::bitset<kChunk>> chunks_;
};

// What a pool holds, as found by walking all of it: the truth that its map and counters should agree with.
struct Census {
  CheckReport report;           // The counts of blocks, the damage, and the blocks that have two uses.
  std::vector<Miss> bad_nodes;  // Those that cannot be read.
  BlockSet leaked;              // In use by the map, but reached by nothing.
  BlockSet unmarked;            // Reached, but free by the map.
  std::uint64_t nodes = 0;
  std::unordered_map<DiskId, std::uint64_t> owned;   // By version.
  std::unordered_map<DiskId, std::uint64_t> mapped;  // By version, for those that are intact.
  std::set<DiskId> hit;                              // The versions that have any damage.
};

enum class Reach : std::uint8_t { kNodes, kData };

// Reads each sound block once. Nothing may change the pool meanwhile. Fails only with kCancelled.
Task<Result<Census>> take_census(Store& store, Lock& lock, Reach reach, const Progress& progress);

// A line for each counter that disagrees with the census.
std::vector<std::string> wrong_counters(const Store& store, Census& census);

}  // namespace coppice::engine
