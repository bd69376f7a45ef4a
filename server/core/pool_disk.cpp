#include "server/core/pool_disk.h"

#include <algorithm>

#include "engine/rbd.h"

namespace coppice::server {
namespace {

constexpr const char* kStateKey = "scsi.state";
// Finding the end of a mapped run costs a walk over all of it, so a longer one is reported in pieces.
constexpr std::uint64_t kLongestMappedRun = kGiB;

}  // namespace

PoolDisk::PoolDisk(engine::Pool& pool, const engine::DiskInfo& disk)
    : pool_(&pool), id_(disk.id), size_(disk.size), sector_size_(disk.sector_size), masks_(disk.masks) {
  const engine::PoolStatus status = pool.status();
  block_size_ = status.block_size;
  read_only_ = disk.is_snapshot() || status.read_only;
  shared_ = status.devices.front().name.starts_with(engine::kRbdPrefix);
}

scsi::Disk::Space PoolDisk::space() const {
  const Result<engine::DiskInfo> disk = pool_->info(id_);
  if (!disk) return {};
  const std::uint64_t unwritten = disk->size - std::min(disk->used, disk->size);
  return {.used = disk->used, .available = disk->thick ? unwritten : std::min(unwritten, pool_->status().free)};
}

Task<Result<scsi::Disk::Run>> PoolDisk::run_at(std::uint64_t offset, std::uint64_t limit) {
  const auto mask = std::ranges::upper_bound(masks_, offset, {}, &engine::Range::end);
  if (mask != masks_.end()) {
    if (mask->offset <= offset) co_return Run{std::min(limit, mask->end() - offset), true};
    limit = std::min(limit, mask->offset - offset);
  }
  // The window widens only over holes, which cost next to nothing.
  for (std::uint64_t window = kLongestMappedRun;; window *= 2) {
    const engine::Range range{offset, std::min(limit, window)};
    const Result<std::vector<engine::Extent>> data = co_await pool_->diff(engine::DiskId::kNone, id_, range, 1);
    CO_TRY(data);
    if (!data->empty()) {
      const engine::Extent& first = data->front();
      // A block may be smaller than a sector, which is mapped if any part of it is.
      const std::uint64_t hole = round_down(first.offset - offset, sector_size_);
      if (hole != 0) co_return Run{hole, false};
      co_return Run{std::min(round_up(first.offset + first.length - offset, sector_size_), range.length), true};
    }
    if (range.length == limit) co_return Run{limit, false};
  }
}

std::string PoolDisk::load_state() const { return pool_->property(id_, kStateKey).value_or(""); }

Task<Status> PoolDisk::save_state(std::string state) { return pool_->set_property(id_, kStateKey, std::move(state)); }

}  // namespace coppice::server
