// The configuration file as checked, typed values. Sizes are bytes and paths are absolute.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/bytes.h"
#include "base/result.h"
#include "config/units.h"

namespace coppice::config {

inline constexpr std::uint16_t kIscsiPort = 3260;
inline constexpr std::uint16_t kManagementPort = 8260;
inline constexpr std::uint16_t kMaxLun = 16383;

// An image in a Ceph cluster.
struct RbdSettings {
  std::string pool;
  std::string image;
  std::string ceph_conf;
  std::string ceph_user;  // Without "client.". Empty: Ceph's default.

  bool operator==(const RbdSettings&) const = default;
};

struct DeviceSettings {
  std::string path;                   // For an image in Ceph, "rbd:POOL/IMAGE".
  std::optional<std::uint64_t> size;  // A minimum. Without it, the file, device or image must exist.
  int line = 0;
  std::optional<RbdSettings> rbd;
};

// How servers that share a pool on Ceph take over from each other.
struct FailoverSettings {
  std::chrono::seconds lease{5};
  std::optional<std::uint16_t> port_group;  // This server's ALUA target port group.

  bool operator==(const FailoverSettings&) const = default;
};

struct ScrubSettings {
  std::chrono::seconds every = std::chrono::days(30);  // Zero: never.
  std::uint64_t bandwidth = 64 * kMiB;                 // Bytes a second. Zero: no limit.

  bool operator==(const ScrubSettings&) const = default;
};

enum class Backend : std::uint8_t { kAuto, kIoUring, kThreads };

struct PoolSettings {
  int line = 0;
  std::vector<DeviceSettings> devices;
  std::optional<std::uint32_t> block_size;  // 4 KiB for a new pool.
  std::uint64_t journal_size = 0;           // Zero: `journal_percent` of the pool.
  double journal_percent = 1;
  bool ordered_journal = false;
  std::uint64_t cache = 256 * kMiB;
  bool direct = false;
  Backend backend = Backend::kAuto;
  bool read_only = false;
  double warn_at = 80;  // Percent. Zero: never.
  std::optional<FailoverSettings> failover;
  ScrubSettings scrub;
};

struct Chap {
  std::string user;
  std::string secret;
  std::string mutual_user;  // Both empty unless the target proves itself too.
  std::string mutual_secret;

  bool operator==(const Chap&) const = default;
};

struct IscsiSettings {
  std::vector<Endpoint> portals{{"127.0.0.1", kIscsiPort}};
  std::vector<std::string> advertise;
  std::vector<Chap> discovery_chap;
  bool initial_r2t = false;
  unsigned threads = 0;  // Zero: one for each core, up to eight.
};

struct TlsSettings {
  std::string cert;
  std::string key;

  bool operator==(const TlsSettings&) const = default;
};

struct ManagementSettings {
  Endpoint listen{"127.0.0.1", kManagementPort};
  std::optional<TlsSettings> tls;
  std::string token_file;
  std::string read_only_token_file;  // Empty if there is none.
};

enum class WriteCache : std::uint8_t { kAuto, kOn, kOff };

// Zero means no limit.
struct Limits {
  std::uint64_t iops = 0;
  std::uint64_t bandwidth = 0;  // Bytes a second.

  bool operator==(const Limits&) const = default;
};

// Keeps the `last` newest, and the newest of each of so many hours, days, weeks and months. All zero keeps everything.
struct Retention {
  std::uint32_t last = 0;
  std::uint32_t hourly = 0;
  std::uint32_t daily = 0;
  std::uint32_t weekly = 0;
  std::uint32_t monthly = 0;

  bool operator==(const Retention&) const = default;
};

struct Schedule {
  std::chrono::seconds every{0};  // Zero: no snapshots are taken.
  Retention keep;

  bool operator==(const Schedule&) const = default;
};

// How a volume is served and watched. Each is absent unless it was given.
struct VolumeOptions {
  std::optional<WriteCache> write_cache;
  std::optional<Limits> limits;
  std::optional<Schedule> snapshots;
  std::optional<double> warn_at;   // Percent of its size. Zero: never.
  std::optional<std::string> naa;  // As parse_naa() returns it.
  std::optional<std::string> serial;

  bool operator==(const VolumeOptions&) const = default;
};

struct VolumeSettings {
  std::string name;
  int line = 0;
  std::uint64_t size = 0;  // A minimum, in whole sectors. Zero: that of `from` or `image`.
  std::string from;        // "volume" or "volume@snapshot".
  std::string image;
  std::optional<bool> thick;
  std::optional<std::uint32_t> sector_size;
  std::map<std::string, std::string> labels;
  VolumeOptions options;
};

struct LunSettings {
  std::string volume;  // "volume" or "volume@snapshot".
  bool read_only = false;
  int line = 0;
};

struct TargetSettings {
  std::string name;  // In lower case.
  int line = 0;
  std::vector<std::string> allow;
  std::vector<Chap> chap;
  std::map<std::uint16_t, LunSettings> luns;
};

// Scheduled replication of some volumes to another server.
struct LinkSettings {
  std::string name;
  std::string to;       // "https://HOST:PORT"; or with "http", on loopback.
  std::string token;    // The other server's. A secret.
  std::string ca_file;  // Empty: the system's authorities.
  std::vector<std::string> volumes;
  std::string prefix;  // Before a volume's name, it gives its replica's.
  std::chrono::seconds every{0};
  std::uint64_t bandwidth = 0;  // Bytes a second. Zero: no limit.
  Retention keep;               // Of the replicas' automatic snapshots.

  bool operator==(const LinkSettings&) const = default;
};

struct Settings {
  std::string file;  // Empty for the defaults.
  PoolSettings pool;
  IscsiSettings iscsi;
  ManagementSettings management;
  std::vector<VolumeSettings> volumes;  // Each after the volume that it is cloned from.
  std::vector<TargetSettings> targets;
  std::vector<LinkSettings> replication;
};

// What other layers decide about a value.
struct Rules {
  std::function<Status(std::string_view)> volume_name;
  std::function<Status(const std::string&)> allow_entry;
};

// Reads and checks a file, and the secret files that it names. Blocks. Fails with kInvalid and one line for each
// fault: "FILE:LINE: KEY: cause and fix".
Result<Settings> load_settings(const std::string& path, const Rules& rules);
// The same for the bytes of a file at `path`.
Result<Settings> parse_settings(std::string_view bytes, const std::string& path, const Rules& rules);
// Only what a client needs to find the server, so that faults elsewhere in the file do not stand in its way.
Result<ManagementSettings> load_management(const std::string& path);

// What `coppice serve` runs without a file: a pool and a token in ./coppice-data/, and one 10 GiB LUN on loopback.
Settings default_settings();

// The one line of a file that holds a token or a secret, without its line end. Blocks.
Result<std::string> read_secret_file(const std::string& path);

// Whether one side of a CHAP exchange may have this name and secret.
Status check_chap(const std::string& user, const std::string& secret);
// Whether accounts may stand together: no user twice, and no secret used in both directions.
Status check_accounts(const std::vector<Chap>& accounts);
Status check_limits(const Limits& limits);
Status check_serial(std::string_view serial);
Status check_label(std::string_view key, std::string_view value);

}  // namespace coppice::config
