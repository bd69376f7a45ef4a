#pragma once

namespace coppice {

[[noreturn]] void invariant_failed(const char* condition, const char* file, int line);

}  // namespace coppice

// Stops the process if our own code broke a promise. It stays on in release builds, so no bytes from a disk, a file or
// the network may be able to trip it.
#define INVARIANT(condition) \
  ((condition) ? static_cast<void>(0) : ::coppice::invariant_failed(#condition, __FILE__, __LINE__))
