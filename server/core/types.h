// The values that cross the Service's interface.
#pragma once

#include <array>
#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "config/settings.h"
#include "engine/types.h"

namespace coppice::server {

struct Tokens {
  std::string admin;
  std::string read_only;  // Empty if there is none.
};

// Who made something, and so who may change it.
enum class Owner : std::uint8_t { kFile, kApi };

struct LunInfo {
  std::string target;
  std::uint16_t lun = 0;
  engine::DiskId disk = engine::DiskId::kNone;
  std::string volume;      // "volume" or "volume@snapshot".
  bool read_only = false;  // Always so for a snapshot or a replica.
  Owner owner = Owner::kApi;
};

struct TargetInfo {
  std::string name;
  Owner owner = Owner::kApi;
  std::vector<std::string> allow;
  std::vector<std::string> chap_users;  // Secrets never leave the Service.
  bool mutual_chap = false;
  std::vector<LunInfo> luns;  // By number.
};

// What is absent stays as it is; in a new target, it is empty.
struct TargetChange {
  std::optional<std::vector<std::string>> allow;
  std::optional<std::vector<config::Chap>> chap;
};

// What the server knows of a volume or snapshot, beside its engine::DiskInfo.
struct DiskDetails {
  bool declared = false;   // The file names it.
  bool scheduled = false;  // A snapshot that a schedule took, and may delete.
  config::WriteCache write_cache = config::WriteCache::kAuto;
  config::Limits limits;
  config::Schedule snapshots;
  double warn_at = 0;    // Percent of its size. Zero: never.
  bool warning = false;  // It has reached that.
  std::string naa;       // Hexadecimal digits.
  std::string serial;
  std::vector<LunInfo> luns;
};

// What to change in a volume, all or nothing. What is absent stays as it is.
struct VolumeUpdate {
  std::optional<std::string> name;
  std::optional<std::uint64_t> size;
  std::optional<bool> thick;
  engine::VolumeChange::Edits labels;
  config::VolumeOptions options;
};

struct RollbackOptions {
  bool discard = false;  // Delete what the volume holds now, instead of keeping it as a snapshot.
  bool force = false;    // Go ahead although an initiator is logged in.
};

struct RollbackReport {
  engine::DiskInfo volume;
  std::string kept;  // "volume@snapshot" for the abandoned state, unless it was discarded.
};

// A snapshot that a stream has brought, whole, in a provisional volume.
struct Arrival {
  engine::DiskId filled = engine::DiskId::kNone;
  engine::DiskId replica = engine::DiskId::kNone;  // None: `filled` becomes a new one,
  std::string volume;                              // with this name
  std::string lineage;                             // and this identity.
  std::string name;                                // The rest describes the snapshot.
  std::string identity;
  bool automatic = false;
  std::uint64_t size = 0;
  engine::Time created{};
};

// One difference between the file and what is running.
struct Change {
  // "create", "import", "clone", "grow", "update", "delete", "map", "unmap" or "add"; or, for what is not applied,
  // "restart" or "keep".
  std::string action;
  std::string subject;  // Such as "volume db", "target NAME", "lun NAME/0", "device PATH" or "pool.cache".
  std::string detail;   // For a person. It may be empty, and never holds a secret.

  bool needs_restart() const { return action == "restart"; }
};

using Plan = std::vector<Change>;

// On one line, as in "grow volume db: 10 GiB to 20 GiB".
std::string describe(const Change& change);

// The upper bounds of the latency buckets.
inline constexpr std::array<std::chrono::microseconds, 14> kLatencyBounds = [] {
  using Us = std::chrono::microseconds;
  return std::array{Us{25},    Us{50},     Us{100},    Us{250},     Us{500},     Us{1'000},     Us{2'500},
                    Us{5'000}, Us{10'000}, Us{25'000}, Us{100'000}, Us{250'000}, Us{1'000'000}, Us{5'000'000}};
}();

struct OperationMetrics {
  std::uint64_t count = 0;
  std::uint64_t errors = 0;
  std::uint64_t bytes = 0;
  std::chrono::nanoseconds time{0};
  // Not cumulative. The last counts what took longer than every bound.
  std::array<std::uint64_t, kLatencyBounds.size() + 1> latency{};
};

inline constexpr std::array<const char*, 5> kOperationNames{"read", "write", "flush", "unmap", "other"};

// Counted since the LUN was mapped, or the server started.
struct LunMetrics {
  LunInfo lun;
  std::array<OperationMetrics, kOperationNames.size()> operations;  // By scsi::Operation.
  std::chrono::nanoseconds throttled{0};                            // How long limits have delayed its commands.
};

}  // namespace coppice::server
