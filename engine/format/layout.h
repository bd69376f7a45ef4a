// The fixed layouts of a pool, as docs/format.md describes them. Integers are little-endian.
#pragma once

#include <boost/endian/buffers.hpp>
#include <cstdint>

#include "engine/types.h"

namespace coppice::engine {

inline constexpr std::uint32_t kFormatVersion = 1;
inline constexpr std::size_t kMaxMembers = 64;
inline constexpr std::uint64_t kPageSize = 4096;
inline constexpr std::uint64_t kHeaderArea = kMiB;  // At the start of each device, for its two superblocks.
inline constexpr std::array<std::uint64_t, 2> kSuperblockOffsets = {0, kHeaderArea / 2};
inline constexpr std::uint32_t kMapSlots = 2;  // The first blocks of each region take turns to hold its bitmap.
inline constexpr std::uint32_t kMaxRegionBlocks = 8192;

using U32 = boost::endian::little_uint32_buf_t;
using U48 = boost::endian::little_uint48_buf_t;
using U64 = boost::endian::little_uint64_buf_t;

// A block's place in the pool: its member in the top 8 of 48 bits, and below them its offset there, in blocks.
enum class BlockNo : std::uint64_t { kNone = 0 };
inline constexpr int kOffsetBits = 40;

constexpr std::uint64_t raw(BlockNo block) { return static_cast<std::uint64_t>(block); }
constexpr std::uint64_t raw(DiskId id) { return static_cast<std::uint64_t>(id); }
constexpr BlockNo operator+(BlockNo block, std::uint64_t count) { return BlockNo{raw(block) + count}; }
constexpr BlockNo block_at(std::uint64_t member, std::uint64_t index) { return BlockNo{member << kOffsetBits | index}; }
constexpr std::size_t member_of(BlockNo block) { return raw(block) >> kOffsetBits; }
constexpr std::uint64_t index_of(BlockNo block) { return raw(block) & ((1ULL << kOffsetBits) - 1); }

// Neighbouring blocks within one region.
struct Run {
  BlockNo first = BlockNo::kNone;
  std::uint32_t count = 0;

  BlockNo end() const { return first + count; }
  static void fields(auto& self, auto& archive) { archive(self.first, self.count); }
};

// What a tree node is an array of. All zeros is a hole.
class Pointer {
 public:
  // The checksum of a node that no checkpoint has reached yet. It is never stored, and no block has it.
  static constexpr std::uint32_t kUnsealed = 0;

  Pointer() = default;
  Pointer(BlockNo block, std::uint64_t birth, std::uint32_t checksum)
      : block_(raw(block)), birth_(birth), checksum_(checksum) {}

  // Stands for whatever lay below a node that was given up. It reads as an error, and takes no block.
  static Pointer to_lost(std::uint32_t checksum = 1) { return {BlockNo{kLost}, 0, checksum}; }
  bool lost() const { return block_.value() == kLost; }

  explicit operator bool() const { return block_.value() != 0; }
  BlockNo block() const { return BlockNo{block_.value()}; }
  std::uint64_t birth() const { return birth_.value(); }
  std::uint32_t checksum() const { return checksum_.value(); }
  void seal(std::uint32_t checksum) { checksum_ = checksum; }

 private:
  static constexpr std::uint64_t kLost = (1ULL << 48) - 1;

  U48 block_{0};
  U48 birth_{0};
  U32 checksum_{0};
};
static_assert(sizeof(Pointer) == 16 && alignof(Pointer) == 1);

// The same in every format version, so that any release can tell a pool that it does not understand.
struct SuperblockHeader {
  std::array<char, 8> magic;
  U64 checksum;  // Of all that follows it, up to `length`.
  U32 format_version;
  U32 length;             // Header and body.
  U64 required_features;  // A release that lacks one must not open the pool,
  U64 writing_features;   // or must not write to it.
  Uuid pool;
};
static_assert(sizeof(SuperblockHeader) == 56);

// Starts each write to the journal.
struct FrameHeader {
  U64 checksum;  // Of all that follows it, up to the end of the records.
  U64 position;  // Bytes into a ring that never wraps: tells this lap from earlier ones.
  U64 sequence;
  U64 durable;  // Frames with a lower sequence were on the device, with their data, when this one was made.
  U32 length;   // Of the records.
  U32 reserved;
};
static_assert(sizeof(FrameHeader) == 40);

// The two copies of one catalogue block.
struct CatalogLink {
  std::array<U48, 2> copies{};
  U32 checksum{0};
};
static_assert(sizeof(CatalogLink) == 16);

struct CatalogBlockHeader {
  CatalogLink previous;
  U32 length;          // Of the payload.
  U32 starts_segment;  // 1 if the payload starts with an entry, and ends whatever came before.
};
static_assert(sizeof(CatalogBlockHeader) == 24);

// What the catalogue holds about one region.
struct RegionEntry {
  U32 used;      // With none, no bitmap is stored.
  U32 checksum;  // Of the bitmap.
  std::uint8_t slot;
  std::uint8_t backed;  // The device has promised the space.
};
static_assert(sizeof(RegionEntry) == 10);

}  // namespace coppice::engine
