#include "server/iscsi/service.h"

#include <sys/eventfd.h>
#include <sys/resource.h>
#include <unistd.h>

#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/ip/v6_only.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>
#include <cerrno>

#include "protocol/iscsi/text.h"
#include "server/iscsi/connection.h"
#include "server/iscsi/policy.h"
#include "server/iscsi/registry.h"

namespace coppice::server {
namespace asio = boost::asio;
namespace {

using asio::ip::tcp;

constexpr int kAcceptsPerTurn = 16;
constexpr std::chrono::milliseconds kPauseWhenShort{20};

Endpoint local_end(int socket) {
  sockaddr_storage address{};
  socklen_t size = sizeof address;
  getsockname(socket, reinterpret_cast<sockaddr*>(&address), &size);
  return Endpoint::of(address);
}

Result<tcp::endpoint> parse_portal(const std::string& portal) {
  const std::size_t colon = portal.rfind(':');
  std::string host = portal.substr(0, colon);
  const bool bracketed = host.starts_with('[') && host.ends_with(']');
  if (bracketed) host = host.substr(1, host.size() - 2);
  boost::system::error_code error;
  const asio::ip::address address = asio::ip::make_address(host, error);
  const auto port = iscsi::parse_number(portal.substr(colon + 1));
  if (error || address.is_v6() != bracketed || !port || *port > UINT16_MAX) {
    return Error(ErrorCode::kInvalid,
                 "the portal " + iscsi::quote(portal) + " is not like 127.0.0.1:3260 or [::1]:3260");
  }
  return tcp::endpoint(address, static_cast<std::uint16_t>(*port));
}

// One portal. Once started it belongs to its loop, and lives until it is closed.
class Listener : public std::enable_shared_from_this<Listener> {
 public:
  Listener(EventLoop& loop, std::uint16_t portal_group)
      : acceptor_(loop.context()), timer_(loop.context()), portal_group_(portal_group) {}
  Listener(const Listener&) = delete;
  Listener& operator=(const Listener&) = delete;
  ~Listener() { close(); }

  Result<Endpoint> bind(const std::string& portal) {
    const Result<tcp::endpoint> endpoint = parse_portal(portal);
    TRY(endpoint);
    try {
      acceptor_.open(endpoint->protocol());
      fcntl(acceptor_.native_handle(), F_SETFD, FD_CLOEXEC);
      acceptor_.set_option(tcp::acceptor::reuse_address(true));
      if (endpoint->address().is_v6()) acceptor_.set_option(asio::ip::v6_only(true));
      acceptor_.bind(*endpoint);
      acceptor_.listen();
      acceptor_.non_blocking(true);
    } catch (const boost::system::system_error& failure) {
      Error error = system_error("cannot listen on " + portal, failure.code().value());
      if (failure.code() == asio::error::address_in_use) {
        error = Error(ErrorCode::kBusy, error.message + ". Stop what is listening there, or change iscsi.portals");
      }
      return error;
    }
    return local_end(acceptor_.native_handle());
  }

  void start(std::shared_ptr<ConnectionRegistry> registry) {
    registry_ = std::move(registry);
    wait();
  }

  void close() {
    boost::system::error_code ignored;
    acceptor_.close(ignored);
    timer_.cancel();
    if (spare_ >= 0) ::close(std::exchange(spare_, -1));
    registry_.reset();
  }

 private:
  void wait() {
    if (!acceptor_.is_open()) return;
    if (spare_ < 0) spare_ = eventfd(0, EFD_CLOEXEC);
    acceptor_.async_wait(tcp::acceptor::wait_read, [self = shared_from_this()](auto /*error*/) { self->accept(); });
  }

  void accept() {
    for (int count = 0; count < kAcceptsPerTurn && acceptor_.is_open(); ++count) {
      sockaddr_storage peer{};
      socklen_t size = sizeof peer;
      const int socket =
          accept4(acceptor_.native_handle(), reinterpret_cast<sockaddr*>(&peer), &size, SOCK_NONBLOCK | SOCK_CLOEXEC);
      if (socket < 0) {
        // The kernel reports a lack of descriptors even if nobody is waiting. Only at first is somebody sure to be.
        if (count == 0 && errno != EAGAIN && errno != ECONNABORTED && errno != EINTR) return cope(errno);
        break;
      }
      serve_iscsi_connection(registry_, socket, {Endpoint::of(peer), local_end(socket), portal_group_});
    }
    wait();
  }

