#include "base/random.h"

#include <sys/random.h>

#include <cerrno>

#include "base/invariant.h"

namespace coppice {

void fill_random(Bytes bytes) {
  while (!bytes.empty()) {
    const ssize_t filled = getrandom(bytes.data(), bytes.size(), 0);
    INVARIANT(filled > 0 || errno == EINTR);
    if (filled > 0) bytes = bytes.subspan(filled);
  }
}

}  // namespace coppice
