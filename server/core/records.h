// What the server keeps in the pool, as JSON with a version. A later release may add fields, which are ignored; it
// raises the version if ignoring them would be wrong, and then the value is refused with kUnsupported. One that makes
// no sense is refused with kCorrupt. docs/format.md lists every key.
#pragma once

#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "config/settings.h"
#include "engine/pool.h"

namespace coppice::server {

inline constexpr const char* kVolumeAttribute = "core.volume";
inline constexpr const char* kScheduledAttribute = "core.scheduled";  // Of a snapshot; its presence is what counts.
inline constexpr const char* kTargetPropertyPrefix = "core.target.";
inline constexpr const char* kLinkPropertyPrefix = "core.link.";  // Of a volume.
inline constexpr const char* kScrubProperty = "core.scrub";

struct VolumeRecord {
  // The file's options where it gives them, and otherwise the volume's own.
  config::VolumeOptions effective() const;
  bool operator==(const VolumeRecord&) const = default;

  config::VolumeOptions own;       // Set through the API. Also the naa and serial that the file last gave.
  config::VolumeOptions declared;  // What the file gave when it was last applied.
  std::set<std::string> declared_labels;
};

// What the API made of one target.
struct TargetRecord {
  struct Lun {
    engine::DiskId disk = engine::DiskId::kNone;
    bool read_only = false;

    bool operator==(const Lun&) const = default;
  };

  bool operator==(const TargetRecord&) const = default;

  bool own = false;  // Otherwise the target is the file's, and only these LUNs are the API's.
  std::vector<std::string> allow;
  std::vector<config::Chap> chap;
  std::map<std::uint16_t, Lun> luns;
};

// How far one link has replicated one volume. Retention spares the two snapshots.
struct LinkRecord {
  bool operator==(const LinkRecord&) const = default;

  engine::DiskId common = engine::DiskId::kNone;  // The newest that the replica has,
  std::optional<engine::Time> created;            // and when it was taken.
  engine::DiskId sending = engine::DiskId::kNone;
};

// What the pool remembers of the last scrub that ran to its end.
struct ScrubSummary {
  std::chrono::sys_seconds started;
  std::chrono::sys_seconds finished;
  std::uint64_t verified_bytes = 0;
  std::uint64_t damaged_bytes = 0;  // Summed over the disks, so a shared block counts for each.
  std::uint64_t damaged_disks = 0;
  std::uint64_t problems = 0;
  std::uint64_t mended = 0;

  bool sound() const { return damaged_disks == 0 && problems == 0; }
  bool operator==(const ScrubSummary&) const = default;
};

// `base`, with whatever `change` gives.
config::VolumeOptions overlay(config::VolumeOptions base, const config::VolumeOptions& change);

// An empty record is stored as nothing.
std::optional<std::string> encode(const VolumeRecord& record);
std::optional<std::string> encode(const TargetRecord& record);
Result<VolumeRecord> read_record(const engine::DiskInfo& disk);
Result<TargetRecord> decode_target(const std::string& name, const std::string& stored);
std::string encode(const LinkRecord& record);
Result<LinkRecord> decode_link(const std::string& link, const std::string& stored);
// Empty if the link has stored none.
Result<LinkRecord> read_link(const engine::Pool& pool, engine::DiskId volume, const std::string& link);
std::string encode(const ScrubSummary& summary);
Result<ScrubSummary> decode_scrub(const std::string& stored);

}  // namespace coppice::server
