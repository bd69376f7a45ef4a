#include "server/iscsi/policy.h"

#include <algorithm>
#include <numeric>

#include "protocol/iscsi/text.h"

namespace coppice::server {

using iscsi::LoginStatus;
using iscsi::Refusal;

Status AllowList::add(const std::string& entry) {
  empty_ = false;
  const std::string name = iscsi::normal_name(entry).value_or("");
  if (name == "any") {
    any_ = true;
    return {};
  }
  if (name.size() > 4 && (name.starts_with("iqn.") || name.starts_with("eui.") || name.starts_with("naa."))) {
    names_.push_back(name);
    return {};
  }

  const std::size_t slash = entry.find('/');
  const unsigned width = entry.find(':') == std::string::npos ? 32 : 128;
  const auto address = IpAddress::parse(entry.substr(0, slash));
  const auto bits = slash == std::string::npos ? width : iscsi::parse_number(entry.substr(slash + 1));
  if (!address || !bits || *bits > width) {
    broken_ = true;
    return Error(ErrorCode::kInvalid, iscsi::quote(entry) +
                                          " is not an initiator name (iqn., eui. or naa.), an IP address, a network"
                                          " such as 192.0.2.0/24, or \"any\"");
  }
  networks_.push_back({*address, 128 - width + *bits});
  return {};
}

bool AllowList::admits(const std::string& initiator, const IpAddress& address) const {
  if (broken_ || any_) return !broken_;
  const auto contains = [&](const Network& network) {
    return network.address.is_v4() == address.is_v4() && network.address.shares_prefix(address, network.bits);
  };
  return (names_.empty() || std::ranges::count(names_, initiator) != 0) &&
         (networks_.empty() || std::ranges::any_of(networks_, contains));
}

bool AccessPolicy::Target::admits(const std::string& initiator, const IpAddress& address) const {
  return allow.empty() && chap.empty() ? address.is_loopback() : allow.admits(initiator, address);
}

AccessPolicy::AccessPolicy(IscsiAccess access, std::vector<Endpoint> portals, std::uint16_t first_portal_group)
    : discovery_chap_(std::move(access.discovery_chap)),
      advertise_(std::move(access.advertise)),
      portals_(std::move(portals)),
      first_portal_group_(first_portal_group) {
  std::vector<std::uint16_t> tags(portals_.size());
  std::iota(tags.begin(), tags.end(), first_portal_group);
  for (ServedTarget& served : access.targets) {
    served.scsi->set_portal_groups(tags);
    Target& target = targets_[served.name] = {.chap = std::move(served.chap), .scsi = std::move(served.scsi)};
    for (const std::string& entry : served.allow) {
      if (!target.allow.add(entry)) break;
    }
  }
}

iscsi::Host::Door AccessPolicy::door(const iscsi::Identity& identity, const IscsiRoute& route) const {
  if (identity.target.empty()) return {.accounts = discovery_chap_};
  const auto found = targets_.find(identity.target);
  if (found == targets_.end()) return {.refusal = Refusal{LoginStatus::kNotFound, "there is no such target"}};
  const Target& target = found->second;
  if (target.admits(identity.initiator, route.peer.address)) return {.accounts = target.chap};
  const char* reason = target.allow.empty() ? "a target with neither `allow` nor `chap` admits loopback clients only"
                                            : "the target's `allow` list does not admit it";
  return {.refusal = Refusal{LoginStatus::kForbidden, reason}};
}

std::optional<Refusal> AccessPolicy::check(const iscsi::Identity& identity, const IscsiRoute& route) const {
  const iscsi::Host::Door way = door(identity, route);
  if (way.refusal) return way.refusal;
  const auto proved = [&](const ChapAccount& account) {
    return identity.account && account.user == identity.account->user && account.secret == identity.account->secret;
  };
  if (way.accounts.empty() || std::ranges::any_of(way.accounts, proved)) return std::nullopt;
  return Refusal{LoginStatus::kAuthenticationFailed, "the CHAP accounts have changed"};
}

std::shared_ptr<scsi::Target> AccessPolicy::target(const std::string& name) const {
  const auto found = targets_.find(name);
  return found == targets_.end() ? nullptr : found->second.scsi;
}

std::vector<iscsi::Host::Listing> AccessPolicy::list(const std::string& initiator, const IscsiRoute& route) const {
  const std::vector<std::string> addresses = addresses_for(route);
  std::vector<iscsi::Host::Listing> listings;
  for (const auto& [name, target] : targets_) {
    if (target.admits(initiator, route.peer.address)) listings.push_back({name, addresses});
  }
  return listings;
}

std::vector<std::string> AccessPolicy::addresses_for(const IscsiRoute& route) const {
  std::vector<std::string> addresses;
  const auto add = [&](const std::string& text, std::size_t tag) {
    addresses.push_back(text + "," + std::to_string(tag));
  };
  // As many advertised addresses as portals stand for them in order. Otherwise all stand for the one in use.
  for (std::size_t index = 0; index < advertise_.size(); ++index) {
    add(advertise_[index], advertise_.size() == portals_.size() ? first_portal_group_ + index : route.portal_group);
  }
  if (!advertise_.empty()) return addresses;

  for (std::size_t index = 0; index < portals_.size(); ++index) {
    Endpoint portal = portals_[index];
    if (portal.address.is_wildcard()) {
      if (portal.address.is_v4() != route.local.address.is_v4()) continue;
      portal.address = route.local.address;
    }
    if (!portal.address.is_loopback() || route.peer.address.is_loopback())
      add(portal.text(), first_portal_group_ + index);
  }
  return addresses;
}

}  // namespace coppice::server
