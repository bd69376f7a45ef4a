#pragma once

#include <string>
#include <vector>

#include "server/core/disks.h"
#include "server/core/targets.h"

namespace coppice::server {

// The changes that only a replica undergoes. Control loop only, and one change at a time.
class Replicas {
 public:
  // `settings` are those in force, whenever they are read.
  Replicas(Disks& disks, Targets& targets, const config::Settings& settings)
      : pool_(&disks.pool()), disks_(&disks), targets_(&targets), settings_(&settings) {}

  Task<Result<engine::DiskInfo>> adopt(Arrival arrival);
  Task<Result<engine::DiskInfo>> promote(std::string name);
  Task<Result<RollbackReport>> demote(std::string name);
  Task<Result<std::vector<engine::DiskInfo>>> prune(std::string name, config::Retention keep, std::string common);

  // Whether no retention may delete the snapshot: it is a LUN, is being erased, or a link needs it.
  bool in_use(engine::DiskId snapshot) const;

 private:
  Result<engine::DiskInfo> find_replica(const std::string& name) const;
  void show(engine::DiskId volume);

  engine::Pool* pool_;
  Disks* disks_;
  Targets* targets_;
  const config::Settings* settings_;
};

}  // namespace coppice::server
