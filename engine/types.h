// The values that cross the engine's public interface. All sizes and offsets are in bytes.
#pragma once

#include <array>
#include <chrono>
#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "base/bytes.h"

namespace coppice::engine {

// A volume or a snapshot. Never reused within a pool, and kept through rename and rollback.
enum class DiskId : std::uint64_t { kNone = 0 };

using Uuid = std::array<std::uint8_t, 16>;
using Time = std::chrono::sys_time<std::chrono::microseconds>;
using TextMap = std::map<std::string, std::string>;

std::string to_string(const Uuid& uuid);

inline constexpr std::uint64_t kMaxVolumeSize = 16 * kPiB;
inline constexpr std::size_t kMaxAtomicWrite = kMiB;
inline constexpr std::size_t kMaxNameLength = 128;
inline constexpr std::size_t kMaxTextMapSize = 16 * kKiB;  // All keys and values of one map.
inline constexpr std::size_t kMaxPropertySize = 128 * kKiB;
inline constexpr std::size_t kMaxMasks = 256;

struct Range {
  std::uint64_t offset = 0;
  std::uint64_t length = 0;

  std::uint64_t end() const { return offset + length; }
  bool operator==(const Range&) const = default;
};

enum class Durability : std::uint8_t {
  kProcessCrash,  // With the kernel on return; on the device after the next flush, or within about a second.
  kPowerCut,      // On the device on return.
};

enum class JournalMode : std::uint8_t { kWriteback, kOrdered };
enum class Severity : std::uint8_t { kInfo, kWarning, kError };

struct FormatOptions {
  std::uint32_t block_size = 4096;  // A power of two from 1 KiB to 64 KiB.
  std::uint64_t journal_size = 0;   // Zero: default_journal_size() of the devices' total.
  std::uint32_t region_blocks = 0;  // The unit in which space is claimed and handed back. Zero: up to 32 MiB's worth.
};

// `percent` of a pool, kept from 1 MiB to 128 MiB.
std::uint64_t default_journal_size(std::uint64_t pool_size, double percent = 1);

struct VolumeSpec {
  std::string name;
  std::uint64_t size = 0;           // A multiple of the sector size. For a clone, zero means its source's.
  std::uint32_t sector_size = 512;  // Or 4096. A clone has its source's.
  bool thick = false;               // Reserve all its space, so that writes never fail for lack of it.
  bool provisional = false;         // Deleted at the next open unless published: for a volume being filled.
  std::vector<Range> masks;         // Clones only: whole sectors to hide, beside those that the source hides.
  TextMap labels;                   // The user's.
  TextMap attributes;               // The calling program's.
};

// What to change in a volume, all or nothing.
struct VolumeChange {
  using Edits = std::map<std::string, std::optional<std::string>>;  // No value removes the key.

  std::optional<std::string> name;
  std::optional<std::uint64_t> size;  // Never smaller.
  std::optional<bool> thick;
  bool publish = false;  // Ends its being provisional.
  Edits labels;
  Edits attributes;
};

struct SnapshotSpec {
  DiskId volume = DiskId::kNone;
  std::string name;
  TextMap attributes;
};

// How what was written to a provisional volume becomes a snapshot.
struct AdoptSpec {
  DiskId filled = DiskId::kNone;  // Provisional, and without snapshots.
  SnapshotSpec snapshot;          // Of `filled` itself, or of a volume with its sector size and masks.
  std::uint64_t size = 0;         // No more than that of `filled`, which must be unmapped beyond it.
  Time created{};
};

// What becomes of a volume's snapshots when it is deleted.
enum class Snapshots : std::uint8_t { kRefuse, kDelete, kKeep };

struct DiskInfo {
  DiskId id = DiskId::kNone;
  DiskId volume = DiskId::kNone;  // Equal to `id` for a volume.
  DiskId parent = DiskId::kNone;  // The nearest snapshot that it descends from, or the volume that it was cloned from.
  std::string name;               // "volume" or "volume@snapshot".
  std::string parent_name;
  Uuid uuid{};  // Random, and fixed for life.
  std::uint64_t size = 0;
  std::uint64_t used = 0;  // Data that it can read, shared or not.
  std::uint32_t sector_size = 512;
  bool thick = false;
  bool provisional = false;
  bool deleted = false;  // A volume of which only the name and the snapshots are left.
  std::uint64_t snapshots = 0;
  Time created{};
  std::vector<Range> masks;  // Sorted and disjoint.
  TextMap labels;
  TextMap attributes;

