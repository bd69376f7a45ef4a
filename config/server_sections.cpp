// The sections that describe the server itself: pool, iscsi and management.
#include <fmt/format.h>

#include <algorithm>
#include <bit>

#include "config/sections.h"

namespace coppice::config {
namespace {

constexpr std::uint64_t kLeastCache = 256 * kKiB;
constexpr unsigned kMostThreads = 256;
constexpr std::size_t kMostListed = 64;  // Devices, or portals.
constexpr std::chrono::seconds kLongestLease = std::chrono::minutes(5);

void read_image_name(const Field& field, DeviceSettings& device) {
  const std::optional<std::string> typed = field.text();
  if (!typed) return;
  const std::size_t slash = typed->find('/');
  if (slash == 0 || slash == std::string::npos || slash + 1 == typed->size() || slash != typed->rfind('/') ||
      typed->find('@') != std::string::npos) {
    return field.fail("must name a Ceph pool and an image in it, as in rbd/coppice");
  }
  device.rbd->pool = typed->substr(0, slash);
  device.rbd->image = typed->substr(slash + 1);
  device.path = "rbd:" + *typed;
}

Result<std::string> parse_ceph_user(const std::string& typed) {
  constexpr std::string_view kPrefix = "client.";
  std::string user = typed.starts_with(kPrefix) ? typed.substr(kPrefix.size()) : typed;
  if (user.empty()) return Error(ErrorCode::kInvalid, "needs the name of a Ceph user, as in coppice");
  return user;
}

void read_device(const Field& field, std::vector<DeviceSettings>& devices) {
  DeviceSettings device{.line = field.line()};
  if (field.is_map()) {
    RbdSettings& rbd = device.rbd.emplace();
    field.read_keys({
        {"path", [&](const Field& value) { assign(device.path, value.path()); }},
        {"size", [&](const Field& value) { device.size = value.size(kMiB); }},
        {"rbd", [&](const Field& value) { read_image_name(value, device); }},
        {"ceph_conf", [&](const Field& value) { assign(rbd.ceph_conf, value.path()); }},
        {"ceph_user", [&](const Field& value) { assign(rbd.ceph_user, value.parsed(parse_ceph_user)); }},
    });
    if (!field.has("rbd")) device.rbd.reset();
    if (device.rbd && field.has("path")) {
      field.fail("has both path and rbd; keep one");
    } else if (device.rbd ? !field.has("ceph_conf") : field.has("ceph_conf") || field.has("ceph_user")) {
      field.fail("needs both rbd and ceph_conf to be on Ceph, as in {rbd: rbd/coppice, ceph_conf: ceph.conf}");
    } else if (!device.rbd && !field.has("path")) {
      field.fail("needs a path, as in {path: pool.img, size: 100GiB}");
    }
  } else {
    assign(device.path, field.path());
  }
  if (!device.path.empty() && std::ranges::count(devices, device.path, &DeviceSettings::path) > 0) {
    field.fail(fmt::format("{} is listed twice; keep one", device.path));
  }
  devices.push_back(device);
}

void read_devices(const Field& field, PoolSettings& pool) {
  if (field.items().size() > kMostListed)
    return field.fail(fmt::format("lists more than the limit of {}", kMostListed));
  for (const Field& item : field.items()) read_device(item, pool.devices);
  if (field.items().empty()) field.fail("is empty; list at least one, as in [{path: pool.img, size: 100GiB}]");
}

void read_block_size(const Field& field, PoolSettings& pool) {
  const std::optional<std::uint64_t> size = field.size(0);
  if (!size) return;
  if (!std::has_single_bit(*size) || *size < kKiB || *size > 64 * kKiB) {
    return field.fail(fmt::format("{} bytes is not a power of two from 1KiB to 64KiB; the usual size is 4KiB", *size));
  }
  pool.block_size = static_cast<std::uint32_t>(*size);
}

void read_journal_size(const Field& field, PoolSettings& pool) {
  const std::optional<std::string> typed = field.text();
  if (!typed) return;
  if (typed->ends_with('%')) return assign(pool.journal_percent, field.parsed(parse_percent));
  const std::optional<std::uint64_t> size = field.size(kMiB);
  if (size && *size < kMiB) return field.fail("must be at least 1MiB");
  assign(pool.journal_size, size);
}

void read_journal(const Field& field, PoolSettings& pool) {
  field.read_keys({
      {"size", [&](const Field& value) { read_journal_size(value, pool); }},
      {"mode", [&](const Field& value) { assign(pool.ordered_journal, value.choice({"writeback", "ordered"})); }},
  });
}

void read_cache(const Field& field, PoolSettings& pool) {
  assign(pool.cache, field.size(kLeastCache));
  if (pool.cache < kLeastCache) field.fail("must be at least 256KiB");
}

void read_failover(const Field& field, FailoverSettings& failover) {
  const auto read_lease = [&](const Field& value) {
    assign(failover.lease, read_period(value));
    if (failover.lease > kLongestLease) value.fail("must be at most 5m");
  };
  field.read_keys({
      {"lease", read_lease},
      {"port_group", [&](const Field& value) { assign(failover.port_group, value.number(1, UINT8_MAX)); }},
  });
}

void read_scrub(const Field& field, ScrubSettings& scrub) {
  const auto read_every = [&](const Field& value) {
    const std::optional<std::string> typed = value.text();
    if (!typed) return;
    if (to_lower(*typed) == "never") {
      scrub.every = {};
    } else {
      assign(scrub.every, read_period(value));
    }
  };
  field.read_keys({
      {"every", read_every},
      {"bandwidth", [&](const Field& value) { assign(scrub.bandwidth, read_bandwidth(value)); }},
  });
}

std::optional<Endpoint> read_endpoint(const Field& field, std::uint16_t default_port) {
  return field.parsed([&](const std::string& typed) { return parse_endpoint(typed, default_port); });
}

void read_portals(const Field& field, IscsiSettings& iscsi) {
  if (field.items().size() > kMostListed)
    return field.fail(fmt::format("lists more than the limit of {}", kMostListed));
  iscsi.portals.clear();
  for (const Field& item : field.items()) {
    const std::optional<Endpoint> portal = read_endpoint(item, kIscsiPort);
    if (!portal) continue;
    if (portal->port != 0 && std::ranges::count(iscsi.portals, *portal) > 0) item.fail("is listed twice; keep one");
    iscsi.portals.push_back(*portal);
  }
  if (field.items().empty()) field.fail("is empty; list at least one, or remove the key to serve on 127.0.0.1:3260");
}

void read_advertised(const Field& field, IscsiSettings& iscsi) {
  for (const Field& item : field.items()) {
    if (const auto address = item.parsed(parse_reachable)) iscsi.advertise.push_back(*address);
  }
}

void read_threads(const Field& field, IscsiSettings& iscsi) {
  const std::optional<std::string> typed = field.text();
  if (typed && to_lower(*typed) != "auto") assign(iscsi.threads, field.number(1, kMostThreads));
}

void read_tls(const Field& field, ManagementSettings& management) {
  TlsSettings& tls = management.tls.emplace();
  field.read_keys({
      {"cert", [&](const Field& value) { assign(tls.cert, value.path()); }},
      {"key", [&](const Field& value) { assign(tls.key, value.path()); }},
  });
  if (!field.has("cert") || !field.has("key")) field.fail("needs both files, as in {cert: cert.pem, key: key.pem}");
}

}  // namespace

Result<std::string> parse_reachable(const std::string& typed) {
  const Result<Endpoint> address = parse_endpoint(typed, kIscsiPort);
  if (address && (address->wildcard() || address->port == 0)) {
    return Error(ErrorCode::kInvalid, "must be an address and port that initiators can connect to");
  }
  if (address) return typed.find(':') == typed.rfind(':') || typed.starts_with('[') ? typed : address->to_string();
  const std::string host = to_lower(typed.substr(0, typed.find(':')));
  const bool is_name = host.find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789.-") == std::string::npos &&
                       host.find_first_not_of("0123456789.") != std::string::npos && host.size() <= 253;
  if (is_name && (host.size() == typed.size() || parse_number(typed.substr(host.size() + 1), 1, UINT16_MAX))) {
    return typed;
  }
  return address.error();
}

std::optional<double> read_threshold(const Field& field) {
  return field.parsed([](const std::string& typed) -> Result<double> {
    if (parse_flag(typed) == std::optional(false)) return 0.0;
    return parse_percent(typed);
  });
}

std::optional<std::uint64_t> read_bandwidth(const Field& field) {
  return field.parsed([](const std::string& typed) -> Result<std::uint64_t> {
    const Result<std::uint64_t> bytes = parse_bandwidth(typed);
    TRY(bytes);
    TRY(check_limits({.bandwidth = *bytes}));
    return *bytes;
  });
}

std::optional<std::chrono::seconds> read_period(const Field& field) {
  const std::optional<std::chrono::seconds> period = field.parsed(parse_duration);
  if (period && period->count() == 0) field.fail("must be at least 1s");
  return period;
}

void read_pool(const Field& field, PoolSettings& pool) {
  pool.line = field.line();
  field.read_keys({
      {"devices", [&](const Field& value) { read_devices(value, pool); }},
      {"block_size", [&](const Field& value) { read_block_size(value, pool); }},
      {"journal", [&](const Field& value) { read_journal(value, pool); }},
      {"cache", [&](const Field& value) { read_cache(value, pool); }},
      {"io", [&](const Field& value) { assign(pool.direct, value.choice({"buffered", "direct"})); }},
      {"backend", [&](const Field& value) { assign(pool.backend, value.choice({"auto", "io_uring", "threads"})); }},
      {"read_only", [&](const Field& value) { assign(pool.read_only, value.flag()); }},
      {"warn_at", [&](const Field& value) { assign(pool.warn_at, read_threshold(value)); }},
      {"failover", [&](const Field& value) { read_failover(value, pool.failover.emplace()); }},
      {"scrub", [&](const Field& value) { read_scrub(value, pool.scrub); }},
  });
  const auto on_ceph =
      std::ranges::count_if(pool.devices, [](const DeviceSettings& one) { return one.rbd.has_value(); });
  if (on_ceph != 0 && pool.devices.size() > 1) field.fail("on Ceph has one image and no other device; enlarge that");
  if (on_ceph == 0 && pool.failover) field.fail("has failover, which needs its device to be on Ceph");
  if (!field.has("devices")) field.fail("needs devices, as in devices: [{path: pool.img, size: 100GiB}]");
}

void read_iscsi(const Field& field, IscsiSettings& iscsi) {
  field.read_keys({
      {"portals", [&](const Field& value) { read_portals(value, iscsi); }},
      {"advertise", [&](const Field& value) { read_advertised(value, iscsi); }},
      {"discovery_chap", [&](const Field& value) { iscsi.discovery_chap = read_accounts(value); }},
      {"initial_r2t", [&](const Field& value) { assign(iscsi.initial_r2t, value.flag()); }},
      {"threads", [&](const Field& value) { read_threads(value, iscsi); }},
  });
}

void read_management(const Field& field, ManagementSettings& management) {
  const auto read_listen = [&](const Field& value) {
    assign(management.listen, read_endpoint(value, kManagementPort));
    if (!management.listen.loopback() && !field.has("tls")) {
      value.fail(
          "would send the token over the network in the clear; add tls: {cert: FILE, key: FILE}, or use 127.0.0.1");
    }
  };
  field.read_keys({
      {"listen", read_listen},
      {"tls", [&](const Field& value) { read_tls(value, management); }},
      {"token_file", [&](const Field& value) { assign(management.token_file, value.path()); }},
      {"read_only_token_file", [&](const Field& value) { assign(management.read_only_token_file, value.path()); }},
  });
  if (management.read_only_token_file == management.token_file) {
    field.fail("token_file and read_only_token_file are the same; give each a file of its own");
  }
}

}  // namespace coppice::config
