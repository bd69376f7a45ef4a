#pragma once

#include "server/core/serve.h"

namespace coppice::api {

// Opens the management port as the Service's settings describe it. Call it on the control loop.
Result<std::unique_ptr<server::Management>> start_management(server::Service& service, EventLoop& control);

}  // namespace coppice::api
