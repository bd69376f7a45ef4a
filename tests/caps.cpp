// Linked into every GoogleTest program: a test, and any server that it starts, fails if it takes more memory than this.
// With CTest's time limit, that keeps a bound that does not hold from passing for one that does.
#include <sys/resource.h>

namespace {

[[gnu::constructor]] void cap_memory() {
  const rlimit limit{.rlim_cur = 1UL << 30, .rlim_max = RLIM_INFINITY};
  setrlimit(RLIMIT_DATA, &limit);
}

}  // namespace
