#include "server/core/schedule.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <ctime>
#include <set>

#include "server/core/log.h"
#include "server/core/records.h"

namespace coppice::server {
namespace {

namespace chrono = std::chrono;
using engine::Time;

constexpr chrono::minutes kRetryAfter{1};

// Counted from a Monday's midnight, so that periods of a day or a week start where people expect.
chrono::microseconds since_monday(Time time) { return time.time_since_epoch() + chrono::days(3); }
std::int64_t period_of(Time time, chrono::seconds length) { return since_monday(time) / length; }

std::int64_t month_of(Time time) {
  const chrono::year_month_day date(chrono::floor<chrono::days>(time));
  return std::int64_t{static_cast<int>(date.year())} * 12 + static_cast<unsigned>(date.month());
}

}  // namespace

Time wall_clock() { return chrono::floor<chrono::microseconds>(chrono::system_clock::now()); }

std::string dated_name(const engine::Pool& pool, const std::string& volume, const std::string& prefix, Time now) {
  const std::time_t seconds = chrono::floor<chrono::seconds>(now).time_since_epoch().count();
  std::tm parts{};
  gmtime_r(&seconds, &parts);
  std::array<char, 32> date{};
  const std::string base = prefix + std::string(date.data(), std::strftime(date.data(), date.size(), "%FT%TZ", &parts));
  std::string name = base;
  for (int count = 2; pool.find(fmt::format("{}@{}", volume, name)); ++count) name = fmt::format("{}.{}", base, count);
  return name;
}

std::vector<bool> retained(const std::vector<Time>& times, const config::Retention& keep) {
  std::vector<bool> kept(times.size(), keep == config::Retention{});
  const auto keep_latest_of_each = [&](std::uint32_t count, auto period) {
    std::set<std::int64_t> seen;
    for (std::size_t index = 0; index < times.size() && seen.size() < count; ++index) {
      if (seen.insert(period(times[index])).second) kept[index] = true;
    }
  };
  std::fill_n(kept.begin(), std::min<std::size_t>(keep.last, kept.size()), true);
  keep_latest_of_each(keep.hourly, [](Time time) { return period_of(time, chrono::hours(1)); });
  keep_latest_of_each(keep.daily, [](Time time) { return period_of(time, chrono::days(1)); });
  keep_latest_of_each(keep.weekly, [](Time time) { return period_of(time, chrono::weeks(1)); });
  keep_latest_of_each(keep.monthly, month_of);
  return kept;
}

std::vector<engine::DiskInfo> unretained(const std::vector<engine::DiskInfo>& snapshots,
                                         const config::Retention& keep) {
  std::vector<Time> times(snapshots.size());
  std::ranges::transform(snapshots, times.begin(), &engine::DiskInfo::created);
  const std::vector<bool> kept = retained(times, keep);
  std::vector<engine::DiskInfo> rest;
  for (std::size_t index = snapshots.size(); index-- > 0;) {
    if (!kept[index]) rest.push_back(snapshots[index]);
  }
  return rest;
}

std::vector<engine::DiskInfo> Scheduler::scheduled(engine::DiskId volume) const {
  std::vector<engine::DiskInfo> snapshots = pool_->snapshots(volume);
  std::erase_if(snapshots, [](const engine::DiskInfo& one) { return !one.attributes.contains(kScheduledAttribute); });
  std::ranges::reverse(snapshots);
  return snapshots;
}

// Any period other than that of the latest snapshot is due, an earlier one too: the clock may have been ahead.
chrono::microseconds Scheduler::time_left(engine::DiskId volume, const config::Schedule& schedule, Time now) {
  const auto [entry, fresh] = memory_.try_emplace(volume);
  Memory& memory = entry->second;
  if (fresh) {
    const std::vector<engine::DiskInfo> snapshots = scheduled(volume);
    if (!snapshots.empty()) memory.taken = snapshots.front().created;
  }
  const auto in_this_period = [&](std::optional<Time> time) {
    return time && period_of(*time, schedule.every) == period_of(now, schedule.every);
  };
  const chrono::microseconds rest = schedule.every - since_monday(now) % schedule.every;
  if (in_this_period(memory.taken)) return rest;
  if (!in_this_period(memory.failed) || now < *memory.failed) return {};
  return std::clamp<chrono::microseconds>(*memory.failed + kRetryAfter - now, {}, rest);
}

Task<> Scheduler::run(engine::DiskId volume, config::Schedule schedule, Time now) {
  const Result<engine::DiskInfo> info = pool_->info(volume);
  if (!info || time_left(volume, schedule, now).count() > 0) co_return;
  std::vector<engine::SnapshotSpec> specs(1);
  specs[0] = {volume, dated_name(*pool_, info->name, "auto-", now), {{kScheduledAttribute, "1"}}};
  const Result<std::vector<engine::DiskId>> taken = co_await pool_->snapshot(specs);
  Memory& memory = memory_[volume];
  if (taken) {
    memory = {.taken = now};
    log_info(fmt::format("schedule: took {}@{}", info->name, specs[0].name));
  } else if (!std::exchange(memory.failed, now)) {
    log_error(fmt::format("schedule: cannot take a snapshot of {}: {}", info->name, taken.error().message));
  }
  co_await prune(volume, schedule.keep);
}

Task<> Scheduler::prune(engine::DiskId volume, config::Retention keep) {
  if (keep == config::Retention{}) co_return;
  for (const engine::DiskInfo& snapshot : unretained(scheduled(volume), keep)) {
    if (in_use_(snapshot.id)) continue;
    const Status removed = co_await pool_->remove(snapshot.id);
    if (!removed) {
      log_error(fmt::format("schedule: cannot delete {}: {}", snapshot.name, removed.error().message));
      co_return;
    }
    deleted_(snapshot.id);
    log_info("schedule: deleted " + snapshot.name);
  }
}

void Scheduler::forget(const std::function<bool(engine::DiskId)>& gone) {
  std::erase_if(memory_, [&](const auto& entry) { return gone(entry.first); });
}

}  // namespace coppice::server
