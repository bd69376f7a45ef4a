#pragma once

#include "server/core/serve.h"

namespace coppice::api {

// Opens the management port; without a service, that of a standby. Call it on the control loop.
Result<std::unique_ptr<server::Management>> start_management(const config::ManagementSettings& settings,
                                                             server::Service* service, EventLoop& control);

}  // namespace coppice::api
