#pragma once

#include <string>

#include "server/core/service.h"
#include "server/replication/links.h"

namespace coppice::api {

// In Prometheus's text format, version 0.0.4. It walks no tree and lists no snapshot.
std::string metrics_text(server::Service& service, std::size_t running_jobs, const replication::Links& links);

}  // namespace coppice::api
