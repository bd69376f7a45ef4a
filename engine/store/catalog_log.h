#pragma once

#include <deque>
#include <map>
#include <optional>
#include <string>

#include "engine/store/blocks.h"

namespace coppice::engine {

// Entries are restored in this order.
enum class EntryKind : std::uint8_t { kRegions = 1, kVolume, kVersion, kProperty, kErasing };

struct EntryKey {
  EntryKind kind = EntryKind::kRegions;
  std::uint64_t id = 0;
  std::string name;

  auto operator<=>(const EntryKey&) const = default;
  static void fields(auto& self, auto& archive) { archive(self.kind, self.id, self.name); }
};

// The stored form of the catalogue: a chain of blocks, each in two copies. A checkpoint appends the entries that
// changed, and when the chain is half garbage also those that still live in its oldest segments, which it then drops.
// So a change costs the same however many entries there are. The pool's lock guards it.
class CatalogLog {
 public:
  using Entries = std::map<EntryKey, std::optional<std::string>>;  // No value: the key is gone.
  using Lookup = std::function<std::optional<std::string>(const EntryKey&)>;

  explicit CatalogLog(Blocks& blocks) : blocks_(blocks) {}

  // Before the pool is shared. `valid` says whether a block is within the pool.
  Task<Result<Entries>> load(const Superblock& superblock, const std::function<bool(BlockNo)>& valid);
  std::uint64_t damaged_copies() const { return damaged_copies_; }
  // Has the next checkpoint write the whole chain anew.
  void note_damage() { ++damaged_copies_; }
  std::vector<CatalogLink> links() const;
  bool has(const CatalogLink& link) const;

  // Notes that entries will take about this many more bytes.
  void grow(std::uint64_t bytes) { growth_ += bytes; }
  // The free blocks that checkpoints need in the worst case, if entries took `more` bytes.
  std::uint64_t reserve(std::uint64_t more = 0) const;
  std::uint64_t stored_blocks() const { return 2 * chain_; }
  std::uint64_t live_blocks() const { return 2 * divide_up(bytes_, payload()); }
  std::vector<BlockNo> all_blocks() const;

  // A checkpoint calls these in this order. plan() adds to `changes` what must be written again, and returns the
  // blocks that the chain no longer has.
  std::vector<BlockNo> plan(Entries& changes, const Lookup& lookup);
  std::size_t blocks_for(const Entries& changes) const;
  // Lays `changes` out for the blocks of `runs`, and points the superblock at them.
  Buffer append(const Entries& changes, const Runs& runs, Superblock& superblock);

 private:
  struct Segment {
    std::vector<CatalogLink> links;
    std::vector<EntryKey> keys;
  };
  struct Place {
    std::uint64_t segment = 0;
    std::uint64_t bytes = 0;
  };

  std::size_t payload() const { return blocks_.size() - sizeof(CatalogBlockHeader); }
  std::uint64_t packed(std::uint64_t bytes) const;
  void index(const EntryKey& key, const std::optional<std::string>& value);
  void drop_oldest(Entries& changes, const Lookup& lookup, std::vector<BlockNo>& dropped);
  Task<Status> read_block(const CatalogLink& link, Bytes into);

  Blocks& blocks_;
  std::deque<Segment> segments_;
  std::uint64_t first_segment_ = 0;
  std::map<EntryKey, Place> places_;
  std::uint64_t chain_ = 0;
  std::uint64_t bytes_ = 0;
  std::uint64_t growth_ = 0;
  std::uint64_t planned_growth_ = 0;
  std::uint64_t damaged_copies_ = 0;
};

}  // namespace coppice::engine
