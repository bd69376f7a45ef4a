#include "server/core/scrubber.h"

#include <fmt/format.h>

#include <sstream>

#include "config/units.h"
#include "server/core/log.h"
#include "server/core/schedule.h"

namespace coppice::server {
namespace {

using std::chrono::sys_seconds;

constexpr const char* kLastScrubKey = "core.scrub";
constexpr std::chrono::seconds kScrubClockInterval{10};  // How soon it notices a reload, or that the clock was set.
constexpr std::size_t kLoggedFindings = 100;
constexpr std::uint64_t kLatestSecond = 1ULL << 33;  // Well within what a system clock can hold.

sys_seconds this_second() { return std::chrono::floor<std::chrono::seconds>(wall_clock()); }

// Decimal numbers with spaces between. A later release may add more at the end.
std::string encode_summary(const ScrubSummary& summary) {
  return fmt::format("{} {} {} {} {} {} {}", summary.started.time_since_epoch().count(),
                     summary.finished.time_since_epoch().count(), summary.verified_bytes, summary.damaged_bytes,
                     summary.damaged_disks, summary.problems, summary.mended);
}

std::optional<ScrubSummary> decode_summary(const std::string& stored) {
  ScrubSummary summary;
  std::uint64_t started = 0;
  std::uint64_t finished = 0;
  std::istringstream in(stored);
  in >> started >> finished >> summary.verified_bytes >> summary.damaged_bytes >> summary.damaged_disks >>
      summary.problems >> summary.mended;
  if (!in || std::max(started, finished) > kLatestSecond) return std::nullopt;
  summary.started += std::chrono::seconds(started);
  summary.finished += std::chrono::seconds(finished);
  return summary;
}

void log_findings(const engine::CheckReport& report, const ScrubSummary& summary) {
  for (const engine::DamagedDisk& disk :
       std::span(report.damaged).first(std::min(kLoggedFindings, report.damaged.size()))) {
    log_error(fmt::format("scrub: {} has {} damaged, from offset {}", disk.name, config::format_size(disk.bytes),
                          disk.ranges.front().offset));
  }
  for (std::size_t at = 0; at < kLoggedFindings; ++at) {
    if (at < report.problems.size()) log_error("scrub: " + report.problems[at]);
    if (at < report.mended.size()) log_warning("scrub: " + report.mended[at]);
  }
  (summary.sound() ? log_info : log_error)(
      fmt::format("scrub: verified {}; {} volumes and snapshots are damaged, with {} other problems",
                  config::format_size(summary.verified_bytes), summary.damaged_disks, summary.problems));
}

}  // namespace

Scrubber::Scrubber(engine::Pool& pool, const config::ScrubSettings& settings)
    : pool_(pool),
      settings_(settings),
      last_(decode_summary(pool.property(engine::DiskId::kNone, kLastScrubKey).value_or(""))) {}

std::optional<sys_seconds> Scrubber::due() const {
  if (settings_.every.count() == 0 || pool_.status().read_only) return std::nullopt;
  if (!last_ && !oldest_volume_) {
    const std::vector<engine::DiskInfo> volumes = pool_.volumes();
    if (volumes.empty()) return std::nullopt;
    const engine::Time made = std::ranges::min(volumes, {}, &engine::DiskInfo::created).created;
    oldest_volume_ = std::chrono::floor<std::chrono::seconds>(made);
  }
  const sys_seconds since = last_ ? last_->started : *oldest_volume_;
  const sys_seconds now = this_second();
  if (since > now + settings_.every) return now;  // The clock was far ahead then.
  return since + settings_.every;
}

Task<Result<engine::CheckReport>> Scrubber::run(std::optional<std::uint64_t> bandwidth, engine::Progress progress) {
  if (std::exchange(requested_, true)) co_return Error(ErrorCode::kBusy, "a scrub is running; see 'coppice job list'");
  const AsyncMutex::Guard guard = co_await turn_.lock();
  Result<engine::CheckReport> report = co_await scrub(bandwidth.value_or(settings_.bandwidth), std::move(progress));
  requested_ = false;
  co_return report;
}

Task<Result<engine::CheckReport>> Scrubber::scrub(std::uint64_t bandwidth, engine::Progress progress) {
  ScrubSummary summary{.started = this_second()};
  running_ = true;
  Result<engine::CheckReport> report = co_await pool_.scrub(bandwidth, std::move(progress));
  running_ = false;
  CO_TRY(report);
  const engine::PoolStatus pool = pool_.status();
  summary.finished = this_second();
  summary.verified_bytes = (report->data_blocks + report->metadata_blocks) * pool.block_size;
  for (const engine::DamagedDisk& disk : report->damaged) summary.damaged_bytes += disk.bytes;
  summary.damaged_disks = report->damaged.size();
  summary.problems = report->problem_count;
  summary.mended = report->mended_count;
  log_findings(*report, summary);
  if (!pool.read_only) {
    const Status stored = co_await pool_.set_property(engine::DiskId::kNone, kLastScrubKey, encode_summary(summary));
    if (!stored) log_warning("scrub: the pool cannot remember it: " + stored.error().message);
  }
  last_ = summary;
  co_return report;
}

Task<> Scrubber::keep_schedule() {
  const engine::Progress wanted = [this](std::uint64_t /*done*/, std::uint64_t /*total*/) {
    return !stopping_ && !requested_ && settings_.every.count() > 0;
  };
  while (!stopping_) {
    if (const std::optional<sys_seconds> time = due(); time && *time <= this_second() && !requested_) {
      const AsyncMutex::Guard guard = co_await turn_.lock();
      log_info("scrub: starting, as scheduled");
      const Result<engine::CheckReport> report = co_await scrub(settings_.bandwidth, wanted);
      if (!report) log_warning("scrub: " + report.error().message);
    }
    const std::optional<sys_seconds> next = due();
    const std::chrono::seconds left = next ? *next - this_second() : kScrubClockInterval;
    if (!stopping_) co_await stop_bell_.wait_for(std::clamp(left, std::chrono::seconds(1), kScrubClockInterval));
  }
}

void Scrubber::stop() {
  stopping_ = true;
  stop_bell_.ring();
}

}  // namespace coppice::server
