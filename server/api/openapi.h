#pragma once

#include "server/api/route.h"

namespace coppice::api {

// The OpenAPI 3.1 description of `routes`.
json::value describe(const Routes& routes);

}  // namespace coppice::api
