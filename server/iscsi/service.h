#pragma once

#include <chrono>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/event_loop.h"
#include "base/result.h"
#include "protocol/iscsi/chap.h"
#include "protocol/scsi/target.h"

namespace coppice::server {

using ChapAccount = iscsi::ChapAccount;

// With both names and networks, an initiator must match one of each. With neither `allow` nor `chap`, only loopback
// clients are admitted.
struct ServedTarget {
  std::string name;                // In lower case.
  std::vector<std::string> allow;  // Initiator names, addresses, networks or "any".
  std::vector<ChapAccount> chap;
  std::shared_ptr<scsi::Target> scsi;
};

struct IscsiAccess {
  std::vector<ServedTarget> targets;
  std::vector<ChapAccount> discovery_chap;
  std::vector<std::string> advertise;  // Told to initiators in place of the portals.
};

struct SessionInfo {
  std::uint64_t id = 0;
  std::string initiator;
  std::string isid;
  std::string address;
  std::string portal;
  std::string target;  // Empty for discovery.
  std::string chap_user;
  std::chrono::system_clock::time_point started;
};

struct IscsiCounters {
  std::uint64_t connections = 0;  // Open now; the others count up from the start.
  std::uint64_t logins = 0;
  std::uint64_t failed_logins = 0;
  std::uint64_t protocol_errors = 0;
  std::uint64_t buffered_bytes = 0;  // Charged to IscsiLimits::total_buffers now.
};

struct IscsiLimits {
  std::size_t sessions = 4096;
  // Connections that are logging in or discovering. One more displaces the oldest from the address that has the most.
  std::size_t logins = 1024;
  std::chrono::milliseconds login_time = std::chrono::seconds(15);
  std::chrono::milliseconds discovery_time = std::chrono::seconds(60);
  // How long an initiator may go without reading its answers, or without sending data that it owes.
  std::chrono::milliseconds stall_time = std::chrono::seconds(60);
  // How long a peer may leave TCP's keepalive probes unanswered.
  std::chrono::seconds silence_time{90};
  std::size_t session_buffers = 16 * kMiB;  // For one session's running bulk commands.
  std::size_t total_buffers = 512 * kMiB;
};

// Listens on the portals and runs each connection on one of the loops. Call it on the executor that started it.
class IscsiService {
 public:
  struct Options {
    std::vector<std::string> portals;  // "ADDRESS:PORT", IPv6 in brackets. Port 0 takes any free one.
    bool initial_r2t = false;          // Refuse unsolicited Data-Out.
    IscsiLimits limits;
    std::uint16_t first_portal_group = 1;  // The first portal's tag.
  };

  // The loops must run until stop() is done. Each portal is a portal group, tagged by its place in the list;
  // the service tells the scsi::Targets. Raises the process's soft limit on descriptors to the hard one.
  static Result<std::unique_ptr<IscsiService>> start(const Options& options, std::vector<EventLoop*> loops,
                                                     IscsiAccess access);
  // Whether `entry` may stand in an allow list.
  static Status check_allow_entry(const std::string& entry);
  virtual ~IscsiService() = default;

  // As bound.
  virtual std::vector<std::string> portals() const = 0;
  // Ends the sessions that could no longer log in as they did, and waits for them. The others notice nothing.
  virtual Task<> set_access(IscsiAccess access) = 0;
  virtual std::vector<SessionInfo> sessions() const = 0;
  virtual IscsiCounters counters() const = 0;
  // False if there is no such session.
  virtual Task<bool> drop(std::uint64_t session) = 0;
  // Closes every listener and connection, and waits until no command is running.
  virtual Task<> stop() = 0;
};

}  // namespace coppice::server
