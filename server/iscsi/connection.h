#pragma once

#include <memory>

#include "server/iscsi/registry.h"

namespace coppice::server {

// Serves an accepted, non-blocking socket on one of the registry's loops, and closes it. Call from any thread.
void serve_iscsi_connection(const std::shared_ptr<ConnectionRegistry>& registry, int socket, const IscsiRoute& route);

}  // namespace coppice::server
