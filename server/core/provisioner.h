#pragma once

#include "server/core/planner.h"

namespace coppice::server {

// Makes a configuration true. New volumes stay provisional until every image is imported, and other changes go on
// meanwhile. A failure leaves none of them behind, and a crash only whole ones. Control loop only, one call at a time.
class Provisioner {
 public:
  // `changes` is held by whoever changes a volume or a target.
  Provisioner(Storage& storage, Disks& disks, Targets& targets, AsyncMutex& changes)
      : storage_(&storage), disks_(&disks), targets_(&targets), changes_(&changes) {}

  Task<Result<Plan>> plan(const config::Settings& running, const config::Settings& next);
  // Calls `committed` on success, before anything else can be changed. Progress counts the bytes of each import.
  Task<Result<Plan>> apply(const config::Settings& running, const config::Settings& next, engine::Progress progress,
                           std::function<void()> committed);

 private:
  Task<Status> prepare(const config::Settings& next, const Work& work, const engine::Progress& progress);
  Task<Status> create(const Work::Volume& volume, const engine::Progress& progress);
  Task<Status> publish(engine::DiskId volume);
  Task<Status> commit(const config::Settings& running, const config::Settings& next, const engine::Progress& progress);

  Storage* storage_;
  Disks* disks_;
  Targets* targets_;
  AsyncMutex* changes_;
  std::map<std::string, engine::DiskId> made_;  // By the call under way, and to be removed if it fails.
};

}  // namespace coppice::server
