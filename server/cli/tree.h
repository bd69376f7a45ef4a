#pragma once

#include "server/api/json.h"

namespace coppice::cli {

// Draws the nodes of /v1/tree. A volume's own line of descent runs straight down, and only forks are indented, so a
// long chain of snapshots stays narrow.
void print_tree(api::View nodes);

}  // namespace coppice::cli
