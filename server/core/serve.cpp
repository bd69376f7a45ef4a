#include "server/core/serve.h"

#include <fmt/format.h>
#include <pthread.h>
#include <sched.h>

#include <algorithm>
#include <csignal>
#include <cstdio>
#include <sstream>
#include <thread>

#include "base/sync.h"
#include "server/core/log.h"
#include "server/core/process.h"

namespace coppice::server {
namespace {

unsigned thread_count(unsigned configured) {
  constexpr int kMostByDefault = 8;
  if (configured != 0) return configured;
  cpu_set_t cores;
  if (sched_getaffinity(0, sizeof cores, &cores) != 0) return kMostByDefault;
  return static_cast<unsigned>(std::min(CPU_COUNT(&cores), kMostByDefault));
}

class IoThreads {
 public:
  explicit IoThreads(unsigned count) {
    for (unsigned index = 0; index < count; ++index) {
      EventLoop* loop = loops_.emplace_back(std::make_unique<EventLoop>()).get();
      threads_.emplace_back([loop, index] {
        pthread_setname_np(pthread_self(), fmt::format("coppice-io-{}", index).c_str());
        loop->run();
      });
    }
  }
  IoThreads(const IoThreads&) = delete;
  IoThreads& operator=(const IoThreads&) = delete;
  ~IoThreads() {
    for (const auto& loop : loops_) loop->stop();
  }

  std::vector<EventLoop*> loops() const {
    std::vector<EventLoop*> loops(loops_.size());
    std::ranges::transform(loops_, loops.begin(), [](const auto& loop) { return loop.get(); });
    return loops;
  }

 private:
  std::vector<std::unique_ptr<EventLoop>> loops_;
  std::vector<std::jthread> threads_;
};

// Logs each line of the error, and returns the exit status that it calls for.
int report(const Error& error) {
  std::istringstream lines(error.message);
  for (std::string line; std::getline(lines, line);) log_error(line);
  return error.code == ErrorCode::kInvalid ? 2 : 1;
}

std::string attach_lines(const TargetInfo& target, const std::string& portal) {
  constexpr std::size_t kMostLuns = 4;
  std::string text = fmt::format("\n{}\n", target.name);
  for (std::size_t index = 0; index < std::min(target.luns.size(), kMostLuns); ++index) {
    text += fmt::format("  LUN {}: {}\n", target.luns[index].lun, target.luns[index].volume);
  }
  if (target.luns.size() > kMostLuns) text += fmt::format("  and {} more\n", target.luns.size() - kMostLuns);
  const std::string node = fmt::format("  sudo iscsiadm -m node -T {} -p {}", target.name, portal);
  text += fmt::format("  sudo iscsiadm -m discovery -t sendtargets -p {}\n", portal);
  if (!target.chap_users.empty()) {
    text += node + " -o update -n node.session.auth.authmethod -v CHAP\n";
    text += node + " -o update -n node.session.auth.username -v USER\n";
    text += node + " -o update -n node.session.auth.password -v SECRET\n";
  }
  return text + node + " --login\n";
}

void greet(Service& service, const Management& management) {
  constexpr std::size_t kMostTargets = 3;
  const std::vector<std::string> portals = service.iscsi().portals();
  std::string portal = portals.front();
  if (Result<config::Endpoint> bound = config::parse_endpoint(portal, 0); bound && bound->wildcard()) {
    bound->host = bound->host == "::" ? "::1" : "127.0.0.1";
    portal = bound->to_string();
  }
  if (!service.settings().iscsi.advertise.empty()) portal = service.settings().iscsi.advertise.front();

  std::string text = fmt::format("Coppice {} is serving on {}.\n", COPPICE_VERSION, fmt::join(portals, ", "));
  const std::vector<TargetInfo> targets = service.targets();
  for (std::size_t index = 0; index < std::min(targets.size(), kMostTargets); ++index) {
    text += attach_lines(targets[index], portal);
  }
  if (targets.size() > kMostTargets) text += "\n`coppice target list` shows the other targets.\n";
  text += fmt::format("\nWeb page: {}/\nToken:    in {}\n", management.url(), service.settings().management.token_file);
  std::fputs(text.c_str(), stdout);
  std::fflush(stdout);
}

class Life {
 public:
  Life(Signals& signals, EventLoop& control, std::vector<EventLoop*> io_loops)
      : signals_(&signals), control_(&control), io_loops_(std::move(io_loops)) {}

  Task<int> run(config::Settings settings, const StartManagement& start_management) {
    const Task<> listening = listen();
    Result<std::unique_ptr<Service>> service = co_await Service::start(std::move(settings), io_loops_, carry_on_);
    int status = 0;
    if (service) {
      status = co_await attend(**service, start_management);
      const Status stopped = co_await (*service)->stop();
      if (stopped) log_info("stopped");
      if (!stopped) status = std::max(status, std::min(report(stopped.error()), 1));
    } else if (service.error().code != ErrorCode::kCancelled) {
      status = report(service.error());
    }
    if (!stopping_) std::raise(SIGTERM);  // Ends listen().
    co_await listening;
    co_return status;
  }

 private:
  Task<> listen() {
    while (!stopping_) {
      const int number = co_await signals_->next();
      (number == SIGHUP ? reload_wanted_ : stopping_) = true;
      signalled_.ring();
    }
  }

  Task<int> attend(Service& service, const StartManagement& start_management) {
    const Result<std::unique_ptr<Management>> management = start_management(service, *control_);
    if (!management) co_return report(management.error());
    const engine::PoolStatus pool = service.pool().status();
    const bool io_uring = service.settings().pool.backend != config::Backend::kThreads && engine::io_uring_available();
    log_info(fmt::format("serving pool {} of {}{}, with {} I/O threads and {} for its devices",
                         engine::to_string(pool.uuid), config::format_size(pool.size),
                         pool.read_only ? ", read-only" : "", io_loops_.size(),
                         io_uring ? "io_uring" : "a thread pool"));
    greet(service, **management);
    notify_manager("READY=1");
    while (!stopping_) {
      if (std::exchange(reload_wanted_, false)) {
        co_await reload(service);
      } else {
        co_await signalled_.wait();
      }
    }
    notify_manager("STOPPING=1");
    co_await (*management)->stop();
    co_return 0;
  }

  Task<> reload(Service& service) {
    notify_reloading();
    const Result<Plan> plan = co_await service.reload(carry_on_);
    if (plan) {
      log_info("SIGHUP: reloaded the configuration");
    } else {
      report(plan.error());
      log_error("SIGHUP: the reload failed, and the server goes on as before");
    }
    notify_manager("READY=1");
  }

  Signals* signals_;
  EventLoop* control_;
  std::vector<EventLoop*> io_loops_;
  bool stopping_ = false;
  bool reload_wanted_ = false;
  Bell signalled_;
  const engine::Progress carry_on_ = [this](std::uint64_t /*done*/, std::uint64_t /*total*/) { return !stopping_; };
};

}  // namespace

int serve(config::Settings settings, const StartManagement& start_management) {
  EventLoop control;
  Signals signals;
  const LogSession log;
  const IoThreads threads(thread_count(settings.iscsi.threads));
  Life life(signals, control, threads.loops());
  return control.run_until([&] { return life.run(std::move(settings), start_management); });
}

}  // namespace coppice::server
