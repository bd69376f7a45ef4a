#pragma once

#include <array>
#include <deque>
#include <map>
#include <memory>
#include <set>
#include <vector>

#include "base/sync.h"
#include "engine/store/blocks.h"

namespace coppice::engine {

// Which blocks are in use. A block goes round: free -> claim() -> commit() -> release() -> free, or back from a claim
// through abandon(). The stored bitmaps change only in a checkpoint, by what was committed and released before its
// cut, and a released block is free only once that checkpoint is over.
//
// Each region has one bitmap, which is in memory while it differs from the stored one or is being allocated from.
// Blocks come only from regions that are backed: the device has promised their space.
//
// The pool's lock guards it. Calls that take the lock may give it up while they wait.
class SpaceMap {
 public:
  enum class RegionId : std::uint64_t {};  // Its member above 40 bits, and its number there below.
  static constexpr std::uint64_t kRegionsPerEntry = 16;

  // The changes between two cuts.
  struct Epoch {
    std::uint64_t number = 1;
    std::deque<Run> committed;  // Regrowing a vector this long would hold up every write.
    std::deque<Run> released;
    std::uint64_t released_blocks = 0;
    std::vector<RegionId> regions;
    std::set<RegionId> entries;  // The first region of each catalogue entry to write.
  };

  SpaceMap(Blocks& blocks, const Superblock& superblock, bool read_only);

  // Adds a member, or the space that one has grown by.
  void adopt(std::size_t index, const Member& member);
  // The bytes that `member` would add to a region that exists already.
  Range extension(std::size_t index, const Member& member) const;
  // Whether a pointer to `block` could be ours.
  bool contains(BlockNo block) const;
  bool contains(Run run) const;
  // Whether a stored node may have this pointer, which is no hole.
  bool admits(const Pointer& pointer) const {
    return (contains(pointer.block()) || pointer.lost()) && pointer.checksum() != Pointer::kUnsealed;
  }

  std::uint64_t capacity() const { return capacity_; }
  std::uint64_t backed() const { return backed_; }
  std::uint64_t live() const { return live_; }
  std::uint64_t free() const { return std::max<std::int64_t>(0, free_); }
  std::uint64_t claimed() const { return claimed_ - spare_.size(); }
  std::uint64_t pending() const { return epoch_.released_blocks + quarantined_; }
  std::uint64_t damaged_maps() const { return damaged_maps_; }
  std::uint32_t most_spare() const { return most_spare_; }
  bool host_full() const { return host_full_; }
  const Epoch& epoch() const { return epoch_; }

  // Backs about `count` more blocks, and at least one region. Fails with kNoSpace.
  Task<Status> back(Lock& lock, std::uint64_t count);
  // Backs again the regions that may have been discarded since the catalogue was written.
  Task<> confirm_backing(Lock& lock);
  // Hands back empty regions for as long as `surplus` says that their blocks can be spared, and counts those.
  Task<std::uint64_t> trim(Lock& lock, const std::function<std::uint64_t()>& surplus);

  // `count` is at most free().
  Task<Status> claim(Lock& lock, std::uint32_t count, Runs& runs);
  // Claims one run, if there is one to be had quickly.
  Task<std::optional<Run>> claim_contiguous(Lock& lock, std::uint32_t count);
  // Whether claim() is about to reach blocks that may never have been written, and have not been primed.
  bool nears_unprimed(std::uint32_t distance) const;
  // Primes up to `count` of them, which is at most free().
  Task<> prime(Lock& lock, std::uint32_t count);
  // Claims blocks for two copies of something, far apart if it can. Twice `count` is at most free().
  Task<Status> claim_twice(Lock& lock, std::uint32_t count, std::array<Runs, 2>& copies);
  // For replay. Fails with kCorrupt unless the run is free.
  Task<Status> claim_exactly(Lock& lock, Run run);
  void commit(Run run) { commit(run, epoch_); }
  void abandon(Run run);
  void release(Run run) { release(run, epoch_); }
  // Whether moving `block` would help to empty its region.
  bool worth_leaving(BlockNo block) const;

  // Blocks for tree nodes are claimed ahead, so that changing a tree never waits.
  std::size_t spare() const { return spare_.size(); }
  Task<Status> add_spare(Lock& lock, std::uint32_t count);
  BlockNo commit_spare();

  // A checkpoint calls these in this order.
  Epoch cut();
  void commit(Run run, Epoch& epoch);
  void release(Run run, Epoch& epoch);
  Task<Status> write_bitmaps(Lock& lock, const Epoch& epoch);
  std::string encode_entry(RegionId first) const;
  Task<> finish(Lock& lock, const Epoch& epoch);

