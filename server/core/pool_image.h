// Finding the image of a pool on Ceph, and becoming its owner.
#pragma once

#include <memory>
#include <string>

#include "config/settings.h"
#include "engine/rbd.h"

namespace coppice::server {

struct PoolImage {
  std::shared_ptr<engine::RbdImage> device;  // Null for a pool in files.
  bool fresh = false;                        // It was created just now, and so is ours to format.
};

inline bool is_on_ceph(const config::Settings& settings) { return settings.pool.devices.front().rbd.has_value(); }

enum class IfMissing : std::uint8_t {
  kFail,
  kCreateFirst,  // Creates it unless a pool has been noted.
  kCreate,
};

Task<Result<PoolImage>> open_pool_image(config::Settings settings, IfMissing if_missing);

// Fails with kBusy if its owner is alive, and otherwise waits until that one's lease has run out. `who` is for the
// messages of others. `carry_on` may cancel the wait.
Task<Status> take_pool_image(engine::RbdImage& image, std::string who, engine::Progress carry_on = {});

std::string host_name();

}  // namespace coppice::server
