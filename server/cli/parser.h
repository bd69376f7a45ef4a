#pragma once

namespace coppice::cli {

// Runs the command that the arguments name, and returns the exit status.
int run(int argc, char** argv);

}  // namespace coppice::cli
