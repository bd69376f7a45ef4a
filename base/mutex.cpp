#include "base/mutex.h"

#include <thread>

namespace coppice {
namespace {

constexpr int kLongestBackoff = 128;  // In pauses. All of them together take some microseconds.

void relax() {
#ifdef __x86_64__
  __builtin_ia32_pause();
#elif defined(__aarch64__)
  asm volatile("yield");
#endif
}

}  // namespace

void Mutex::contend() {
  ++waiting_;
  bool taken = false;
  for (int backoff = 2; !taken && backoff <= kLongestBackoff; backoff *= 2) {
    for (int pauses = 0; pauses < backoff; ++pauses) relax();
    taken = mutex_.try_lock();
  }
  if (!taken) mutex_.lock();
  ++served_;
  --waiting_;
}

void Mutex::give_way() const {
  for (const std::uint32_t served = served_; contended() && served_ == served;) std::this_thread::yield();
}

}  // namespace coppice
