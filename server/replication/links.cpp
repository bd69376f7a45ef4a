#include "server/replication/links.h"

#include <fmt/core.h>

#include <algorithm>

#include "server/core/log.h"
#include "server/core/schedule.h"
#include "server/replication/round.h"

namespace coppice::replication {
namespace {

constexpr std::size_t kRoundsAtOnce = 4;  // On one link, so that one large volume does not hold up the rest.
constexpr Duration kFirstRetry = std::chrono::seconds(1);
constexpr Duration kLatestRetry = std::chrono::seconds(30);
constexpr Duration kCostlyRetry = std::chrono::minutes(10);  // A full replica, or damage here, stops a transfer midway.

}  // namespace

class Links::Link {
 public:
  Link(server::Service& service, config::LinkSettings settings)
      : service_(service), settings_(std::move(settings)), peer_(settings_), keeping_(keep()) {}

  const config::LinkSettings& settings() const { return settings_; }

  void add_status(std::vector<LinkStatus>& all) const {
    if (stopping_) return;
    for (const auto& [volume, lane] : lanes_) all.push_back(status_of(volume, lane));
  }

  void run_now() {
    for (auto& [volume, lane] : lanes_) lane.due = Executor::current().now();
    changed_.ring();
  }

  Task<> stop() {
    stopping_ = true;
    changed_.ring();
    co_await peer_.close();
    co_await keeping_;
  }

 private:
  struct Lane {
    Instant due;
    bool running = false;
    Duration retry = kFirstRetry;
    Activity activity;
    std::uint64_t failures = 0;
    std::string error;
  };

  LinkStatus status_of(const std::string& name, const Lane& lane) const {
    LinkStatus status{.link = settings_.name,
                      .to = settings_.to,
                      .volume = name,
                      .replica = settings_.prefix + name,
                      .every = settings_.every,
                      .running = lane.running,
                      .sending = lane.activity.sending,
                      .position = lane.activity.position,
                      .size = lane.activity.size,
                      .sent = lane.activity.sent,
                      .failures = lane.failures,
                      .error = lane.error};
    engine::Time since = started_;
    if (const Result<engine::DiskInfo> volume = service_.find(name)) {
      const Result<server::LinkRecord> record = server::read_link(service_.pool(), volume->id, settings_.name);
      if (record) status.replicated = record->created;
      since = status.replicated.value_or(volume->created);
    }
    status.lag = std::max(std::chrono::floor<std::chrono::seconds>(server::wall_clock() - since), {});
    return status;
  }

  Task<> keep() {
    for (const std::string& volume : settings_.volumes) lanes_[volume].due = Executor::current().now();
    const auto when = [](const auto& entry) { return entry.second.running ? Instant::max() : entry.second.due; };
    while (!stopping_ || running_ > 0) {
      const auto next = std::ranges::min_element(lanes_, {}, when);
      if (stopping_ || running_ == std::min(kRoundsAtOnce, lanes_.size())) {
        co_await changed_.wait();
      } else if (const Duration left = next->second.due - Executor::current().now(); left > Duration::zero()) {
        co_await changed_.wait_for(left);
      } else {
        run_round(next->first, next->second).detach();
      }
    }
  }

  Task<> run_round(const std::string& volume, Lane& lane) {
    ++running_;
    lane.running = true;
    const Instant regular = lane.due = Executor::current().now() + settings_.every;
    Round round(service_, settings_, peer_, volume, lane.activity);
    const Status done = co_await round.run();
    if (done) {
      if (!std::exchange(lane.error, {}).empty()) {
        server::log_info(fmt::format("replication {}: {} is up to date again", settings_.name, volume));
      }
      lane.retry = kFirstRetry;
    } else if (!stopping_) {
      ++lane.failures;
      if (std::exchange(lane.error, done.error().message) != lane.error) {
        server::log_error(fmt::format("replication {}: {}: {}", settings_.name, volume, lane.error));
      }
      const ErrorCode code = done.error().code;
      const Duration pause = code == ErrorCode::kNoSpace || code == ErrorCode::kCorrupt ? kCostlyRetry : lane.retry;
      if (lane.due == regular) lane.due = Executor::current().now() + pause;  // Unless it was asked for meanwhile.
      lane.retry = std::min(2 * lane.retry, kLatestRetry);
    }
    lane.running = false;
    --running_;
    changed_.ring();
  }

  server::Service& service_;
  const config::LinkSettings settings_;
  const engine::Time started_ = server::wall_clock();
  Peer peer_;
  std::map<std::string, Lane> lanes_;  // By volume.
  std::size_t running_ = 0;
  bool stopping_ = false;
  Bell changed_;
  Task<> keeping_;
};

Links::Links(server::Service& service) : service_(service), following_(follow_settings()) {}
Links::~Links() = default;

std::vector<LinkStatus> Links::status() const {
  std::vector<LinkStatus> all;
  for (const auto& [name, link] : links_) link->add_status(all);
  return all;
}

Status Links::run_now(const std::string& link) {
  const auto found = links_.find(link);
  if (found == links_.end()) {
    return Error(ErrorCode::kNotFound, fmt::format("the configuration file has no link {} under replication", link));
  }
  found->second->run_now();
  return {};
}

Task<> Links::stop() {
  stopping_ = true;
  service_.reloaded().ring();
  co_await following_;
}

// A link whose settings changed starts afresh, and resumes what it was sending.
Task<> Links::follow_settings() {
  for (;;) {
    const bool last = stopping_;
    std::vector<config::LinkSettings> wanted;
    if (!last) wanted = service_.settings().replication;
    std::map<std::string, Task<>> ending;
    for (const auto& [name, link] : links_) {
      if (std::ranges::count(wanted, link->settings()) == 0) ending.emplace(name, link->stop());
    }
    for (const auto& entry : ending) {
      const Task<>& stopped = entry.second;
      co_await stopped;
      links_.erase(entry.first);
    }
    if (last) co_return;
    for (const config::LinkSettings& settings : wanted) {
      if (!links_.contains(settings.name)) links_.emplace(settings.name, std::make_unique<Link>(service_, settings));
    }
    co_await service_.reloaded().wait();
  }
}

}  // namespace coppice::replication
