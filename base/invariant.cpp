#include "base/invariant.h"

#include <cstdio>
#include <cstdlib>

namespace coppice {

void invariant_failed(const char* condition, const char* file, int line) {
  std::fprintf(stderr, "coppice: internal error at %s:%d: %s\n", file, line, condition);
  std::abort();
}

}  // namespace coppice
