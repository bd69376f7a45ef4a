#include "server/iscsi/connection.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <boost/asio/io_context.hpp>
#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>
#include <cerrno>

#include "protocol/iscsi/session.h"
#include "server/iscsi/lookout.h"

namespace coppice::server {
namespace asio = boost::asio;
namespace {

using Descriptor = asio::posix::stream_descriptor;

// A data segment this long is worth a system call of its own, to receive it in place.
constexpr std::size_t kLargeSegment = 32 * kKiB;
constexpr std::size_t kPeekAfterLarge = 512;
// How much one connection moves before the loop's other work has a turn.
constexpr std::size_t kBytesPerTurn = kMiB;
constexpr int kChecksPerStall = 4;

// Where one loop's connections receive. None keeps anything in it, so idle sessions hold no buffer.
struct Scratch {
  Buffer buffer{256 * kKiB};
};

// Awaits the `async_wait` of a descriptor or a timer, whether it completes or is cancelled.
template <class Object, auto... kArguments>
struct Ready : std::suspend_always {
  explicit Ready(Object& what) : object(&what) {}
  void await_suspend(std::coroutine_handle<> handle) const {
    object->async_wait(kArguments..., [handle](boost::system::error_code /*error*/) { handle.resume(); });
  }
  Object* object;
};
using Readable = Ready<Descriptor, Descriptor::wait_read>;
using Writable = Ready<Descriptor, Descriptor::wait_write>;
using Expiry = Ready<asio::steady_timer>;

// Counts the checks in a row at which something was awaited and had not moved.
class Stall {
 public:
  bool lasts(bool awaited, std::uint64_t progress) {
    checks_ = awaited ? (progress == progress_ ? checks_ + 1 : 1) : 0;
    progress_ = progress;
    return checks_ > kChecksPerStall;
  }
  bool suspected() const { return checks_ > 0; }

 private:
  int checks_ = 0;
  std::uint64_t progress_ = 0;
};

// Dead peers are left to TCP's keepalive: boot firmware does not answer iSCSI pings.
void tune(int socket, std::chrono::seconds silence) {
  const auto set = [socket](int level, int name, int value) { setsockopt(socket, level, name, &value, sizeof value); };
  const auto seconds = static_cast<int>(silence.count());
  set(IPPROTO_TCP, TCP_NODELAY, 1);
  set(SOL_SOCKET, SO_KEEPALIVE, 1);
  set(IPPROTO_TCP, TCP_KEEPIDLE, std::max(1, seconds / 3));
  set(IPPROTO_TCP, TCP_KEEPINTVL, std::max(1, seconds / 9));
  set(IPPROTO_TCP, TCP_KEEPCNT, std::clamp(seconds - 1, 1, 6));
  set(IPPROTO_TCP, TCP_USER_TIMEOUT, seconds * 1000);
}

// Moves bytes between a socket and a Session. Asio only says when the socket is ready: no buffer is lent to an
// operation in flight, so a command can be aborted at any time, and a send is not limited to Asio's 64 parts.
class Connection final : iscsi::Host {
 public:
  Connection(ConnectionRegistry& registry, ConnectionRegistry::Entry& entry, Descriptor& socket)
      : registry_(registry),
        limits_(registry.options.limits),
        entry_(entry),
        socket_(socket),
        timer_(entry.loop->context()),
        session_(*this, registry.budget,
                 {entry.route.portal_group, registry.options.initial_r2t, limits_.session_buffers}) {}

  Task<> run() {
    const Task<> sending = send_all();
    const Task<> watching = watch();
    co_await receive_all();
    co_await sending;
    co_await watching;
    co_await session_.close();
  }

 private:
  Door knock(const iscsi::Identity& identity) override { return registry_.policy()->door(identity, entry_.route); }

  Task<Admission> admit(const iscsi::Identity& identity) override {
    Admission admission = co_await registry_.admit(entry_, identity);
    logged_in_ = !admission.refusal;
    if (admission.nexus) registry_.events.write(who() + " logged in");
    co_return admission;
  }

  std::vector<Listing> list_targets(const iscsi::Identity& identity) override {
    return registry_.policy()->list(identity.initiator, entry_.route);
  }

