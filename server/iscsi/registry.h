#pragma once

#include <atomic>
#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "base/sync.h"
#include "protocol/iscsi/budget.h"
#include "server/iscsi/peer_log.h"
#include "server/iscsi/policy.h"
#include "server/iscsi/service.h"

namespace coppice::server {

// Every open connection, and what the connections of all loops share. Thread-safe.
class ConnectionRegistry {
 public:
  struct Entry {
    // Fixed from the start.
    std::uint64_t id = 0;
    int socket = -1;  // Open for as long as the entry is in the registry.
    EventLoop* loop = nullptr;
    IscsiRoute route;
    // Why another thread has shut the socket down. The connection must act on nothing more that it reads.
    std::atomic<const char*> evicted = nullptr;

    // Guarded by the registry. A session has a TSIH.
    std::uint16_t tsih = 0;
    bool leaving = false;
    iscsi::Identity identity;
    std::weak_ptr<scsi::Target> target;
    std::chrono::system_clock::time_point started;
  };

  ConnectionRegistry(const IscsiService::Options& options, std::vector<EventLoop*> loops,
                     std::shared_ptr<const AccessPolicy> policy);

  // Gives a new connection to the loop that has the fewest. The entry lives until remove().
  Entry& add(int socket, const IscsiRoute& route);
  // Turns a connection into a session, once those that it replaces are gone.
  Task<iscsi::Host::Admission> admit(Entry& entry, const iscsi::Identity& identity);
  // Its session is over, although the connection may still have output.
  void leave(Entry& entry);
  void remove(Entry& entry);

  // Ends one connection that has no normal session, from the address with the most of them. False if there is none.
  bool evict_newcomer();
  void evict_other_sessions(const Entry& entry);
  // These wait until the connections that they end are gone.
  Task<> set_policy(std::shared_ptr<const AccessPolicy> policy);
  Task<bool> drop(std::uint64_t session);
  Task<> drop_all();

  std::shared_ptr<const AccessPolicy> policy() const;
  std::vector<SessionInfo> sessions() const;
  IscsiCounters counters() const;

  const IscsiService::Options options;
  iscsi::Budget budget;
  PeerLog events{PeerLog::Level::kInfo, 300};
  PeerLog trouble{PeerLog::Level::kWarning, 30};
  PeerLog refusals{PeerLog::Level::kWarning, 30};  // Apart, so that strangers cannot drown out the sessions' trouble.
  std::atomic<std::uint64_t> failed_logins = 0;
  std::atomic<std::uint64_t> protocol_errors = 0;

 private:
  using Ids = std::vector<std::uint64_t>;

  // These need the mutex.
  Ids evict(const std::function<bool(const Entry&)>& selected, const char* reason);
  bool evict_newcomer_above(std::size_t limit);
  std::optional<iscsi::Refusal> check_room(const Entry& entry, const iscsi::Identity& identity) const;
  std::uint16_t free_tsih();
  Task<> wait_until_gone(Ids ids, std::unique_lock<std::mutex>& lock);

  mutable std::mutex mutex_;
  Condition removed_;
  std::shared_ptr<const AccessPolicy> policy_;
  std::map<std::uint64_t, Entry> entries_;
  std::vector<std::pair<EventLoop*, std::size_t>> loads_;
  std::vector<bool> tsih_in_use_;
  std::uint16_t last_tsih_ = 0;
  std::uint64_t last_id_ = 0;
  std::uint64_t logins_ = 0;
};

}  // namespace coppice::server
