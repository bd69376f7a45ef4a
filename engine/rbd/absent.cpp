// All that a build without librbd has of this folder.
#include "engine/rbd.h"

namespace coppice::engine {

Result<std::shared_ptr<RbdImage>> open_rbd_image(const RbdOptions& /*options*/) {
  return Error(ErrorCode::kUnsupported, "this program was built without Ceph; install librbd-dev and build it again");
}

}  // namespace coppice::engine
