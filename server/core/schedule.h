// Snapshots on a schedule. Periods, days, weeks and months are those of UTC, and weeks start on Monday.
#pragma once

#include <functional>
#include <map>
#include <string>
#include <vector>

#include "config/settings.h"
#include "engine/pool.h"

namespace coppice::server {

engine::Time wall_clock();

// `prefix` and then the time, as in "2026-12-21T06:00:00Z", with a counter if `volume` has that snapshot already.
std::string dated_name(const engine::Pool& pool, const std::string& volume, const std::string& prefix,
                       engine::Time now);

// Which of the snapshots taken at `times`, latest taken first, `keep` retains. It counts snapshots and never asks what
// time it is, so neither downtime nor a jump of the clock can empty a volume's history.
std::vector<bool> retained(const std::vector<engine::Time>& times, const config::Retention& keep);
// Those of `snapshots`, latest taken first, that `keep` does not retain; oldest first.
std::vector<engine::DiskInfo> unretained(const std::vector<engine::DiskInfo>& snapshots, const config::Retention& keep);

// Takes one snapshot in each period in which it is run, and deletes those of its own that are no longer retained.
class Scheduler {
 public:
  // A snapshot for which `in_use` is true is never deleted. `deleted` hears of each that is.
  Scheduler(engine::Pool& pool, std::function<bool(engine::DiskId)> in_use, std::function<void(engine::DiskId)> deleted)
      : pool_(&pool), in_use_(std::move(in_use)), deleted_(std::move(deleted)) {}

  // How long until run() has something to do for `volume`, if the clock does not jump. Zero if it has now.
  std::chrono::microseconds time_left(engine::DiskId volume, const config::Schedule& schedule, engine::Time now);
  // Logs a failure, and tries again a minute later.
  Task<> run(engine::DiskId volume, config::Schedule schedule, engine::Time now);
  // Drops what it remembers of the volumes for which `gone` is true.
  void forget(const std::function<bool(engine::DiskId)>& gone);

 private:
  struct Memory {
    std::optional<engine::Time> taken;
    std::optional<engine::Time> failed;
  };

  std::vector<engine::DiskInfo> scheduled(engine::DiskId volume) const;
  Task<> prune(engine::DiskId volume, config::Retention keep);

  engine::Pool* pool_;
  std::function<bool(engine::DiskId)> in_use_;
  std::function<void(engine::DiskId)> deleted_;
  std::map<engine::DiskId, Memory> memory_;
};

}  // namespace coppice::server