  // Without descriptors, a connection that has not logged in makes way. If there is none, the spare descriptor lets
  // us turn the caller away instead of leaving it to wait.
  void cope(int number) {
    registry_->refusals.write(system_error("cannot accept a connection", number).message);
    if ((number == EMFILE || number == ENFILE) && !registry_->evict_newcomer() && spare_ >= 0) {
      ::close(std::exchange(spare_, -1));
      if (const int socket = accept4(acceptor_.native_handle(), nullptr, nullptr, SOCK_CLOEXEC); socket >= 0) {
        ::close(socket);
        return wait();
      }
    }
    timer_.expires_after(kPauseWhenShort);
    timer_.async_wait([self = shared_from_this()](auto /*error*/) { self->wait(); });
  }

  tcp::acceptor acceptor_;
  asio::steady_timer timer_;
  std::uint16_t portal_group_;
  int spare_ = -1;
  std::shared_ptr<ConnectionRegistry> registry_;
};

class Service final : public IscsiService {
 public:
  Service(EventLoop& loop, std::vector<Endpoint> portals, std::vector<std::shared_ptr<Listener>> listeners,
          std::shared_ptr<ConnectionRegistry> registry)
      : loop_(loop), portals_(std::move(portals)), listeners_(std::move(listeners)), registry_(std::move(registry)) {
    for (const auto& listener : listeners_) listener->start(registry_);
  }

  ~Service() override {
    for (const auto& listener : listeners_) asio::post(loop_.context(), [listener] { listener->close(); });
  }

  std::vector<std::string> portals() const override {
    std::vector<std::string> texts;
    std::ranges::transform(portals_, std::back_inserter(texts), &Endpoint::text);
    return texts;
  }

  Task<> set_access(IscsiAccess access) override {
    return registry_->set_policy(
        std::make_shared<AccessPolicy>(std::move(access), portals_, registry_->options.first_portal_group));
  }

  std::vector<SessionInfo> sessions() const override { return registry_->sessions(); }
  IscsiCounters counters() const override { return registry_->counters(); }
  Task<bool> drop(std::uint64_t session) override { return registry_->drop(session); }

  Task<> stop() override {
    const auto close_listeners = [this]() -> Task<> {
      for (const auto& listener : std::exchange(listeners_, {})) listener->close();
      co_return;
    };
    co_await call_on(loop_, close_listeners);
    co_await registry_->drop_all();
    co_await set_access({});  // Lets go of the targets.
  }

 private:
  EventLoop& loop_;
  std::vector<Endpoint> portals_;
  std::vector<std::shared_ptr<Listener>> listeners_;
  std::shared_ptr<ConnectionRegistry> registry_;
};

void raise_descriptor_limit() {
  rlimit limit{};
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return;
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
}

}  // namespace

Result<std::unique_ptr<IscsiService>> IscsiService::start(const Options& options, std::vector<EventLoop*> loops,
                                                          IscsiAccess access) {
  INVARIANT(!loops.empty());
  raise_descriptor_limit();
  // A loop opens its own descriptors on first use, which must not be when they have run out.
  for (EventLoop* loop : loops) const asio::steady_timer first_use(loop->context());

  EventLoop& home = *loops.front();
  std::vector<std::shared_ptr<Listener>> listeners;
  std::vector<Endpoint> bound;
  for (const std::string& portal : options.portals) {
    listeners.push_back(
        std::make_shared<Listener>(home, static_cast<std::uint16_t>(options.first_portal_group + listeners.size())));
    const Result<Endpoint> endpoint = listeners.back()->bind(portal);
    TRY(endpoint);
    bound.push_back(*endpoint);
  }
  auto registry = std::make_shared<ConnectionRegistry>(
      options, std::move(loops), std::make_shared<AccessPolicy>(std::move(access), bound, options.first_portal_group));
  return std::make_unique<Service>(home, std::move(bound), std::move(listeners), std::move(registry));
}

Status IscsiService::check_allow_entry(const std::string& entry) { return AllowList().add(entry); }

}  // namespace coppice::server