  void end_other_sessions() override { registry_.evict_other_sessions(entry_); }

  // The sender runs after whatever else is ready, so the answers of one burst leave together.
  void output_ready() override {
    if (!receiving_) has_output_.notify();
  }

  void rejected(const std::string& reason) override {
    ++registry_.protocol_errors;
    registry_.trouble.write("rejected a PDU of " + who() + ": " + reason);
  }

  void ended(Ending ending, const std::string& reason) override {
    ended_ = true;
    has_output_.notify();
    if (ending == Ending::kLoginFailed) {
      ++registry_.failed_logins;
      registry_.refusals.write("refused " + who() + ": " + reason);
    } else {
      if (ending == Ending::kProtocolError) ++registry_.protocol_errors;
      log_end(ending != Ending::kOrderly, reason);
    }
    registry_.leave(entry_);
  }

  std::string who() const {
    const iscsi::Identity& identity = session_.identity();
    std::string text = entry_.route.peer.text();
    if (!identity.initiator.empty()) text = iscsi::quote(identity.initiator) + " at " + text;
    if (!identity.target.empty()) text += " for " + iscsi::quote(identity.target);
    return text;
  }

  bool normal_session() const { return logged_in_ && !session_.identity().target.empty(); }

  void log_end(bool fault, const std::string& reason) {
    if (!fault && !normal_session()) return;
    PeerLog& log = !fault ? registry_.events : normal_session() ? registry_.trouble : registry_.refusals;
    log.write("closed the connection of " + who() + ": " + reason);
  }

  void close(bool fault, const std::string& reason) {
    if (std::exchange(closed_, true)) return;
    const char* evicted = entry_.evicted;
    if (!ended_) log_end(fault && evicted == nullptr, evicted != nullptr ? evicted : reason);
    shutdown(entry_.socket, SHUT_RDWR);
    socket_.cancel();
    timer_.cancel();
    has_output_.notify();
    activity_.notify();
  }

  void close_after_error(int number) { close(number == ETIMEDOUT, system_error("it is lost", number).message); }

  Task<> receive_all() {
    const Bytes scratch = entry_.loop->local<Scratch>().buffer.bytes();
    for (Lookout lookout; !closed_;) {
      const std::uint64_t received = received_, sent = sent_;
      receiving_ = true;
      const bool more = receive_some(scratch);
      answer_at_once();
      activity_.notify();
      const Instant now = entry_.loop->now();
      if (received_ > received) lookout.received(received_ - received < 2 * sizeof(iscsi::Header) && sent_ > sent, now);
      if (more || lookout.polls(now)) {
        co_await yield();
      } else if (!closed_) {
        co_await Readable(socket_);
      }
    }
  }

  // What a receive has answered already need not wait for the sender's turn.
  void answer_at_once() {
    std::span<const iovec> parts = session_.output();
    if (!closed_ && !blocked_ && !parts.empty() && send_some(parts)) parts = session_.output();
    receiving_ = false;
    if (!parts.empty()) has_output_.notify();
  }

  // Returns whether it stopped before the socket ran dry.
  bool receive_some(Bytes scratch) {
    iscsi::PduReader& input = session_.input();
    for (const std::uint64_t enough = received_ + kBytesPerTurn; received_ < enough;) {
      // After a large segment another is likely: take little more than its header, to learn where its data belongs.
      const Bytes space = input.space();
      const bool large = input.latest_segment() >= kLargeSegment && (!space.empty() || small_reads_ < 2);
      const Bytes spill = large ? scratch.first(kPeekAfterLarge) : scratch;
      std::array<iovec, 2> parts{{{space.data(), space.size()}, {spill.data(), spill.size()}}};
      const std::span<iovec> used = std::span(parts).last(space.empty() ? 1 : 2);
      msghdr message{.msg_iov = used.data(), .msg_iovlen = used.size()};
      const ssize_t result = recvmsg(entry_.socket, &message, 0);
      if (result < 0 && (errno == EAGAIN || errno == EINTR)) return false;
      if (result < 0) close_after_error(errno);
      if (result == 0 || entry_.evicted != nullptr) close(false, "it hung up");
      if (closed_) return false;

      const auto size = static_cast<std::size_t>(result);
      const std::size_t in_place = std::min(size, space.size());
      received_ += size;
      small_reads_ = space.empty() ? std::min(small_reads_ + 1, 2) : 0;
      input.filled(in_place);
      input.feed(spill.first(size - in_place));
      if (size < space.size() + spill.size()) return false;
    }
    return true;
  }

