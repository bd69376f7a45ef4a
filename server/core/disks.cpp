#include "server/core/disks.h"

#include <fmt/format.h>

#include <charconv>

#include "server/core/files.h"
#include "server/core/log.h"
#include "server/core/marks.h"
#include "server/core/records.h"

namespace coppice::server {
namespace {

scsi::WriteCache to_scsi(config::WriteCache write_cache) {
  if (write_cache == config::WriteCache::kAuto) return scsi::WriteCache::kAuto;
  return write_cache == config::WriteCache::kOn ? scsi::WriteCache::kOn : scsi::WriteCache::kOff;
}

std::string uuid_digits(const engine::DiskInfo& disk) { return to_hex(std::as_bytes(std::span(disk.uuid))); }

}  // namespace

Disks::Disks(engine::Pool& pool) : pool_(&pool) {
  // Without it every start counts as a restart of the process, which errs towards keeping a fenced host fenced.
  const Result<std::string> boot_id = config::read_secret_file("/proc/sys/kernel/random/boot_id");
  if (boot_id) boot_id_ = *boot_id;
}

Status Disks::load() {
  for (const engine::DiskInfo& volume : pool_->volumes()) {
    TRY(read_record(volume));
    refresh(volume.id, false);
  }
  return {};
}

Result<engine::DiskInfo> Disks::find(std::string_view name) const {
  Result<engine::DiskInfo> disk = pool_->find(name);
  if (disk && (disk->provisional || hidden_.contains(disk->id))) {
    return Error(ErrorCode::kNotFound,
                 fmt::format("{} is still being {}", name, disk->provisional ? "made" : "erased"));
  }
  return disk;
}

Result<engine::DiskInfo> Disks::find_readable(std::string_view name) const {
  Result<engine::DiskInfo> disk = find(name);
  if (disk && disk->deleted) {
    return Error(ErrorCode::kNotFound, fmt::format("volume {} was deleted, and only its snapshots are left", name));
  }
  return disk;
}

void Disks::set_hidden(engine::DiskId disk, bool hidden) {
  if (hidden) hidden_.insert(disk);
  if (!hidden) hidden_.erase(disk);
}

void Disks::set_replica(engine::DiskId volume, bool replica) {
  if (replica ? replicas_.insert(volume).second : replicas_.erase(volume) > 0) changed_.ring();
}

config::VolumeOptions Disks::options_of(engine::DiskId disk) const {
  const auto found = options_.find(disk);
  return found == options_.end() ? config::VolumeOptions{} : found->second;
}

// NAA 6, with a company id from the locally administered range. Hosts know a disk by this, so it must never change.
std::string Disks::naa_of(const engine::DiskInfo& disk) const {
  return options_of(disk.id).naa.value_or("602" + uuid_digits(disk).substr(3));
}

std::string Disks::serial_of(const engine::DiskInfo& disk) const {
  return options_of(disk.id).serial.value_or(uuid_digits(disk));
}

Status Disks::check_identity(const config::VolumeOptions& options, engine::DiskId self) const {
  if (!options.naa && !options.serial) return {};
  for (const engine::DiskInfo& other : pool_->volumes()) {
    if (other.id == self || other.deleted) continue;
    if (options.naa == naa_of(other) || options.serial == serial_of(other)) {
      return Error(
          ErrorCode::kExists,
          fmt::format("volume {} has that naa or serial, so hosts would take the two for one disk", other.name));
    }
  }
  return {};
}

const Disks::Unit& Disks::unit(const engine::DiskInfo& disk) {
  Unit& unit = units_[disk.id];
  if (unit.scsi) return unit;
  const config::VolumeOptions options = options_of(disk.id);
  unit.volume = disk.volume;
  unit.disk = std::make_shared<PoolDisk>(*pool_, disk);
  unit.throttle = std::make_shared<Throttle>();
  unit.throttle->set(options.limits.value_or(config::Limits{}));
  unit.write_cache = options.write_cache.value_or(config::WriteCache::kAuto);
  unit.naa = naa_of(disk);
  unit.serial = serial_of(disk);
  scsi::UnitSettings settings{.serial = unit.serial, .write_cache = to_scsi(unit.write_cache), .boot_id = boot_id_};
  for (std::size_t index = 0; index < unit.naa.size() / 2; ++index) {
    std::from_chars(&unit.naa[2 * index], &unit.naa[2 * index + 2], settings.naa[index], 16);
  }
  unit.scsi = scsi::LogicalUnit::create(unit.disk, std::move(settings));
  if (unit.scsi->reservations().unreadable) {
    log_error(fmt::format(
        "the saved reservations of {0} are damaged, or from a newer release, so every host is fenced; upgrade Coppice, "
        "or stop the hosts that should not write and run `coppice reservation clear {0}`",
        disk.name));
  }
  return unit;
}

void Disks::refresh(engine::DiskId disk, bool is_lun) {
  const Result<engine::DiskInfo> info = pool_->info(disk);
  const bool exists = info && !info->deleted && !info->provisional;
  const Result<VolumeRecord> record = exists ? read_record(*info) : VolumeRecord{};
  const config::VolumeOptions options = record ? record->effective() : config::VolumeOptions{};
  if (options != options_of(disk)) changed_.ring();
  options_.erase(disk);
  if (options != config::VolumeOptions{}) options_[disk] = options;
  set_replica(disk, exists && server::is_replica(*info));

  const auto found = units_.find(disk);
  if (found == units_.end()) return;
  Unit& unit = found->second;
  if (!exists || (!is_lun && (unit.naa != naa_of(*info) || unit.serial != serial_of(*info)))) {
    units_.erase(found);
    return;
  }
  unit.throttle->set(options.limits.value_or(config::Limits{}));
  const config::WriteCache write_cache = options.write_cache.value_or(config::WriteCache::kAuto);
  if (std::exchange(unit.write_cache, write_cache) != write_cache) unit.scsi->set_write_cache(to_scsi(write_cache));
  if (unit.disk->set_size(info->size)) unit.scsi->capacity_changed();
}

}  // namespace coppice::server
