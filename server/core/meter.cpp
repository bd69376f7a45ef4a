#include "server/core/meter.h"

#include <algorithm>

namespace coppice::server {
namespace {

using std::chrono::nanoseconds;

constexpr auto kRelaxed = std::memory_order_relaxed;

}  // namespace

void Throttle::Rate::set(std::uint64_t per_second) {
  if (per_second_.exchange(per_second, kRelaxed) != per_second) paid_until_.store({}, kRelaxed);
}

// A command waits until those before it are paid for, less the burst.
nanoseconds Throttle::Rate::charge(std::uint64_t amount, Instant now) {
  const std::uint64_t per_second = per_second_.load(kRelaxed);
  if (per_second == 0 || amount == 0) return {};
  const std::chrono::duration<double> exact(static_cast<double>(amount) / static_cast<double>(per_second));
  const auto cost = std::chrono::round<nanoseconds>(std::min<std::chrono::duration<double>>(exact, kLongestDelay));
  Instant before = paid_until_.load(kRelaxed);
  Instant start;
  do {
    start = std::clamp<Instant>(before, now - kBurst, now + kLongestDelay);
  } while (!paid_until_.compare_exchange_weak(before, start + cost, kRelaxed));
  return std::max<nanoseconds>(start - now, {});
}

void Throttle::set(const config::Limits& limits) {
  operations_.set(limits.iops);
  bytes_.set(limits.bandwidth);
  active_.store(limits != config::Limits{}, kRelaxed);
}

nanoseconds Throttle::admit(std::uint64_t bytes, Instant now) {
  return std::max(operations_.charge(1, now), bytes_.charge(bytes, now));
}

// Flushes, and the commands by which hosts probe paths and hold locks, are never delayed.
nanoseconds LunMeter::admit(scsi::Operation operation, std::uint64_t bytes) {
  if (!throttle_->active() || operation == scsi::Operation::kFlush || operation == scsi::Operation::kOther) return {};
  const std::uint64_t moved = operation == scsi::Operation::kUnmap ? 0 : bytes;
  const nanoseconds delay = throttle_->admit(moved, std::chrono::steady_clock::now());
  throttled_.fetch_add(static_cast<std::uint64_t>(delay.count()), kRelaxed);
  return delay;
}

void LunMeter::record(scsi::Operation operation, std::uint64_t bytes, nanoseconds took, bool failed) {
  Counters& counters = counters_[static_cast<std::size_t>(operation)];
  const auto* bound = std::ranges::find_if(kLatencyBounds, [&](auto limit) { return took <= limit; });
  counters.latency[static_cast<std::size_t>(bound - kLatencyBounds.begin())].fetch_add(1, kRelaxed);
  counters.nanoseconds.fetch_add(static_cast<std::uint64_t>(took.count()), kRelaxed);
  (failed ? counters.errors : counters.bytes).fetch_add(failed ? 1 : bytes, kRelaxed);
}

LunMetrics LunMeter::read() const {
  LunMetrics metrics{.throttled = nanoseconds(throttled_.load(kRelaxed))};
  for (std::size_t operation = 0; operation < counters_.size(); ++operation) {
    const Counters& from = counters_[operation];
    OperationMetrics& to = metrics.operations[operation];
    to.errors = from.errors.load(kRelaxed);
    to.bytes = from.bytes.load(kRelaxed);
    to.time = nanoseconds(from.nanoseconds.load(kRelaxed));
    for (std::size_t bucket = 0; bucket < to.latency.size(); ++bucket) {
      to.latency[bucket] = from.latency[bucket].load(kRelaxed);
      to.count += to.latency[bucket];
    }
  }
  return metrics;
}

}  // namespace coppice::server
