// What needs no running server. Each call blocks; those on the pool fail with kBusy while a server has it.
#pragma once

#include <string>

#include "config/settings.h"
#include "engine/types.h"

namespace coppice::server {

// The checked settings in the file at `path`, or the defaults if `path` is empty. Fails with kInvalid.
Result<config::Settings> load_configuration(const std::string& path);

// Makes an empty pool of the configured devices, and notes it beside the token. Destroying a pool needs `force`.
Result<engine::PoolStatus> format_pool(const config::Settings& settings, bool force);

// Opens the pool and checks it: read-only, or after a repair. Progress counts bytes.
Result<engine::CheckReport> check_pool(const config::Settings& settings, bool repair,
                                       const engine::Progress& progress = {});

}  // namespace coppice::server
