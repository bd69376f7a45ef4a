// A configuration file. It is refused in printable lines that point into it, or gives settings that keep their rules.
//
// Links: coppice_config
#include <algorithm>
#include <bit>
#include <filesystem>
#include <fstream>
#include <set>
#include <sstream>

#include "config/settings.h"
#include "config/text.h"
#include "tests/fuzz/target.h"

namespace coppice::fuzz {
namespace {

using namespace config;

constexpr const char* kFileSecret = "Zq7-in-a-file";
constexpr const char* kEverything = R"(pool:
  devices:
    - {path: pool.img, size: 100GiB}
    - disks/../second.img
  block_size: 4KiB
  journal: {size: 1%, mode: ordered}
  cache: 1.5 GiB
  io: direct
  backend: threads
  read_only: no
  warn_at: 80%
iscsi:
  portals: ["127.0.0.1:3260", "[::1]:3260"]
  advertise: [storage.example.com:3260, 192.0.2.7]
  discovery_chap: {user: scout, secret_file: secret}
  initial_r2t: true
  threads: auto
management:
  listen: 0.0.0.0:8260
  tls: {cert: cert.pem, key: key.pem}
  token_file: token
  read_only_token_file: viewer
volumes:
  golden: {image: debian.raw}
  vm1: &vm {from: golden, size: 40G}
  vm2: {<<: *vm, from: vm1@monday}
  db:
    size: 50GB
    thick: true
    sector_size: 4096
    write_cache: auto
    naa: naa.6001405000000001000000000000abcd
    serial: "db 1"
    warn_at: off
    labels: {owner: billing, null: ~}
    limits: {iops: 5000, bandwidth: 200MiB/s}
    snapshots: {every: 1h30m, keep: {last: 24, hourly: 1, daily: 7, weekly: 4, monthly: 2}}
targets:
  iqn.2026-12.com.example:vms:
    allow: [iqn.1998-01.com.vmware:esx1, 192.0.2.0/24]
    chap:
      - {user: esx, secret: twelve-to-16, mutual: {user: us, secret: 'another secret'}}
    luns:
      0: vm1
      1: {volume: db, read_only: true}
  eui.0123456789abcdef: {allow: [any]}
)";

// Beside it lies the secret file that the seeds name.
const std::string& config_path() {
  static const std::string path = [] {
    std::ofstream(std::filesystem::temp_directory_path() / "secret") << kFileSecret << '\n';
    return std::filesystem::temp_directory_path() / "coppice.yaml";
  }();
  return path;
}

Result<Settings> parse(std::string_view bytes) {
  const auto plain = [](std::string_view name) -> Status {
    if (name.empty() || name.find('@') != std::string_view::npos) return Error(ErrorCode::kInvalid, "a bad name");
    return {};
  };
  return parse_settings(bytes, config_path(), {plain, plain});
}

void check_refusal(const Error& error, std::string_view input) {
  EXPECT_EQ(error.code, ErrorCode::kInvalid);
  EXPECT_TRUE(error.message.find(kFileSecret) == std::string::npos || input.find("Zq7") != std::string::npos);
  const auto most_lines = std::ranges::count(decode_text(input), '\n') + 2;
  std::istringstream lines(error.message);
  int count = 0;
  for (std::string line; std::getline(lines, line); ++count) {
    ASSERT_TRUE(line.starts_with(config_path() + ":")) << line;
    EXPECT_LE(std::strtol(line.c_str() + config_path().size() + 1, nullptr, 10), most_lines) << line;
    EXPECT_TRUE(is_utf8(line) && !has_control_character(line)) << line;
  }
  EXPECT_TRUE(count >= 1 && count <= 101) << count;
}

void check_path(const std::string& path) {
  EXPECT_TRUE(path.starts_with('/') && path.find('\0') == std::string::npos) << path;
}

void check_server(const Settings& settings) {
  EXPECT_FALSE(settings.pool.devices.empty());
  EXPECT_TRUE(std::has_single_bit(settings.pool.block_size.value_or(4096)));
  EXPECT_TRUE(settings.pool.warn_at >= 0 && settings.pool.warn_at <= 100);
  EXPECT_FALSE(settings.iscsi.portals.empty());
  for (const Endpoint& portal : settings.iscsi.portals) {
    const Result<Endpoint> again = parse_endpoint(portal.to_string(), 1);
    EXPECT_TRUE(again && *again == portal) << portal.to_string();
  }
  EXPECT_TRUE(check_accounts(settings.iscsi.discovery_chap));
  EXPECT_TRUE(settings.management.listen.loopback() || settings.management.tls);
  check_path(settings.management.token_file);
  EXPECT_NE(settings.management.token_file, settings.management.read_only_token_file);
}

void check_volumes(const std::vector<VolumeSettings>& volumes) {
  std::set<std::string> later;
  for (const VolumeSettings& volume : volumes) EXPECT_TRUE(later.insert(volume.name).second) << volume.name;
  for (const VolumeSettings& volume : volumes) {
    EXPECT_FALSE(later.contains(volume.from.substr(0, volume.from.find('@')))) << volume.name << " precedes its source";
    later.erase(volume.name);
    EXPECT_TRUE(volume.size > 0 || !volume.from.empty() || !volume.image.empty());
    EXPECT_EQ(volume.size % volume.sector_size.value_or(512), 0U);
    if (!volume.image.empty()) check_path(volume.image);
    for (const auto& [key, value] : volume.labels) EXPECT_TRUE(check_label(key, value));
    EXPECT_TRUE(check_limits(volume.options.limits.value_or(Limits())));
    if (const auto every = volume.options.snapshots.value_or(Schedule()).every; every.count() != 0) {
      const Result<std::chrono::seconds> again = parse_duration(format_duration(every));
      EXPECT_TRUE(again && *again == every) << format_duration(every);
    }
  }
}

void check_targets(const std::vector<TargetSettings>& targets) {
  std::set<std::string> names;
  for (const TargetSettings& target : targets) {
    const Result<std::string> name = parse_iscsi_name(target.name);
    EXPECT_TRUE(name && *name == target.name && names.insert(*name).second) << target.name;
    EXPECT_TRUE(check_accounts(target.chap));
    for (const auto& [number, lun] : target.luns) EXPECT_TRUE(number <= kMaxLun && !lun.volume.empty());
  }
}

}  // namespace

std::vector<std::string> seeds() {
  EXPECT_TRUE(parse(kEverything)) << parse(kEverything).error().message;
  std::string utf16 = "\xff\xfe";
  for (const char letter : std::string_view("pool:\r\n  devices: [a]\r\n")) utf16 += {letter, '\0'};
  return {kEverything, utf16, R"({"pool": {"devices": [{"path": "p\u00e9", "size": 1048576}]}})",
          "%YAML 1.2\n---\npool: !!map\n  ? devices\n  : - >-\n      a\n      b\n...\n",
          "a: &a [x, x]\nb: &b [*a, *a]\nc: {<<: [*b, {k: |\n  v}]}\n\t```\n"};
}

void check(std::string_view input) {
  const Result<Settings> settings = parse(input);
  if (!settings) return check_refusal(settings.error(), input);
  check_server(*settings);
  check_volumes(settings->volumes);
  check_targets(settings->targets);
}

}  // namespace coppice::fuzz
