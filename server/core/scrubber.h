#pragma once

#include <optional>

#include "base/sync.h"
#include "config/settings.h"
#include "engine/pool.h"
#include "server/core/records.h"

namespace coppice::server {

// Scrubs the pool on request and on a schedule, one scrub at a time. Use it on the control loop.
class Scrubber {
 public:
  // `settings` are the running ones, which a reload may change at any time; call settings_changed() then.
  Scrubber(engine::Pool& pool, const config::ScrubSettings& settings);

  // Takes over from a scheduled scrub, and fails with kBusy beside another requested one. The bandwidth is the
  // configured one by default.
  Task<Result<engine::CheckReport>> run(std::optional<std::uint64_t> bandwidth, engine::Progress progress);
  // Runs until stop().
  Task<> keep_schedule();
  void settings_changed() { bell_.ring(); }
  void stop();

  bool running() const { return running_; }
  const std::optional<ScrubSummary>& last() const { return last_; }
  // One period after the last scrub began, or after the oldest volume was made. Nothing if none is scheduled.
  std::optional<std::chrono::sys_seconds> due() const;

 private:
  Task<Result<engine::CheckReport>> scrub(std::uint64_t bandwidth, engine::Progress progress);

  engine::Pool& pool_;
  const config::ScrubSettings& settings_;
  std::optional<ScrubSummary> last_;
  mutable std::optional<std::chrono::sys_seconds> oldest_volume_;
  AsyncMutex turn_;
  Bell bell_;
  bool newer_record_ = false;  // The pool has that of a newer release, which stays.
  bool running_ = false;
  bool requested_ = false;
  bool stopping_ = false;
};

}  // namespace coppice::server
