#pragma once

#include <cstdint>
#include <stdexcept>
#include <string>
#include <utility>

#include "base/result.h"

namespace coppice::cli {

enum class Exit : std::uint8_t { kDone = 0, kFailed = 1, kUsage = 2 };

// Ends a command early. The command line alone throws: whatever goes wrong in it, all that is left to do is to say so.
class Stop : public std::runtime_error {
 public:
  Stop(Exit status, const std::string& message) : std::runtime_error(message), status_(status) {}
  Exit status() const { return status_; }

 private:
  Exit status_;
};

template <class T>
T or_stop(Result<T> result, Exit status = Exit::kFailed) {
  if (!result) throw Stop(status, result.error().message);
  return std::move(*result);
}

inline void or_stop(const Status& status) {
  if (!status) throw Stop(Exit::kFailed, status.error().message);
}

}  // namespace coppice::cli
