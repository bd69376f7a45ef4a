#pragma once

#include <string>
#include <vector>

#include "server/core/disks.h"
#include "server/core/targets.h"

namespace coppice::server {

// The API's changes to volumes and snapshots, behind the guards that Service describes. Control loop only, and one
// change at a time.
class Volumes {
 public:
  // `settings` are those in force, whenever they are read.
  Volumes(Disks& disks, Targets& targets, const config::Settings& settings)
      : pool_(&disks.pool()), disks_(&disks), targets_(&targets), settings_(&settings) {}

  // Call when the settings have been replaced.
  void settings_changed();
  DiskDetails details(const engine::DiskInfo& disk) const;

  // A clone of `source`, or an empty volume if there is none.
  Task<Result<engine::DiskInfo>> create(std::optional<std::string> source, engine::VolumeSpec spec,
                                        config::VolumeOptions options);
  Task<Result<engine::DiskInfo>> publish(engine::DiskId volume);
  Task<Result<engine::DiskInfo>> update(std::string name, VolumeUpdate update);
  Task<Status> remove(std::string name, engine::Snapshots snapshots);
  Task<Result<std::vector<engine::DiskInfo>>> snapshot(std::vector<std::string> names, engine::TextMap attributes);
  // The snapshot, if nothing stands in the way of deleting it.
  Result<engine::DiskId> deletable_snapshot(const std::string& name) const;
  Task<Result<RollbackReport>> rollback(std::string name, RollbackOptions options);

 private:
  Result<engine::DiskInfo> find_snapshot(const std::string& name) const;
  Status check_options(const config::VolumeOptions& options, engine::DiskId volume) const;
  Status check_update(const engine::DiskInfo& volume, const VolumeRecord& record, const VolumeUpdate& update) const;
  Status check_unmapped(engine::DiskId disk) const;
  Status check_unlinked(const std::string& volume) const;
  // The LUNs that show the volume or one of its snapshots.
  std::vector<LunInfo> family_luns(engine::DiskId volume) const;
  Result<engine::DiskInfo> refreshed(engine::DiskId volume);

  engine::Pool* pool_;
  Disks* disks_;
  Targets* targets_;
  const config::Settings* settings_;
  std::map<std::string, const config::VolumeSettings*> declared_;
};

}  // namespace coppice::server
