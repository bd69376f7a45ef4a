#include "server/core/scrubber.h"

#include <fmt/format.h>

#include "config/units.h"
#include "server/core/log.h"
#include "server/core/schedule.h"

namespace coppice::server {
namespace {

using std::chrono::sys_seconds;

constexpr std::chrono::seconds kScrubClockInterval = std::chrono::hours(1);  // How soon it notices a clock being set.
constexpr std::size_t kLoggedFindings = 100;

sys_seconds this_second() { return std::chrono::floor<std::chrono::seconds>(wall_clock()); }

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

Scrubber::Scrubber(engine::Pool& pool, const config::ScrubSettings& settings) : pool_(pool), settings_(settings) {
  const std::optional<std::string> stored = pool.property(engine::DiskId::kNone, kScrubProperty);
  if (!stored) return;
  const Result<ScrubSummary> summary = decode_scrub(*stored);
  if (summary) {
    last_ = *summary;
    return;
  }
  newer_record_ = summary.error().code == ErrorCode::kUnsupported;
  log_warning(
      fmt::format("scrub: {}{}", summary.error().message,
                  newer_record_ ? ". Until then a restart forgets each scrub" : "; the next scrub replaces it"));
}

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
  if (!pool.read_only && !newer_record_) {
    const Status stored = co_await pool_.set_property(engine::DiskId::kNone, kScrubProperty, encode(summary));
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
    if (stopping_) break;
    if (settings_.every.count() == 0) {
      co_await bell_.wait();
      continue;
    }
    // A pool that gets its first volume now is due a whole period later.
    const std::optional<sys_seconds> next = due();
    const std::chrono::seconds left = next ? *next - this_second() : settings_.every;
    co_await bell_.wait_for(std::clamp(left, std::chrono::seconds(1), kScrubClockInterval));
  }
}

void Scrubber::stop() {
  stopping_ = true;
  bell_.ring();
}

}  // namespace coppice::server
