#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "protocol/iscsi/host.h"
#include "server/iscsi/address.h"
#include "server/iscsi/service.h"

namespace coppice::server {

// The two ends of a connection.
struct IscsiRoute {
  Endpoint peer;
  Endpoint local;
  std::uint16_t portal_group = 0;
};

class AllowList {
 public:
  // After a failure the list admits nobody: leaving the entry out could admit more than was meant.
  Status add(const std::string& entry);
  bool empty() const { return empty_; }
  bool admits(const std::string& initiator, const IpAddress& address) const;

 private:
  struct Network {
    IpAddress address;
    unsigned bits;
  };

  bool empty_ = true;
  bool any_ = false;
  bool broken_ = false;
  std::vector<std::string> names_;
  std::vector<Network> networks_;
};

// Who may reach which target, and what discovery tells them. Immutable, so any thread may ask.
class AccessPolicy {
 public:
  // `portals` as bound, in the order of their tags.
  AccessPolicy(IscsiAccess access, std::vector<Endpoint> portals, std::uint16_t first_portal_group);

  iscsi::Host::Door door(const iscsi::Identity& identity, const IscsiRoute& route) const;
  // Why an initiator that has been through authentication cannot have its session, if it cannot.
  std::optional<iscsi::Refusal> check(const iscsi::Identity& identity, const IscsiRoute& route) const;
  // Null if there is none.
  std::shared_ptr<scsi::Target> target(const std::string& name) const;
  std::vector<iscsi::Host::Listing> list(const std::string& initiator, const IscsiRoute& route) const;

 private:
  struct Target {
    bool admits(const std::string& initiator, const IpAddress& address) const;

    AllowList allow;
    std::vector<ChapAccount> chap;
    std::shared_ptr<scsi::Target> scsi;
  };

  std::vector<std::string> addresses_for(const IscsiRoute& route) const;

  std::map<std::string, Target> targets_;
  std::vector<ChapAccount> discovery_chap_;
  std::vector<std::string> advertise_;
  std::vector<Endpoint> portals_;
  std::uint16_t first_portal_group_;
};

}  // namespace coppice::server
