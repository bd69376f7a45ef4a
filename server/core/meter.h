// Limits and counters on the data path. Any thread may call them, and none takes a lock.
#pragma once

#include <array>
#include <atomic>
#include <chrono>
#include <memory>

#include "base/executor.h"
#include "protocol/scsi/target.h"
#include "server/core/types.h"

namespace coppice::server {

// One volume's limits, shared by all its LUNs and sessions.
class Throttle {
 public:
  // What an idle volume has saved up.
  static constexpr std::chrono::milliseconds kBurst{100};
  // The limit gives way before an initiator's timeout would fail the command.
  static constexpr std::chrono::seconds kLongestDelay{10};

  void set(const config::Limits& limits);
  bool active() const { return active_.load(std::memory_order_relaxed); }
  // Charges one operation, and returns how long it must wait.
  std::chrono::nanoseconds admit(std::uint64_t bytes, Instant now);

 private:
  class Rate {
   public:
    void set(std::uint64_t per_second);
    std::chrono::nanoseconds charge(std::uint64_t amount, Instant now);

   private:
    std::atomic<std::uint64_t> per_second_ = 0;
    std::atomic<Instant> paid_until_{};
  };

  std::atomic<bool> active_ = false;
  Rate operations_;
  Rate bytes_;
};

class LunMeter final : public scsi::Meter {
 public:
  explicit LunMeter(std::shared_ptr<Throttle> throttle) : throttle_(std::move(throttle)) {}

  std::chrono::nanoseconds admit(scsi::Operation operation, std::uint64_t bytes) override;
  void record(scsi::Operation operation, std::uint64_t bytes, std::chrono::nanoseconds took, bool failed) override;

  // All but LunMetrics::lun.
  LunMetrics read() const;

 private:
  using Counter = std::atomic<std::uint64_t>;

  struct Counters {
    Counter errors = 0;
    Counter bytes = 0;
    Counter nanoseconds = 0;
    std::array<Counter, kLatencyBounds.size() + 1> latency{};
  };

  std::shared_ptr<Throttle> throttle_;
  std::array<Counters, kOperationNames.size()> counters_;
  Counter throttled_ = 0;
};

}  // namespace coppice::server
