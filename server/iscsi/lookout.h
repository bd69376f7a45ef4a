#pragma once

#include <chrono>

#include "base/executor.h"

namespace coppice::server {

// Decides whether to poll a socket for a moment rather than sleep. A near host that sends one read at a time has its
// next one ready in less time than it takes to sleep and be woken. For any other, polling seldom begins and soon ends.
class Lookout {
 public:
  // `lone` says that what arrived was one command without data, and has been answered.
  void received(bool lone, Instant now) {
    streak_ = lone ? std::min(streak_ + 1, kStreak) : 0;
    until_ = now + kWindow;
  }

  // Asked whenever the socket is empty.
  bool polls(Instant now) {
    if (streak_ == kStreak && now >= until_) streak_ = 0;
    return streak_ == kStreak;
  }

 private:
  static constexpr int kStreak = 32;
  static constexpr Duration kWindow = std::chrono::microseconds(75);

  int streak_ = 0;
  Instant until_;
};

}  // namespace coppice::server
