#pragma once

#include <cstdint>
#include <cstdlib>
#include <string>

namespace coppice::testing {

// A number from the environment, by which a test is scaled or repeated.
inline std::uint64_t setting(const char* name, std::uint64_t otherwise) {
  const char* text = std::getenv(name);
  return text != nullptr ? std::stoull(text) : otherwise;
}

}  // namespace coppice::testing
