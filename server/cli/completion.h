#pragma once

#include "server/cli/invocation.h"

namespace coppice::cli {

// Prints the bash script; or with --line, the words that could stand last on that command line.
void complete(Invocation& in);

}  // namespace coppice::cli
