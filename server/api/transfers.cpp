#include "server/api/transfers.h"

#include <fmt/core.h>

#include "server/api/text.h"
#include "server/core/log.h"
#include "server/core/marks.h"
#include "server/core/zeros.h"

namespace coppice::api {
namespace {

using engine::DiskId;
using engine::DiskInfo;
using Transfer = Transfers::Transfer;

Status check_range(const Transfer& transfer, engine::Range range) {
  if (range.offset <= transfer.size && range.length <= transfer.size - range.offset) return {};
  return Error(ErrorCode::kOutOfRange,
               fmt::format("the range goes past the end of '{}', at {}", transfer.name, transfer.size));
}

std::string scratch_name(const std::string& id) { return "transfer." + id; }

// The engine knows a transfer's disk by its scratch name, which means nothing to the user.
Error renamed(Error error, const Transfer& transfer) {
  const std::string scratch = scratch_name(transfer.id);
  const std::size_t at = error.message.find(scratch);
  if (at != std::string::npos) error.message.replace(at, scratch.size(), transfer.name);
  return error;
}

}  // namespace

Transfers::Transfers(server::Service& service, Duration idle_limit)
    : service_(service), idle_limit_(idle_limit), dropping_(drop_idle_ones()) {}

Task<Result<Transfer>> Transfers::begin_import(engine::VolumeSpec spec) {
  CO_TRY(check_room());
  CO_TRY(engine::check_name(spec.name));
  if (service_.pool().find(spec.name)) {
    co_return Error(ErrorCode::kExists, "the name '" + spec.name + "' is taken; choose another");
  }
  if (spec.size <= engine::kMaxVolumeSize) spec.size = round_up(spec.size, spec.sector_size);
  Transfer transfer{.id = random_id(), .direction = Direction::kImport, .name = spec.name, .size = spec.size};
  spec.name = scratch_name(transfer.id);
  spec.provisional = true;
  const Result<DiskId> volume = co_await service_.pool().create_volume(spec);
  if (!volume) co_return renamed(volume.error(), transfer);
  transfer.disk = *volume;
  co_return add(std::move(transfer));
}

Task<Status> Transfers::write(std::string id, std::uint64_t offset, ConstBytes data) {
  const Result<Transfer> transfer = find(id, Direction::kImport);
  CO_TRY(transfer);
  const engine::Range whole{offset, data.size()};
  CO_TRY(check_range(*transfer, whole));
  engine::Pool& pool = service_.pool();
  const std::size_t block_size = pool.status().block_size;
  for (const engine::Extent& extent : server::split_at_zeros(offset, data, block_size)) {
    const engine::Range run{extent.offset, extent.length};
    // Once finished, the disk is an ordinary volume that a late piece must not touch.
    CO_TRY(find(id, Direction::kImport));
    Status done;
    if (extent.zero) {
      done = co_await pool.unmap(transfer->disk, run, engine::Durability::kProcessCrash);
    } else {
      done = co_await pool.write(transfer->disk, run.offset, data.first(run.length), engine::Durability::kProcessCrash);
    }
    if (!done) co_return renamed(done.error(), *transfer);
    data = data.subspan(run.length);
  }
  co_return Status();
}

Task<Result<DiskInfo>> Transfers::finish_import(std::string id) {
  const Result<Transfer> transfer = find(id, Direction::kImport);
  CO_TRY(transfer);
  // Taken out first, so that nothing can drop the disk while it becomes the user's.
  open_.erase(id);
  Result<DiskInfo> volume = co_await publish(*transfer);
  if (volume) co_return volume;
  add(*transfer);
  co_return renamed(volume.error(), *transfer);
}

Task<Result<DiskInfo>> Transfers::publish(const Transfer& transfer) {
  CO_TRY(co_await service_.pool().flush());
  const engine::VolumeChange rename{.name = transfer.name};
  CO_TRY(co_await service_.pool().change_volume(transfer.disk, rename));
  co_return co_await service_.publish_volume(transfer.disk);
}

Task<Result<Transfer>> Transfers::begin_export(std::string source) {
  CO_TRY(check_room());
  const Result<DiskInfo> disk = service_.find(source);
  CO_TRY(disk);
  if (disk->deleted) co_return Error(ErrorCode::kNotFound, "'" + source + "' is deleted; export one of its snapshots");
  Transfer transfer{.id = random_id(),
                    .direction = Direction::kExport,
                    .name = disk->name,
                    .disk = disk->id,
                    .size = disk->size,
                    .scratch = false,
                    .parent = disk->parent};
  if (disk->is_snapshot() || service_.pool().status().read_only) co_return add(std::move(transfer));

  const engine::VolumeSpec spec{.name = scratch_name(transfer.id), .provisional = true};
  const Result<DiskId> clone = co_await service_.pool().clone(disk->id, spec);
  if (clone) {
    const Result<DiskInfo> frozen = service_.pool().info(*clone);
    CO_TRY(frozen);
    transfer.disk = frozen->id;
    transfer.size = frozen->size;
    transfer.scratch = true;
  } else if (clone.error().code != ErrorCode::kNoSpace) {
    co_return renamed(clone.error(), transfer);
  } else if (!service_.details(*disk).luns.empty()) {
    co_return Error(ErrorCode::kNoSpace, "the pool has no room to hold '" + source +
                                             "' still while it is exported; unmap it first, or export a snapshot");
  }
  co_return add(std::move(transfer));
}

Task<Result<std::string>> Transfers::read(std::string id, engine::Range range) {
  const Result<Transfer> transfer = find(id, Direction::kExport);
  CO_TRY(transfer);
  CO_TRY(check_range(*transfer, range));
  engine::Pool& pool = service_.pool();
  const Result<std::vector<engine::Extent>> extents =
      co_await pool.diff(DiskId::kNone, transfer->disk, range, SIZE_MAX);
  if (!extents) co_return renamed(extents.error(), *transfer);
  std::string data(range.length, '\0');
  for (const engine::Extent& extent : *extents) {
    const std::uint64_t start = std::max(extent.offset, range.offset);
    const std::uint64_t end = std::min(extent.offset + extent.length, range.end());
    const Bytes into = std::as_writable_bytes(std::span(data)).subspan(start - range.offset, end - start);
    const Status done = co_await pool.read(transfer->disk, start, into);
    if (!done) co_return renamed(done.error(), *transfer);
  }
  const Result<DiskInfo> disk = pool.info(transfer->disk);
  CO_TRY(disk);
  if (!transfer->scratch && !disk->is_snapshot() && !pool.status().read_only && !service_.details(*disk).luns.empty()) {
    co_return Error(ErrorCode::kBusy,
                    "'" + disk->name + "' became a LUN while it was exported; unmap it and try again");
  }
  if (!transfer->scratch && server::is_replica(*disk) && disk->parent != transfer->parent) {
    co_return Error(ErrorCode::kBusy,
                    "'" + disk->name + "' changed while it was exported; export one of its snapshots");
  }
  co_return data;
}

Status Transfers::check_unread(DiskId volume) const {
  for (const auto& [id, transfer] : open_) {
    if (transfer.disk == volume) return Error(ErrorCode::kBusy, "'" + transfer.name + "' is being exported; try later");
  }
  return {};
}

Result<Transfer> Transfers::find(const std::string& id, Direction direction) {
  const auto found = open_.find(id);
  if (found == open_.end() || found->second.direction != direction) {
    return Error(ErrorCode::kNotFound,
                 "the transfer has ended, lain idle too long or been lost in a restart; begin again");
  }
  found->second.last_used = Executor::current().now();
  return found->second;
}

Task<Status> Transfers::drop(std::string id, Direction direction) {
  const Result<Transfer> transfer = find(id, direction);
  CO_TRY(transfer);
  open_.erase(id);
  if (!transfer->scratch) co_return Status();
  co_return co_await service_.pool().remove(transfer->disk);
}

Task<> Transfers::stop() {
  stopping_ = true;
  changed_.ring();
  co_await dropping_;
}

Status Transfers::check_room() const {
  if (open_.size() < kMaxOpen) return {};
  return Error(ErrorCode::kBusy, fmt::format("{} imports and exports are under way; try later", open_.size()));
}

Transfer Transfers::add(Transfer transfer) {
  transfer.last_used = Executor::current().now();
  if (open_.empty()) changed_.ring();
  open_.emplace(transfer.id, transfer);
  return transfer;
}

Task<> Transfers::drop_idle_ones() {
  while (!stopping_ || !open_.empty()) {
    if (open_.empty()) {
      co_await changed_.wait();
      continue;
    }
    const Transfer idlest =
        std::ranges::min_element(open_, {}, [](const auto& entry) { return entry.second.last_used; })->second;
    const Duration left = idlest.last_used + idle_limit_ - Executor::current().now();
    if (!stopping_ && left > Duration::zero()) {
      co_await changed_.wait_for(left);
      continue;
    }
    const Status dropped = co_await drop(idlest.id, idlest.direction);
    server::log_warning(fmt::format("gave up the unfinished transfer of '{}'{}", idlest.name,
                                    dropped ? "" : ": " + dropped.error().message));
  }
}

}  // namespace coppice::api
