#include "server/core/process.h"

#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <csignal>
#include <cstdlib>
#include <string_view>

namespace coppice::server {
namespace {

struct Readable : std::suspend_always {
  explicit Readable(Executor::Watch& what) : watch(&what) {}
  void await_suspend(std::coroutine_handle<> handle) const { watch->call_when_readable(handle); }
  Executor::Watch* watch;
};

int open_signals() {
  // A closed pipe or a limit on file size must be an error of one call, and not the end of the process.
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
  sigset_t set;
  sigemptyset(&set);
  for (const int number : {SIGTERM, SIGINT, SIGHUP}) sigaddset(&set, number);
  pthread_sigmask(SIG_BLOCK, &set, nullptr);
  return signalfd(-1, &set, SFD_NONBLOCK | SFD_CLOEXEC);
}

}  // namespace

Signals::Signals() : descriptor_(open_signals()) { INVARIANT(descriptor_ >= 0); }

Signals::~Signals() {
  watch_.reset();
  close(descriptor_);
}

Task<int> Signals::next() {
  if (!watch_) watch_ = Executor::current().watch(descriptor_);
  signalfd_siginfo signal{};
  while (read(descriptor_, &signal, sizeof signal) != sizeof signal) co_await Readable(*watch_);
  co_return static_cast<int>(signal.ssi_signo);
}

void notify_manager(const std::string& state) {
  const char* variable = std::getenv("NOTIFY_SOCKET");
  const std::string_view path = variable == nullptr ? "" : variable;
  sockaddr_un address{.sun_family = AF_UNIX};
  if (!(path.starts_with('/') || path.starts_with('@')) || path.size() >= sizeof address.sun_path) return;
  path.copy(address.sun_path, path.size());
  if (path.starts_with('@')) address.sun_path[0] = '\0';
  const int manager = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
  if (manager < 0) return;
  sendto(manager, state.data(), state.size(), 0, reinterpret_cast<const sockaddr*>(&address),
         static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + path.size()));
  close(manager);
}

void notify_reloading() {
  const auto now = std::chrono::floor<std::chrono::microseconds>(std::chrono::steady_clock::now());
  notify_manager("RELOADING=1\nMONOTONIC_USEC=" + std::to_string(now.time_since_epoch().count()));
}

}  // namespace coppice::server
