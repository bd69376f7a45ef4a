#include <fmt/format.h>

#include <algorithm>
#include <set>

#include "config/sections.h"
#include "config/text.h"

namespace coppice::config {
namespace {

constexpr std::size_t kLongestLinkName = 64;  // The names of its snapshots add a date.

// What was typed is never repeated, since a URL may hold a password.
Result<std::string> parse_server(const std::string& typed) {
  const std::size_t mark = typed.find("://");
  const std::string scheme = to_lower(typed.substr(0, mark));
  std::string place = mark == std::string::npos ? "" : typed.substr(mark + 3);
  if (place.ends_with('/')) place.pop_back();
  const Result<std::string> checked = parse_reachable(place);
  if (!checked || (scheme != "https" && scheme != "http")) {
    return Error(ErrorCode::kInvalid, "must be the other server's management port, as in https://backup:8260");
  }
  const Result<Endpoint> address = parse_endpoint(place, kManagementPort);
  if (scheme == "http" && !(address && address->loopback())) {
    return Error(ErrorCode::kInvalid, "would send the token and the data over the network in the clear; use https://");
  }
  return scheme + "://" + *checked;
}

void read_authorities(const Field& field, LinkSettings& link) {
  const std::optional<std::string> path = field.path();
  if (!path) return;
  const Result<std::string> contents = read_file(*path, 16 * kMiB);
  if (!contents) return field.fail(contents.error().message);
  if (contents->find("CERTIFICATE-----") == std::string::npos) return field.fail("holds no certificate in PEM");
  link.ca_file = *path;
}

void read_link_volumes(const Field& field, const Rules& rules, LinkSettings& link) {
  std::set<std::string> seen;
  for (const Field& item : field.items()) {
    const std::optional<std::string> name = item.text();
    if (!name || !item.check(rules.volume_name(*name))) continue;
    if (!seen.insert(*name).second) item.fail("is listed twice; keep one");
    link.volumes.push_back(*name);
  }
  if (field.items().empty()) field.fail("is empty; list at least one, or remove the link");
}

LinkSettings read_link(const Field& field, const Rules& rules) {
  LinkSettings link{.name = field.key()};
  if (field.check(rules.volume_name(link.name)) && link.name.size() > kLongestLinkName) {
    field.fail("a link's name has at most 64 characters");
  }
  field.read_keys({
      {"to", [&](const Field& value) { assign(link.to, value.parsed(parse_server)); }},
      {"token_file", [&](const Field& value) { assign(link.token, read_secret(value)); }},
      {"ca_file", [&](const Field& value) { read_authorities(value, link); }},
      {"volumes", [&](const Field& value) { read_link_volumes(value, rules, link); }},
      {"prefix", [&](const Field& value) { assign(link.prefix, value.text()); }},
      {"every", [&](const Field& value) { assign(link.every, read_period(value)); }},
      {"bandwidth", [&](const Field& value) { assign(link.bandwidth, read_bandwidth(value)); }},
      {"keep", [&](const Field& value) { link.keep = read_retention(value); }},
  });
  if (!field.has("to") || !field.has("token_file") || !field.has("volumes") || !field.has("every")) {
    field.fail("needs at least {to: https://backup:8260, token_file: backup.token, volumes: [db], every: 15m}");
  }
  for (const std::string& volume : link.volumes) {
    const Status fits = rules.volume_name(link.prefix + volume);
    if (!fits)
      field.fail(fmt::format("the prefix gives the replica of {} a bad name: {}", volume, fits.error().message));
  }
  return link;
}

}  // namespace

std::vector<LinkSettings> read_replication(const Field& field, const Rules& rules) {
  std::vector<LinkSettings> links;
  std::set<std::pair<std::string, std::string>> replicas;
  for (const Field& entry : field.entries()) {
    const LinkSettings& link = links.emplace_back(read_link(entry, rules));
    for (const std::string& volume : std::set(link.volumes.begin(), link.volumes.end())) {
      if (link.to.empty() || replicas.emplace(link.to, link.prefix + volume).second) continue;
      entry.fail(fmt::format("another link fills {} on that server; give this one a prefix", link.prefix + volume));
    }
  }
  return links;
}

}  // namespace coppice::config