  [[nodiscard]] bool restore_entry(RegionId first, std::string_view value);
  // Visits every block that the stored bitmaps have in use.
  Task<> for_each_stored(Lock& lock, const std::function<void(BlockNo)>& visit);
  // The first stored bitmap after `block`, if any. No checkpoint may be running.
  Pointer next_bitmap(BlockNo block) const;
  // Has the next checkpoint store that bitmap anew. False if it is not in memory.
  bool rewrite_bitmap(BlockNo block);
  // For repair, before anything is claimed: changes what the stored bitmaps say of a block.
  Task<> correct(Lock& lock, BlockNo block, bool used);
  void forget_damage() { damaged_maps_ = 0; }

 private:
  static constexpr std::size_t kRegionsPerHint = 256;

  struct Region {
    std::uint64_t touched = 0;  // The last epoch to change it.
    std::uint32_t checksum = 0;
    std::uint16_t used = 0;  // In the stored bitmap.
    std::uint16_t free = 0;
    std::uint8_t slot = 0;
    bool backed = false;
  };

  struct Area {
    std::uint64_t first_block = 0;
    std::uint64_t blocks = 0;
    std::uint64_t count = 0;           // Of regions; the last may be short.
    std::uint64_t first_unbacked = 0;  // Or a lower number.
    std::vector<Region> regions;       // Up to the highest that was ever backed.
    std::vector<std::uint16_t> hints;  // No region in the group has more blocks free.
  };

  using Bits = std::vector<std::uint64_t>;
  struct Bitmap {
    Bits stored;
    Bits busy;               // Stored, claimed, committed or waiting for the end of a checkpoint.
    std::uint32_t pins = 0;  // Claimed blocks and cursors.
    bool loaded = false;
    bool guessed = false;  // It could not be read, so every block counts as used.
  };

  struct Cursor {
    std::optional<RegionId> region;
    std::uint32_t next = 0;
    std::uint32_t primed = 0;  // Up to here. Only a region that was empty needs it.
  };

  static RegionId region_id(std::size_t member, std::uint64_t number);
  RegionId region_of(BlockNo block) const;
  std::uint32_t bit_of(BlockNo block) const;
  BlockNo first_block(RegionId id) const;
  std::uint32_t length(RegionId id) const;
  std::uint32_t usable(RegionId id) const { return length(id) - kMapSlots; }
  Region& region(RegionId id);
  void add_free(RegionId id, std::uint32_t count);
  void set_backed(RegionId id, bool backed);
  void touch(RegionId id, Epoch& epoch);
  std::optional<RegionId> emptiest();
  Task<Bitmap*> bitmap(Lock& lock, RegionId id);
  Task<> load(Lock& lock, RegionId id, Bitmap& bitmap);
  void drop_if_idle(RegionId id);
  void close(Cursor& cursor);
  Task<> open_next(Lock& lock, Cursor& cursor, std::uint32_t wanted_free);
  Run next_run(Cursor& cursor, std::uint32_t least, std::uint32_t most);
  void mark_claimed(Run run);
  Task<Status> probe(Lock& lock);
  Run trade_for_far(Run claimed);
  Task<Status> reserve(Lock& lock, RegionId first, std::uint64_t regions);
  Task<> wait_for_backing(Lock& lock);

  Blocks& blocks_;
  std::uint32_t region_blocks_;
  std::uint32_t most_spare_;
  bool read_only_;
  std::vector<Area> areas_;
  std::map<RegionId, Bitmap> bitmaps_;
  Cursor cursor_;
  Cursor contiguous_;
  std::vector<BlockNo> spare_;
  Epoch epoch_;
  std::uint64_t finished_epoch_ = 0;
  Condition changed_;
  bool opening_ = false;
  bool backing_ = false;
  bool host_full_ = false;
  std::optional<std::size_t> silent_member_;  // It failed to read a bitmap, and has not been heard from since.

  std::uint64_t capacity_ = 0;
  std::uint64_t backed_ = 0;
  std::uint64_t live_ = 0;  // Committed and not released.
  std::int64_t free_ = 0;   // In backed regions, less what waiting claims were promised.
  std::uint64_t claimed_ = 0;
  std::uint64_t quarantined_ = 0;  // Released before the cut of the checkpoint that is running.
  std::uint64_t damaged_maps_ = 0;
};

// The bit operations that the parts of SpaceMap share.
inline bool test_bit(const std::vector<std::uint64_t>& bits, std::uint32_t bit) {
  return (bits[bit / 64] >> (bit % 64) & 1U) != 0;
}

// Sets or clears `count` bits, and says how many of them changed.
std::uint32_t assign_bits(std::vector<std::uint64_t>& bits, std::uint32_t first, std::uint32_t count, bool value);

}  // namespace coppice::engine
