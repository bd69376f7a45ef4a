#pragma once

#include <map>
#include <string>
#include <vector>

#include "server/core/storage.h"
#include "server/core/targets.h"

namespace coppice::server {

// What it takes to make a file true. It points into the settings that it was planned from.
struct Work {
  struct Device {
    const config::DeviceSettings* settings = nullptr;
    bool member = false;  // So it is to be grown, and not added.
  };

  struct Volume {
    const config::VolumeSettings* settings = nullptr;
    engine::VolumeSpec spec;
  };

  Plan plan;
  std::vector<Device> devices;
  std::vector<Volume> creations;  // Sources before their clones.
  std::vector<std::pair<engine::DiskId, engine::VolumeChange>> updates;
};

// Compares `next` with the pool, the targets and the `running` settings, and changes nothing. Fails with kInvalid and a
// line for each thing that cannot be done. The provisional volumes in `made` count as not yet there.
Task<Result<Work>> plan_work(const config::Settings& running, const config::Settings& next, Storage& storage,
                             const Disks& disks, const Targets& targets,
                             const std::map<std::string, engine::DiskId>& made);

// The targets as `next` wants them, once its volumes exist.
Targets::Edits target_edits(const config::Settings& next, const Disks& disks, const Targets& targets);

// `next`, but with what only a restart changes as it is in `running`.
config::Settings in_force(const config::Settings& running, config::Settings next);

}  // namespace coppice::server