  Task<> send_all() {
    for (std::uint64_t turn_ends = kBytesPerTurn; !closed_;) {
      const std::span<const iovec> parts = session_.output();
      if (parts.empty() && ended_) {
        close(false, {});
      } else if (parts.empty()) {
        co_await has_output_.wait();
        turn_ends = sent_ + kBytesPerTurn;
      } else if (sent_ >= turn_ends) {
        co_await yield();
        turn_ends = sent_ + kBytesPerTurn;
      } else if (!send_some(parts)) {
        blocked_ = true;
        activity_.notify();
        co_await Writable(socket_);
        blocked_ = false;
      }
    }
  }

  // False if the socket is full.
  bool send_some(std::span<const iovec> parts) {
    const msghdr message{.msg_iov = const_cast<iovec*>(parts.data()), .msg_iovlen = parts.size()};
    const ssize_t result = sendmsg(entry_.socket, &message, MSG_NOSIGNAL);
    if (result < 0 && (errno == EAGAIN || errno == EINTR)) return false;
    if (result < 0) {
      close_after_error(errno);
    } else {
      sent_ += result;
      session_.sent(result);
      activity_.notify();
    }
    return true;
  }

  Task<> sleep(std::chrono::milliseconds time) {
    if (closed_) co_return;
    timer_.expires_after(time);
    co_await Expiry(timer_);
  }

  // One timer, which no PDU touches, and which does not run while the session is idle.
  Task<> watch() {
    co_await sleep(limits_.login_time);
    if (!logged_in_) close(true, "its login took too long");
    if (!normal_session()) {
      co_await sleep(limits_.discovery_time - limits_.login_time);
      close(false, {});
    }
    Stall output, pdu, data;
    while (!closed_) {
      co_await sleep(limits_.stall_time / kChecksPerStall);
      if (output.lasts(blocked_, sent_)) close(true, "it stopped reading");
      if (pdu.lasts(session_.input().inside_pdu(), received_)) close(true, "it stopped in the middle of a PDU");
      const iscsi::Commands& commands = session_.commands();
      if (data.lasts(commands.expects_data(), commands.data_progress())) close(true, "it does not send a write's data");
      if (!closed_ && !output.suspected() && !pdu.suspected() && !data.suspected()) co_await activity_.wait();
    }
  }

  ConnectionRegistry& registry_;
  const IscsiLimits& limits_;
  ConnectionRegistry::Entry& entry_;
  Descriptor& socket_;
  asio::steady_timer timer_;
  iscsi::Wakeup has_output_, activity_;
  iscsi::Session session_;
  bool logged_in_ = false;
  bool ended_ = false;
  bool closed_ = false;
  bool blocked_ = false;
  bool receiving_ = false;
  int small_reads_ = 0;  // Receives in a row that had no segment to fill.
  std::uint64_t received_ = 0;
  std::uint64_t sent_ = 0;
};

// NOLINTNEXTLINE(performance-unnecessary-value-param): the coroutine must own it.
Task<> serve(std::shared_ptr<ConnectionRegistry> registry, ConnectionRegistry::Entry& entry) {
  const int handle = entry.socket;
  tune(handle, registry->options.limits.silence_time);
  Descriptor socket(entry.loop->context());
  boost::system::error_code error;
  socket.assign(handle, error);
  if (error) {
    registry->refusals.write("cannot serve " + entry.route.peer.text() + ": " + error.message());
  } else {
    Connection connection(*registry, entry, socket);
    co_await connection.run();
  }
  registry->remove(entry);
  if (error) ::close(handle);
}

}  // namespace

void serve_iscsi_connection(const std::shared_ptr<ConnectionRegistry>& registry, int socket, const IscsiRoute& route) {
  ConnectionRegistry::Entry& entry = registry->add(socket, route);
  asio::post(entry.loop->context(), [registry, &entry] { serve(registry, entry).detach(); });
}

}  // namespace coppice::server
