#include "server/iscsi/registry.h"

#include <sys/socket.h>

#include <algorithm>

#include "protocol/iscsi/text.h"

namespace coppice::server {
namespace {

using Entry = ConnectionRegistry::Entry;
using iscsi::LoginStatus;
using iscsi::Refusal;

bool has_normal_session(const Entry& entry) { return entry.tsih != 0 && !entry.identity.target.empty(); }

// Windows uses one ISID for several targets and for discovery, so all four parts count.
bool same_nexus(const Entry& session, const iscsi::Identity& identity, const IscsiRoute& route) {
  return has_normal_session(session) && session.identity.isid == identity.isid &&
         session.route.portal_group == route.portal_group && session.identity.target == identity.target &&
         session.identity.initiator == identity.initiator;
}

}  // namespace

ConnectionRegistry::ConnectionRegistry(const IscsiService::Options& options, std::vector<EventLoop*> loops,
                                       std::shared_ptr<const AccessPolicy> policy)
    : options(options), budget(options.limits.total_buffers), policy_(std::move(policy)), tsih_in_use_(UINT16_MAX + 1) {
  INVARIANT(!loops.empty() && options.limits.sessions + options.limits.logins < UINT16_MAX / 2);
  std::ranges::transform(loops, std::back_inserter(loads_), [](EventLoop* loop) { return std::pair(loop, 0UL); });
}

Entry& ConnectionRegistry::add(int socket, const IscsiRoute& route) {
  const std::scoped_lock lock(mutex_);
  evict_newcomer_above(options.limits.logins - 1);
  auto& [loop, load] = *std::ranges::min_element(loads_, {}, &decltype(loads_)::value_type::second);
  ++load;
  Entry& entry = entries_[++last_id_];
  entry.id = last_id_;
  entry.socket = socket;
  entry.loop = loop;
  entry.route = route;
  return entry;
}

Task<iscsi::Host::Admission> ConnectionRegistry::admit(Entry& entry, const iscsi::Identity& identity) {
  iscsi::Host::Admission admission;
  std::unique_lock lock(mutex_);
  admission.refusal = policy_->check(identity, entry.route);  // It may have changed since the login began.
  if (!admission.refusal) admission.refusal = check_room(entry, identity);
  if (admission.refusal) co_return admission;

  const auto replaced = [&](const Entry& other) { return same_nexus(other, identity, entry.route); };
  Ids old = evict(replaced, "the initiator logged in anew");
  const std::shared_ptr<scsi::Target> target = policy_->target(identity.target);
  entry.tsih = admission.tsih = free_tsih();
  entry.identity = identity;
  entry.target = target;
  entry.started = std::chrono::system_clock::now();
  ++logins_;
  co_await wait_until_gone(std::move(old), lock);
  lock.unlock();

  if (target) {
    admission.nexus = target->connect({.initiator_name = identity.initiator,
                                       .isid = identity.isid,
                                       .portal_group = entry.route.portal_group,
                                       .local = entry.route.peer.address.is_loopback()});
  }
  co_return admission;
}

std::optional<Refusal> ConnectionRegistry::check_room(const Entry& entry, const iscsi::Identity& identity) const {
  if (entry.evicted != nullptr) return Refusal{LoginStatus::kUnavailable, entry.evicted.load()};
  std::size_t others = 0;
  for (const auto& [id, other] : entries_) {
    if (!same_nexus(other, identity, entry.route)) {
      others += has_normal_session(other) && !other.leaving ? 1 : 0;
    } else if (other.tsih == identity.tsih && other.identity.connection_id != identity.connection_id) {
      return Refusal{LoginStatus::kTooManyConnections, "a session has only one connection"};
    }
  }
  // A session does not outlast its connection, so there is none that a new connection could take over.
  if (identity.tsih != 0) return Refusal{LoginStatus::kNoSuchSession, "the session that it wants to join is over"};
  if (!identity.target.empty() && others >= options.limits.sessions) {
    return Refusal{LoginStatus::kOutOfResources, "the limit of " + std::to_string(others) + " sessions is reached"};
  }
  return std::nullopt;
}

std::uint16_t ConnectionRegistry::free_tsih() {
  do {
    ++last_tsih_;
  } while (last_tsih_ == 0 || tsih_in_use_[last_tsih_]);
  tsih_in_use_[last_tsih_] = true;
  return last_tsih_;
}

void ConnectionRegistry::leave(Entry& entry) {
  const std::scoped_lock lock(mutex_);
  entry.leaving = true;
}

void ConnectionRegistry::remove(Entry& entry) {
  const std::scoped_lock lock(mutex_);
  --std::ranges::find(loads_, entry.loop, &decltype(loads_)::value_type::first)->second;
  tsih_in_use_[entry.tsih] = false;
  entries_.erase(entries_.find(entry.id));
  removed_.notify_all();
}

ConnectionRegistry::Ids ConnectionRegistry::evict(const std::function<bool(const Entry&)>& selected,
                                                  const char* reason) {
  Ids ids;
  for (auto& [id, entry] : entries_) {
    if (!selected(entry)) continue;
    ids.push_back(id);
    if (entry.evicted != nullptr) continue;
    entry.evicted = reason;
    shutdown(entry.socket, SHUT_RDWR);
  }
  return ids;
}

bool ConnectionRegistry::evict_newcomer() {
  const std::scoped_lock lock(mutex_);
  return evict_newcomer_above(0);
}

bool ConnectionRegistry::evict_newcomer_above(std::size_t limit) {
  if (entries_.size() <= limit) return false;
  std::map<IpAddress, Ids> by_address;
  std::size_t count = 0;
  for (const auto& [id, entry] : entries_) {
    if ((has_normal_session(entry) && !entry.leaving) || entry.evicted != nullptr) continue;
    by_address[entry.route.peer.address].push_back(id);
    ++count;
  }
  if (count <= limit) return false;
  const auto busiest = std::ranges::max_element(by_address, {}, [](const auto& pair) { return pair.second.size(); });
  const std::uint64_t oldest = busiest->second.front();
  constexpr const char* kReason = "too many connections are logging in";
  evict([&](const Entry& entry) { return entry.id == oldest; }, kReason);
  refusals.write("closed the connection of " + entries_.at(oldest).route.peer.text() + ": " + kReason);
  return true;
}

void ConnectionRegistry::evict_other_sessions(const Entry& entry) {
  const std::scoped_lock lock(mutex_);
  evict([&](const Entry& other) { return &other != &entry && other.identity.target == entry.identity.target; },
        "another initiator asked for a cold reset");
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): the coroutine must own it.
Task<> ConnectionRegistry::wait_until_gone(Ids ids, std::unique_lock<std::mutex>& lock) {
  for (const std::uint64_t id : ids) {
    while (entries_.contains(id)) co_await removed_.wait(lock);
  }
}

Task<> ConnectionRegistry::set_policy(std::shared_ptr<const AccessPolicy> policy) {
  std::unique_lock lock(mutex_);
  policy_.swap(policy);
  const auto shut_out = [this](const Entry& entry) {
    return entry.tsih != 0 && (policy_->check(entry.identity, entry.route).has_value() ||
                               policy_->target(entry.identity.target) != entry.target.lock());
  };
  Ids ids = evict(shut_out, "it no longer has access");
  co_await wait_until_gone(std::move(ids), lock);
}

Task<bool> ConnectionRegistry::drop(std::uint64_t session) {
  std::unique_lock lock(mutex_);
  const auto named = [session](const Entry& entry) { return entry.id == session && entry.tsih != 0; };
  const Ids ids = evict(named, "an administrator dropped it");
  co_await wait_until_gone(ids, lock);
  co_return !ids.empty();
}

Task<> ConnectionRegistry::drop_all() {
  std::unique_lock lock(mutex_);
  const auto all = [](const Entry& /*entry*/) { return true; };
  Ids ids = evict(all, "the server is stopping");
  co_await wait_until_gone(std::move(ids), lock);
}

std::shared_ptr<const AccessPolicy> ConnectionRegistry::policy() const {
  const std::scoped_lock lock(mutex_);
  return policy_;
}

std::vector<SessionInfo> ConnectionRegistry::sessions() const {
  const std::scoped_lock lock(mutex_);
  std::vector<SessionInfo> sessions;
  for (const auto& [id, entry] : entries_) {
    if (entry.tsih == 0 || entry.leaving) continue;
    const iscsi::Identity& identity = entry.identity;
    sessions.push_back({.id = id,
                        .initiator = identity.initiator,
                        .isid = iscsi::to_hex(to_text(bytes_of(identity.isid))),
                        .address = entry.route.peer.text(),
                        .portal = entry.route.local.text(),
                        .target = identity.target,
                        .chap_user = identity.account ? identity.account->user : "",
                        .started = entry.started});
  }
  return sessions;
}

IscsiCounters ConnectionRegistry::counters() const {
  const std::scoped_lock lock(mutex_);
  return {.connections = entries_.size(),
          .logins = logins_,
          .failed_logins = failed_logins,
          .protocol_errors = protocol_errors,
          .buffered_bytes = budget.used()};
}

}  // namespace coppice::server
