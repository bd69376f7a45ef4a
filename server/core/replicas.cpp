#include "server/core/replicas.h"

#include <fmt/format.h>

#include <algorithm>
#include <set>

#include "protocol/scsi/saved_state.h"
#include "server/core/marks.h"
#include "server/core/schedule.h"

namespace coppice::server {

using engine::DiskId;
using engine::DiskInfo;

Result<DiskInfo> Replicas::find_replica(const std::string& name) const {
  Result<DiskInfo> volume = disks_->find_readable(name);
  if (volume && !is_replica(*volume)) return Error(ErrorCode::kInvalid, name + " is not a replica");
  return volume;
}

void Replicas::show(DiskId volume) {
  disks_->refresh(volume, targets_->is_lun(volume));
  targets_->protection_changed(volume);
}

Task<Result<DiskInfo>> Replicas::adopt(Arrival arrival) {
  const bool fresh = arrival.replica == DiskId::kNone;
  if (!fresh && !disks_->is_replica(arrival.replica)) {
    co_return Error(ErrorCode::kBusy, arrival.volume + " was promoted or deleted while the stream was coming in");
  }
  const DiskId volume = fresh ? arrival.filled : arrival.replica;
  engine::AdoptSpec spec{.filled = arrival.filled,
                         .snapshot = {.volume = volume, .name = arrival.name},
                         .size = arrival.size,
                         .created = arrival.created};
  spec.snapshot.attributes[kIdentityAttribute] = arrival.identity;
  if (arrival.automatic) spec.snapshot.attributes[kAutomaticAttribute] = "1";
  const Result<DiskId> snapshot = co_await pool_->adopt(spec);
  CO_TRY(snapshot);
  if (fresh) {
    engine::VolumeChange change{.name = arrival.volume, .publish = true};
    change.attributes[kReplicaAttribute] = "1";
    change.attributes[kIdentityAttribute] = arrival.lineage;
    CO_TRY(co_await pool_->change_volume(volume, change));
  }
  show(volume);
  if (disks_->units().contains(volume)) disks_->units().at(volume).scsi->contents_replaced();
  co_return pool_->info(*snapshot);
}

Task<Result<DiskInfo>> Replicas::promote(std::string name) {
  const Result<DiskInfo> volume = find_replica(name);
  CO_TRY(volume);
  engine::VolumeChange change;
  change.attributes[kReplicaAttribute] = std::nullopt;
  CO_TRY(co_await pool_->change_volume(volume->id, change));
  show(volume->id);
  co_return pool_->info(volume->id);
}

Task<Result<RollbackReport>> Replicas::demote(std::string name) {
  const Result<DiskInfo> volume = disks_->find_readable(name);
  CO_TRY(volume);
  if (is_replica(*volume)) co_return Error(ErrorCode::kInvalid, name + " is a replica already");
  for (const LunInfo& lun : targets_->luns_of(volume->id)) {
    const std::string initiator = lun.read_only ? "" : targets_->initiator_of(lun.target);
    if (initiator.empty()) continue;
    co_return Error(ErrorCode::kBusy, fmt::format("{} is logged in to {}, where {} is LUN {}; log it out first",
                                                  initiator, lun.target, name, lun.lun));
  }
  // The next command of any host would carry it on, also through a read-only LUN.
  const std::optional<scsi::SavedState> state = scsi::SavedState::decode(disks_->unit(*volume).disk->load_state(), "");
  if (state && state->sanitize) {
    co_return Error(ErrorCode::kBusy, name + " has an unfinished SANITIZE; let a host log in until it is done");
  }
  // Writes stop first, so that the snapshot holds everything that a stream would replace.
  disks_->set_replica(volume->id, true);
  targets_->protection_changed(volume->id);
  std::vector<engine::SnapshotSpec> specs(1);
  specs[0] = {volume->id, dated_name(*pool_, name, "before-demotion-", wall_clock())};
  const Result<std::vector<DiskId>> kept = co_await pool_->snapshot(specs);
  engine::VolumeChange change;
  change.attributes[kReplicaAttribute] = "1";
  Status status = kept ? Status() : kept.error();
  if (status) status = co_await pool_->change_volume(volume->id, change);
  show(volume->id);
  CO_TRY(status);
  const Result<DiskInfo> replica = pool_->info(volume->id);
  CO_TRY(replica);
  co_return RollbackReport{*replica, name + "@" + specs[0].name};
}

Task<Result<std::vector<DiskInfo>>> Replicas::prune(std::string name, config::Retention keep, std::string common) {
  const Result<DiskInfo> volume = find_replica(name);
  CO_TRY(volume);
  std::vector<DiskInfo> snapshots = pool_->snapshots(volume->id);
  std::erase_if(snapshots, [](const DiskInfo& one) { return !one.attributes.contains(kAutomaticAttribute); });
  std::ranges::reverse(snapshots);
  // Old snapshots may arrive late, and the sender's clock may have been wrong, so both orders must agree.
  std::set<DiskId> arrived_early;
  for (const DiskInfo& snapshot : unretained(snapshots, keep)) arrived_early.insert(snapshot.id);
  std::ranges::sort(snapshots, std::greater(), [](const DiskInfo& one) { return std::pair(one.created, one.id); });
  std::vector<DiskInfo> deleted;
  for (const DiskInfo& snapshot : unretained(snapshots, keep)) {
    if (!arrived_early.contains(snapshot.id) || identity_of(snapshot) == common || in_use(snapshot.id)) continue;
    CO_TRY(co_await pool_->remove(snapshot.id));
    disks_->refresh(snapshot.id, false);
    deleted.push_back(snapshot);
  }
  co_return deleted;
}

bool Replicas::in_use(DiskId snapshot) const {
  if (targets_->is_lun(snapshot) || disks_->hidden(snapshot)) return true;
  const Result<DiskInfo> info = pool_->info(snapshot);
  if (!info) return false;
  const std::string volume = info->name.substr(0, info->name.find('@'));
  return std::ranges::any_of(settings_->replication, [&](const config::LinkSettings& link) {
    if (std::ranges::count(link.volumes, volume) == 0) return false;
    const Result<LinkRecord> record = read_link(*pool_, info->volume, link.name);
    // One that cannot be read may name any snapshot.
    return !record || snapshot == record->common || snapshot == record->sending;
  });
}

}  // namespace coppice::server
