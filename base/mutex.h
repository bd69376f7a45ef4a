#pragma once

#include <atomic>
#include <cstdint>
#include <mutex>

namespace coppice {

// A mutex for holds that are shorter than a sleep and a wake-up: it spins for a moment first.
class Mutex {
 public:
  void lock() {
    if (!mutex_.try_lock()) contend();
  }
  void unlock() { mutex_.unlock(); }

  // Call it unlocked, between two holds. A sleeper is slow to wake, and would find the mutex taken again every time, so
  // this returns only when some thread that was waiting has had it.
  void give_way() const;
  bool contended() const { return waiting_ > 0; }

 private:
  void contend();

  std::mutex mutex_;
  std::atomic<std::uint32_t> waiting_ = 0;
  std::atomic<std::uint32_t> served_ = 0;
};

}  // namespace coppice