  bool is_snapshot() const { return id != volume; }
};

struct Extent {
  std::uint64_t offset = 0;
  std::uint64_t length = 0;
  bool zero = false;  // A hole.

  bool operator==(const Extent&) const = default;
};

struct EraseReport {
  std::uint64_t erased = 0;      // Data that was overwritten and freed.
  std::uint64_t still_held = 0;  // Data of the snapshot that other volumes and snapshots keep.
};

struct DeviceInfo {
  std::string name;
  std::uint64_t size = 0;
};

// size = used + free + reserved + reclaiming.
struct PoolStatus {
  Uuid uuid{};
  std::uint32_t format_version = 0;
  std::uint32_t block_size = 0;
  std::vector<DeviceInfo> devices;
  std::uint64_t size = 0;
  std::uint64_t used = 0;        // Data and metadata.
  std::uint64_t metadata = 0;    // The part of `used` that is trees, catalogue, map, journal and superblocks.
  std::uint64_t free = 0;        // What thin volumes can still take.
  std::uint64_t reserved = 0;    // Held for thick volumes, and to keep a full pool working.
  std::uint64_t reclaiming = 0;  // Known to be on its way back. Pending deletions may find more.
  std::uint64_t pending_deletions = 0;
  std::uint64_t volumes = 0;
  std::uint64_t snapshots = 0;
  std::uint64_t cache_size = 0;
  std::uint64_t cache_used = 0;
  std::uint64_t cache_dirty = 0;
  std::uint64_t journal_size = 0;
  std::uint64_t journal_used = 0;
  bool read_only = false;
  std::string failure;  // Why the pool turned read-only, if it did.

  // Counted since the pool was opened.
  std::uint64_t cache_hits = 0;
  std::uint64_t cache_misses = 0;
  std::uint64_t journal_writes = 0;
  std::uint64_t flushes = 0;
  std::uint64_t checkpoints = 0;
  std::uint64_t collected = 0;  // Bytes that the collector freed.
  std::uint64_t checksum_errors = 0;
  std::uint64_t io_errors = 0;
};

// Told of long work as it goes; `total` may be revised. Returning false cancels the work, with kCancelled.
using Progress = std::function<bool(std::uint64_t done, std::uint64_t total)>;

struct CompactReport {
  std::uint64_t moved = 0;
  std::uint64_t released = 0;  // Handed back to the file system or device.
};

// The parts of one volume or snapshot that are hit.
struct DamagedDisk {
  DiskId id = DiskId::kNone;
  std::string name;
  std::uint64_t bytes = 0;
  std::vector<Range> ranges;  // Sorted and disjoint. They add up to less than `bytes` if there are too many to list.
};

// What a scrub or a check found.
struct CheckReport {
  static constexpr std::size_t kListed = 1000;

  std::uint64_t data_blocks = 0;
  std::uint64_t metadata_blocks = 0;
  std::uint64_t leaked_blocks = 0;    // In use by the map, but reached by nothing. A scrub does not look for them.
  std::vector<DamagedDisk> damaged;   // What reads as an error until it is written again.
  std::vector<DamagedDisk> reverted;  // What is known to have lost writes with the journal, and reads as before them.
  std::uint64_t problem_count = 0;    // Of everything else that is wrong, leaks included.
  std::vector<std::string> problems;  // The first kListed.
  std::uint64_t mended_count = 0;     // Of what was wrong, and is no longer.
  std::vector<std::string> mended;    // The first kListed.

  bool sound() const { return problem_count == 0 && damaged.empty(); }
  void add_problem(std::string text) {
    if (problem_count++ < kListed) problems.push_back(std::move(text));
  }
  void add_mended(std::string text) {
    if (mended_count++ < kListed) mended.push_back(std::move(text));
  }
};

}  // namespace coppice::engine
