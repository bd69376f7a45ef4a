#include "server/core/volumes.h"

#include <fmt/format.h>

#include "server/core/schedule.h"

namespace coppice::server {
namespace {

using engine::DiskId;
using engine::DiskInfo;

std::uint64_t whole_sectors(std::uint64_t size, std::uint32_t sector_size) {
  return size > engine::kMaxVolumeSize || sector_size == 0 ? size : round_up(size, sector_size);
}

Error given_by_file(const std::string& what, const std::string& volume) {
  return {ErrorCode::kBusy,
          fmt::format("the configuration file gives the {} of {}; change it there, and reload", what, volume)};
}

Error not_a_volume(const std::string& name) {
  return {ErrorCode::kInvalid, name + " is a snapshot, and this needs a volume"};
}

Error is_a_replica(const std::string& name) {
  return {ErrorCode::kReadOnly,
          fmt::format("{0} is a replica, which only streams may change; clone it, or run `coppice "
                      "volume promote {0}`",
                      name)};
}

}  // namespace

void Volumes::settings_changed() {
  declared_.clear();
  for (const config::VolumeSettings& volume : settings_->volumes) declared_[volume.name] = &volume;
}

DiskDetails Volumes::details(const DiskInfo& disk) const {
  const config::VolumeOptions options = disks_->options_of(disk.id);
  return {.declared = declared_.contains(disk.name),
          .scheduled = disk.is_snapshot() && disk.attributes.contains(kScheduledAttribute),
          .write_cache = options.write_cache.value_or(config::WriteCache::kAuto),
          .limits = options.limits.value_or(config::Limits{}),
          .snapshots = options.snapshots.value_or(config::Schedule{}),
          .warn_at = options.warn_at.value_or(0),
          .naa = disks_->naa_of(disk),
          .serial = disks_->serial_of(disk),
          .luns = targets_->luns_of(disk.id)};
}

Result<DiskInfo> Volumes::refreshed(DiskId volume) {
  disks_->refresh(volume, targets_->is_lun(volume));
  return pool_->info(volume);
}

Status Volumes::check_options(const config::VolumeOptions& options, DiskId volume) const {
  if (options.limits) TRY(config::check_limits(*options.limits));
  if (options.serial) TRY(config::check_serial(*options.serial));
  if (options.warn_at && !(*options.warn_at >= 0 && *options.warn_at <= 100)) {
    return Error(ErrorCode::kInvalid, "a threshold is a percentage from 0 to 100");
  }
  if (options.snapshots && (options.snapshots->every.count() < 0 || options.snapshots->every.count() > UINT32_MAX)) {
    return Error(ErrorCode::kInvalid, "a schedule's period is from one second to a hundred years");
  }
  config::VolumeOptions identity{.serial = options.serial};
  if (options.naa) {
    const Result<std::string> naa = config::parse_naa(*options.naa);
    TRY(naa);
    identity.naa = *naa;
  }
  return disks_->check_identity(identity, volume);
}

Task<Result<DiskInfo>> Volumes::create(std::optional<std::string> source, engine::VolumeSpec spec,
                                       config::VolumeOptions options) {
  CO_TRY(check_options(options, DiskId::kNone));
  for (const auto& [key, value] : spec.labels) CO_TRY(config::check_label(key, value));
  const std::optional<std::string> record = encode(VolumeRecord{.own = options});
  if (record) spec.attributes[kVolumeAttribute] = *record;
  Result<DiskId> made = DiskId::kNone;
  if (source) {
    const Result<DiskInfo> origin = disks_->find_readable(*source);
    CO_TRY(origin);
    spec.sector_size = origin->sector_size;
    spec.size = whole_sectors(spec.size, spec.sector_size);
    made = co_await pool_->clone(origin->id, spec);
  } else {
    spec.size = whole_sectors(spec.size, spec.sector_size);
    made = co_await pool_->create_volume(spec);
  }
  CO_TRY(made);
  co_return refreshed(*made);
}

Task<Result<DiskInfo>> Volumes::publish(DiskId volume) {
  const engine::VolumeChange change{.publish = true};
  CO_TRY(co_await pool_->change_volume(volume, change));
  co_return refreshed(volume);
}

std::vector<LunInfo> Volumes::family_luns(DiskId volume) const {
  std::vector<LunInfo> luns;
  for (const auto& [id, unit] : disks_->units()) {
    if (unit.volume != volume) continue;
    for (LunInfo& lun : targets_->luns_of(id)) luns.push_back(std::move(lun));
  }
  return luns;
}

Status Volumes::check_update(const DiskInfo& volume, const VolumeRecord& record, const VolumeUpdate& update) const {
  const auto declared = declared_.find(volume.name);
  if (update.name && *update.name != volume.name) {
    TRY(check_unlinked(volume.name));
    if (declared != declared_.end()) return given_by_file("name", volume.name);
    for (const LunInfo& lun : family_luns(volume.id)) {
      if (lun.owner != Owner::kFile) continue;
      return Error(ErrorCode::kBusy,
                   fmt::format("the configuration file names {} as LUN {} of {}; take it out there first", lun.volume,
                               lun.lun, lun.target));
    }
  }
  if (update.size && whole_sectors(*update.size, volume.sector_size) < volume.size) {
    return Error(ErrorCode::kInvalid,
                 fmt::format("{} has {}, and a volume cannot shrink", volume.name, config::format_size(volume.size)));
  }
  const bool scheduling = update.options.snapshots && update.options.snapshots->every.count() > 0;
  if ((update.size || scheduling) && disks_->is_replica(volume.id)) return is_a_replica(volume.name);
  if (update.thick && declared != declared_.end() && declared->second->thick.value_or(*update.thick) != *update.thick) {
    return given_by_file("thick setting", volume.name);
  }
  for (const auto& [key, value] : update.labels) {
    if (value) TRY(config::check_label(key, *value));
    if (record.declared_labels.contains(key)) return given_by_file("label " + key, volume.name);
  }
  const config::VolumeOptions& file = record.declared;
  const config::VolumeOptions& asked = update.options;
  if (file.write_cache && asked.write_cache) return given_by_file("write_cache", volume.name);
  if (file.limits && asked.limits) return given_by_file("limits", volume.name);
  if (file.snapshots && asked.snapshots) return given_by_file("schedule", volume.name);
  if (file.warn_at && asked.warn_at) return given_by_file("threshold", volume.name);
  if ((file.naa && asked.naa) || (file.serial && asked.serial)) return given_by_file("identity", volume.name);
  if (asked.naa || asked.serial) TRY(check_unmapped(volume.id));
  return check_options(asked, volume.id);
}

Task<Result<DiskInfo>> Volumes::update(std::string name, VolumeUpdate update) {
  const Result<DiskInfo> volume = disks_->find_readable(name);
  CO_TRY(volume);
  if (volume->is_snapshot()) co_return not_a_volume(name);
  Result<VolumeRecord> record = read_record(*volume);
  CO_TRY(record);
  CO_TRY(check_update(*volume, *record, update));
  engine::VolumeChange change{.thick = update.thick, .labels = update.labels};
  if (update.name != volume->name) change.name = update.name;
  if (update.size) change.size = whole_sectors(*update.size, volume->sector_size);
  if (update.options != config::VolumeOptions{}) {
    record->own = overlay(record->own, update.options);
    change.attributes[kVolumeAttribute] = encode(*record);
  }
  CO_TRY(co_await pool_->change_volume(volume->id, change));
  const Result<DiskInfo> updated = refreshed(volume->id);
  // A host that finds its write cache gone will not flush what it wrote before.
  if (!change.attributes.empty()) CO_TRY(co_await pool_->flush());
  co_return updated;
}

Status Volumes::check_unmapped(DiskId disk) const {
  const std::vector<LunInfo> luns = targets_->luns_of(disk);
  if (luns.empty()) return {};
  const LunInfo& lun = luns.front();
  const std::string remedy = lun.owner == Owner::kFile
                                 ? "take it out of the configuration file and reload"
                                 : fmt::format("run `coppice lun unmap {} {}`", lun.target, lun.lun);
  return Error(ErrorCode::kBusy, fmt::format("{} is LUN {} of {}; {} first", lun.volume, lun.lun, lun.target, remedy));
}

Status Volumes::check_unlinked(const std::string& volume) const {
  for (const config::LinkSettings& link : settings_->replication) {
    if (std::ranges::count(link.volumes, volume) == 0) continue;
    return Error(
        ErrorCode::kBusy,
        fmt::format("the configuration file replicates {} over {}; take it out and reload first", volume, link.name));
  }
  return {};
}

Task<Status> Volumes::remove(std::string name, engine::Snapshots snapshots) {
  const Result<DiskInfo> volume = disks_->find(name);
  CO_TRY(volume);
  if (volume->is_snapshot()) co_return not_a_volume(name);
  if (declared_.contains(name)) {
    co_return Error(ErrorCode::kBusy, name + " is declared in the configuration file; take it out and reload first");
  }
  CO_TRY(check_unlinked(name));
  CO_TRY(check_unmapped(volume->id));
  if (snapshots == engine::Snapshots::kDelete) {
    for (const LunInfo& lun : family_luns(volume->id)) CO_TRY(check_unmapped(lun.disk));
  }
  if (snapshots == engine::Snapshots::kRefuse && volume->snapshots > 0) {
    co_return Error(ErrorCode::kBusy, fmt::format("{} has {} snapshot{}; add --with-snapshots or --keep-snapshots",
                                                  name, volume->snapshots, volume->snapshots == 1 ? "" : "s"));
  }
  CO_TRY(co_await pool_->remove(volume->id, snapshots));
  std::vector<DiskId> family{volume->id};
  for (const auto& [id, unit] : disks_->units()) {
    if (unit.volume == volume->id) family.push_back(id);
  }
  for (const DiskId id : family) disks_->refresh(id, targets_->is_lun(id));
  co_return Status();
}

Task<Result<std::vector<DiskInfo>>> Volumes::snapshot(std::vector<std::string> names, engine::TextMap attributes) {
  if (names.empty()) co_return Error(ErrorCode::kInvalid, "name at least one volume");
  const engine::Time now = wall_clock();
  std::vector<engine::SnapshotSpec> specs;
  for (const std::string& name : names) {
    const std::size_t at = name.find('@');
    const Result<DiskInfo> volume = disks_->find_readable(name.substr(0, at));
    CO_TRY(volume);
    if (disks_->is_replica(volume->id)) co_return is_a_replica(volume->name);
    const std::string label = at == std::string::npos ? dated_name(*pool_, name, "", now) : name.substr(at + 1);
    specs.push_back({volume->id, label, attributes});
  }
  const Result<std::vector<DiskId>> taken = co_await pool_->snapshot(specs);
  CO_TRY(taken);
  std::vector<DiskInfo> snapshots;
  for (const DiskId id : *taken) {
    Result<DiskInfo> snapshot = pool_->info(id);
    CO_TRY(snapshot);
    snapshots.push_back(std::move(*snapshot));
  }
  co_return snapshots;
}

Result<DiskInfo> Volumes::find_snapshot(const std::string& name) const {
  if (name.find('@') != std::string::npos) return disks_->find(name);
  return Error(ErrorCode::kInvalid, fmt::format("{0} names no snapshot; write {0}@SNAPSHOT", name));
}

Result<DiskId> Volumes::deletable_snapshot(const std::string& name) const {
  const Result<DiskInfo> snapshot = find_snapshot(name);
  TRY(snapshot);
  TRY(check_unmapped(snapshot->id));
  return snapshot->id;
}

Task<Result<RollbackReport>> Volumes::rollback(std::string name, RollbackOptions options) {
  const Result<DiskInfo> snapshot = find_snapshot(name);
  CO_TRY(snapshot);
  const Result<DiskInfo> volume = disks_->find_readable(name.substr(0, name.find('@')));
  CO_TRY(volume);
  if (disks_->is_replica(volume->id)) co_return is_a_replica(volume->name);
  for (const LunInfo& lun : targets_->luns_of(volume->id)) {
    const std::string initiator = options.force ? "" : targets_->initiator_of(lun.target);
    if (initiator.empty()) continue;
    co_return Error(ErrorCode::kBusy,
                    fmt::format("{} is logged in to {}, where {} is LUN {}; unmount the disk there, then use --force",
                                initiator, lun.target, volume->name, lun.lun));
  }
  std::optional<std::string> keep_as;
  if (!options.discard) keep_as = dated_name(*pool_, volume->name, "before-rollback-", wall_clock());
  CO_TRY(co_await pool_->rollback(snapshot->id, keep_as));
  const Result<DiskInfo> restored = refreshed(volume->id);
  CO_TRY(restored);
  if (disks_->units().contains(volume->id)) disks_->units().at(volume->id).scsi->contents_replaced();
  co_return RollbackReport{*restored, keep_as ? volume->name + "@" + *keep_as : ""};
}

}  // namespace coppice::server
