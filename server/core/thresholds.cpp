#include "server/core/thresholds.h"

#include <fmt/format.h>

#include "server/core/log.h"

namespace coppice::server {
namespace {

double percent(std::uint64_t part, std::uint64_t whole) {
  return 100 * static_cast<double>(part) / static_cast<double>(std::max<std::uint64_t>(whole, 1));
}

// A warning ends a little below where it began, so that usage that hovers at the threshold is one crossing.
bool is_over(double full, double warn_at, bool was_over) {
  constexpr double kRelease = 0.98;
  return warn_at > 0 && full >= (was_over ? warn_at * kRelease : warn_at);
}

}  // namespace

void Thresholds::check(double pool_warn_at, bool everything) {
  const engine::PoolStatus status = disks_->pool().status();
  const double full = percent(status.used + status.reserved, status.size);
  const bool was_over = std::exchange(pool_warning_, is_over(full, pool_warn_at, pool_warning_));
  if (pool_warning_ && !was_over) {
    log_warning(
        fmt::format("the pool is {:.0f}% full, with {} free; delete snapshots or volumes, or run `coppice pool grow`",
                    full, config::format_size(status.free)));
    for (const auto& [id, unit] : disks_->units()) {
      if (!unit.disk->read_only()) unit.scsi->soft_threshold_reached();
    }
  }
  if (was_over && !pool_warning_) log_info(fmt::format("the pool is below its threshold again, {:.0f}% full", full));
  if (std::exchange(journal_writes_, status.journal_writes) != status.journal_writes || everything) check_volumes();
}

void Thresholds::check_volumes() {
  std::set<engine::DiskId> over;
  for (const auto& [id, options] : disks_->options()) {
    if (options.warn_at.value_or(0) == 0) continue;
    const Result<engine::DiskInfo> volume = disks_->pool().info(id);
    if (!volume) continue;
    const double full = percent(volume->used, volume->size);
    if (!is_over(full, *options.warn_at, warning(id))) continue;
    over.insert(id);
    if (warning(id)) continue;
    log_warning(fmt::format("volume {} holds {} of its {}, which is {:.0f}%", volume->name,
                            config::format_size(volume->used), config::format_size(volume->size), full));
    if (disks_->units().contains(id)) disks_->units().at(id).scsi->soft_threshold_reached();
  }
  warned_ = std::move(over);
}

}  // namespace coppice::server
