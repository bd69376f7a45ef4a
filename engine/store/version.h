// The version tree, as it is held in memory.
#pragma once

#include <bit>
#include <map>
#include <string>
#include <vector>

#include "engine/format/layout.h"

namespace coppice::engine {

// A tree is only as tall as the highest position written to it needs.
struct Root {
  Pointer pointer;
  std::uint8_t height = 1;  // The level of the node that `pointer` points to.
};

struct Version;

struct Volume {
  DiskId id{};
  DiskId family{};
  std::string name;
  Uuid uuid{};
  Time created{};
  std::uint32_t sector_size = 0;
  bool thick = false;
  bool provisional = false;
  std::vector<Range> masks;  // Of its snapshots too.
  TextMap labels;
  TextMap attributes;

  Version* head = nullptr;  // None once it is deleted.
  std::map<std::string, Version*, std::less<>> snapshots;
  std::map<DiskId, Version*> history;  // The same, by id.
  std::uint64_t owed = 0;              // The blocks that a thick volume may yet take.

  static void fields(auto& self, auto& archive) {
    archive(self.family, self.name, self.uuid, self.created, self.sector_size, self.thick, self.provisional, self.masks,
            self.labels, self.attributes);
  }
};

// One state of a disk. It owns the blocks born at or above its watermark, and shares the rest with its parent.
struct Version {
  enum class State : std::uint8_t {
    kHead,      // A volume as it is now. It has no children.
    kSnapshot,  // Frozen, under a name. Its id is the snapshot's.
    kDoomed,    // Deleted, but whole: it holds its blocks until the collector comes to it.
    kDying,     // The collector has let go of everything before `cursor`. At most one version is in this state.
    kGhost,     // Holds nothing, but owns blocks that its heirs hold.
  };

  DiskId id{};
  State state = State::kHead;
  std::uint64_t watermark = 0;
  Root root;
  std::uint64_t size = 0;
  std::uint64_t mapped = 0;  // Data blocks in its tree.
  std::uint64_t owned = 0;   // Data blocks and nodes that it owns, whoever holds them.
  std::uint64_t cursor = 0;
  bool erase = false;    // Overwrite what its deletion frees.
  bool holed = false;    // A repair gave up nodes of it, so its heirs may hold blocks from it that it does not.
  DiskId cloned_from{};  // A volume, if the clone was not taken from a snapshot.
  std::string name;      // This and the next three describe a snapshot.
  Uuid uuid{};
  Time created{};
  TextMap attributes;

  Volume* volume = nullptr;  // None once it is deleted.
  Version* parent = nullptr;
  std::vector<Version*> children;
  std::size_t place = 0;        // Among its parent's children.
  std::size_t likely_heir = 0;  // The child that last turned out to hold a block. It is asked first.
  bool changed = false;         // Since the last cut.

  bool intact() const { return state < State::kDying; }
  // Whether it holds every block that its heirs have from it.
  bool whole() const { return intact() && !holed; }

  // The root comes first: a checkpoint fills in its checksum after encoding it. The ids of the parent and the volume
  // follow these, so a new field belongs after them, in Catalog::encode_entry().
  static void fields(auto& self, auto& archive) {
    archive(self.root.pointer, self.root.height, self.state, self.watermark, self.size, self.mapped, self.owned,
            self.cursor, self.erase, self.holed, self.cloned_from, self.name, self.uuid, self.created, self.attributes);
  }
};

// The arithmetic of a pool's trees.
class Geometry {
 public:
  explicit Geometry(std::uint32_t block_size)
      : block_size_(block_size), bits_(std::countr_zero(block_size / sizeof(Pointer))) {}

  std::uint32_t block_size() const { return block_size_; }
  std::uint64_t fanout() const { return span(1); }
  // How many positions lie below a pointer to a node at `level`; a data block is level 0.
  std::uint64_t span(int level) const { return 1ULL << (bits_ * level); }
  // Which slot of a node at `level` leads to `position`.
  std::size_t slot(int level, std::uint64_t position) const {
    return (position >> (bits_ * (level - 1))) & (fanout() - 1);
  }
  std::uint64_t blocks_in(std::uint64_t bytes) const { return divide_up(bytes, block_size_); }
  int height_for(std::uint64_t positions) const {
    return std::max(1, static_cast<int>(divide_up(std::bit_width(positions - 1), bits_)));
  }
  int max_height() const { return height_for(blocks_in(kMaxVolumeSize)); }
  // The data blocks and nodes of a fully written disk.
  std::uint64_t footprint(std::uint64_t bytes) const {
    std::uint64_t total = 0;
    std::uint64_t count = blocks_in(bytes);
    do {
      total += count;
      count = divide_up(count, fanout());
    } while (count > 1);
    return total + 1;
  }

 private:
  std::uint32_t block_size_;
  int bits_;
};

}  // namespace coppice::engine
