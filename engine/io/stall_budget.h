#pragma once

#include <algorithm>
#include <chrono>

#include "base/executor.h"

namespace coppice::engine {

// Decides whether an executor may make a call that could block. Calls that do are allowed a twentieth of its time.
class StallBudget {
 public:
  bool allows(Instant now) const { return paid_at_ <= now + kBurst * kShare; }

  void record(Instant began, Instant ended) {
    if (ended - began < kStall) return;
    paid_at_ = std::min(std::max(paid_at_, ended) + (ended - began) * kShare, ended + kLongestPenalty);
  }

 private:
  static constexpr Duration kStall = std::chrono::milliseconds(2);  // Copying the largest write takes less.
  static constexpr Duration kBurst = std::chrono::milliseconds(50);
  static constexpr Duration kLongestPenalty = std::chrono::minutes(1);
  static constexpr int kShare = 20;

  Instant paid_at_;
};

}  // namespace coppice::engine
