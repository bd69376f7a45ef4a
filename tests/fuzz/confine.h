#pragma once

#include <string>
#include <vector>

namespace coppice::fuzz {

// From now on the calling thread, and those that it starts, can make no socket but a pair, and open no file but those
// at or below the given paths. Paths that do not exist are left out. Exits if the kernel has no Landlock.
void confine(const std::vector<std::string>& writable, const std::vector<std::string>& readable);

}  // namespace coppice::fuzz
