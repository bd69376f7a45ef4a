#pragma once

#include "engine/device.h"

namespace coppice::server {

// engine::open_file_device(), but it waits up to half a minute for a lock that no running server holds. That of a
// killed one lasts until the kernel has finished its I/O, some time after the process is gone; udev takes one too.
// Blocks.
Result<std::shared_ptr<engine::Device>> open_device_patiently(const std::string& path,
                                                              const engine::FileOptions& options);

}  // namespace coppice::server
