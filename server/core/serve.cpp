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
#include "server/core/files.h"
#include "server/core/log.h"
#include "server/core/offline.h"
#include "server/core/planner.h"
#include "server/core/process.h"
#include "server/failover/failover.h"

namespace coppice::server {
namespace {

constexpr std::chrono::seconds kCephStopPatience{20};
constexpr std::chrono::milliseconds kLogTime{200};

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
  if (error.code == ErrorCode::kCancelled) return 0;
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

void greet_as_standby(const std::vector<std::string>& portals) {
  const std::string text = fmt::format("Coppice {} is standing by on {}.\n", COPPICE_VERSION, fmt::join(portals, ", "));
  std::fputs(text.c_str(), stdout);
  std::fflush(stdout);
}

class Life {
 public:
  Life(Signals& signals, EventLoop& control, std::vector<EventLoop*> io_loops, const StartManagement& start_management)
      : signals_(&signals), control_(&control), io_loops_(std::move(io_loops)), start_management_(&start_management) {}

  Task<int> run(config::Settings settings, Role role) {
    settings_ = std::move(settings);
    on_ceph_ = is_on_ceph(settings_);
    const Task<> listening = listen();
    Status ready;
    if (on_ceph_) ready = co_await become_owner(role);
    int status = ready ? 0 : report(ready.error());
    if (ready) status = co_await serve_pool();
    stop();
    co_await close_management();
    if (failover_) co_await failover_->close();
    over_ = true;
    ended_.ring();
    co_await listening;
    co_return status;
  }

 private:
  Task<> listen() {
    for (;;) {
      const int number = co_await signals_->next();
      (number == SIGHUP ? reload_wanted_ : stopping_) = true;
      signalled_.ring();
      if (number != SIGHUP) break;
    }
    if (!on_ceph_) co_return;
    // Calls on a cluster that is out of reach never return, and cannot be taken back.
    co_await ended_.wait_for(kCephStopPatience);
    if (over_) co_return;
    log_error("the stop takes too long, so the pool is left open, which loses nothing; see `ceph status`");
    co_await sleep_for(kLogTime);
    std::_Exit(1);
  }

  void stop() {
    if (!std::exchange(stopping_, true)) std::raise(SIGTERM);  // For listen().
  }

  Task<Status> become_owner(Role role) {
    Result<std::unique_ptr<Failover>> opened = co_await Failover::open(settings_, role == Role::kStandby, io_loops_);
    CO_TRY(opened);
    failover_ = std::move(*opened);
    if (role == Role::kActive) co_return co_await failover_->take(carry_on_);

    CO_TRY(open_management(nullptr));
    for (bool first = true; !stopping_; first = false) {
      if (std::exchange(reload_wanted_, false)) co_await read_settings("SIGHUP");
      const Result<bool> won = co_await failover_->stand_by(settings_);
      CO_TRY(won);
      if (*won) {
        co_await read_settings("taking over");
        co_return Status();
      }
      if (first) greet_as_standby(failover_->portals());
      if (first) notify_manager("READY=1");
      co_await signalled_.wait_for(engine::RbdImage::kBidInterval);
    }
    log_info("stopped");
    co_return Error(ErrorCode::kCancelled, "");
  }

  // A standby has nothing to apply them to but its portals.
  Task<> read_settings(const char* occasion) {
    const auto load = [this] { return load_configuration(settings_.file); };
    Result<config::Settings> next = co_await blocking(load);
    if (next && next->pool.devices.front().rbd != settings_.pool.devices.front().rbd) {
      next = Error(ErrorCode::kInvalid, "pool.devices: another image takes a restart");
    }
    if (!next) {
      report(next.error());
      log_error(fmt::format("{}: the configuration has a fault, and the server goes on with the last one", occasion));
      co_return;
    }
    settings_ = in_force(settings_, std::move(*next));
    failover_->settings_changed();
    log_info(fmt::format("{}: read the configuration again", occasion));
  }

  Status open_management(Service* service) {
    Result<std::unique_ptr<Management>> opened = (*start_management_)(settings_.management, service, *control_);
    TRY(opened);
    management_ = std::move(*opened);
    return {};
  }

  Task<> close_management() {
    if (management_) co_await management_->stop();
    management_.reset();
  }

  Task<int> serve_pool() {
    Footing footing;
    if (failover_) footing = failover_->footing();
    Result<std::unique_ptr<Service>> service = co_await Service::start(settings_, io_loops_, carry_on_, footing);
    if (!service) co_return report(service.error());
    co_await close_management();
    if (failover_) failover_->attend(**service);
    const Status attended = co_await attend(**service);
    const int status = attended ? 0 : report(attended.error());
    stop();
    notify_manager("STOPPING=1");
    // Hosts that wait in vain are better off on another path.
    if (failover_ && !attended) co_await (*service)->iscsi().stop();
    co_await close_management();
    if (failover_) co_await failover_->retire();
    const Status stopped = co_await (*service)->stop();
    if (stopped || !attended) log_info("stopped");
    co_return stopped || !attended ? status : std::min(report(stopped.error()), 1);
  }

  // Until a signal stops the server, or it loses the pool.
  Task<Status> attend(Service& service) {
    CO_TRY(open_management(&service));
    const engine::PoolStatus pool = service.pool().status();
    const bool io_uring = service.settings().pool.backend != config::Backend::kThreads && engine::io_uring_available();
    const char* backend = io_uring ? "io_uring" : "a thread pool";
    log_info(fmt::format("serving pool {} of {}{}, with {} I/O threads and {} for its devices",
                         engine::to_string(pool.uuid), config::format_size(pool.size),
                         pool.read_only ? ", read-only" : "", io_loops_.size(), failover_ ? "librbd" : backend));
    greet(service, *management_);
    notify_manager("READY=1");
    while (!stopping_) {
      if (std::exchange(reload_wanted_, false)) {
        co_await reload(service);
      } else if (failover_) {
        CO_TRY(failover_->check_lease());
        co_await signalled_.wait_for(engine::RbdImage::kBidInterval);
      } else {
        co_await signalled_.wait();
      }
    }
    co_return Status();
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
  const StartManagement* start_management_;
  config::Settings settings_;  // Until a Service has them.
  std::unique_ptr<Failover> failover_;
  std::unique_ptr<Management> management_;
  bool on_ceph_ = false;
  bool stopping_ = false;
  bool over_ = false;
  bool reload_wanted_ = false;
  Bell signalled_;
  Bell ended_;
  const engine::Progress carry_on_ = [this](std::uint64_t /*done*/, std::uint64_t /*total*/) { return !stopping_; };
};

}  // namespace

int serve(config::Settings settings, Role role, const StartManagement& start_management) {
  EventLoop control;
  Signals signals;
  const LogSession log;
  const IoThreads threads(thread_count(settings.iscsi.threads));
  Life life(signals, control, threads.loops(), start_management);
  return control.run_until([&] { return life.run(std::move(settings), role); });
}

}  // namespace coppice::server
