// What the load programs share: their data, their order of blocks, and the figures that they print.
#pragma once

#include <algorithm>
#include <chrono>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <ctime>
#include <functional>
#include <numeric>
#include <random>
#include <span>
#include <vector>

namespace coppice::bench {

// Seconds on CLOCK_MONOTONIC, which the harness reads too.
inline double now() {
  return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

// User and system time of all threads of a process, io_uring's workers included. Zero for no process.
inline double cpu_seconds(pid_t process) {
  clockid_t clock{};
  timespec time{};
  if (process == 0 || clock_getcpuclockid(process, &clock) != 0 || clock_gettime(clock, &time) != 0) return 0;
  return static_cast<double>(time.tv_sec) + static_cast<double>(time.tv_nsec) / 1e9;
}

// Each of `count` blocks once.
inline std::vector<std::uint32_t> block_order(std::size_t count, bool shuffled, std::mt19937_64& random) {
  std::vector<std::uint32_t> order(count);
  std::iota(order.begin(), order.end(), 0);
  if (shuffled) std::ranges::shuffle(order, random);
  return order;
}

// Puts a random word at every `stride` bytes.
inline void scatter(std::span<std::byte> data, std::size_t stride, std::mt19937_64& random) {
  for (std::size_t at = 0; at + sizeof(std::uint64_t) <= data.size(); at += stride) {
    const std::uint64_t word = random();
    std::memcpy(&data[at], &word, sizeof word);
  }
}

inline void make_incompressible(std::span<std::byte> data, std::mt19937_64& random) { scatter(data, 8, random); }

// Makes each 4 KiB differ from all written before, at little cost to the client.
inline void make_unique_blocks(std::span<std::byte> data, std::mt19937_64& random) { scatter(data, 4096, random); }

// Prints the members of a JSON object, without its braces. There must be a latency; all are given in seconds.
inline void print_figures(std::vector<float>& latencies, double seconds, double cpu) {
  std::ranges::sort(latencies);
  const auto count = static_cast<double>(latencies.size());
  const auto microseconds = [&](double share) { return latencies[static_cast<std::size_t>(count * share)] * 1e6; };
  std::printf(R"("operations": %.0f, "seconds": %.6f, "p50": %.1f, "p99": %.1f, "p999": %.1f, "cpu": %.3f)", count,
              seconds, microseconds(0.5), microseconds(0.99), microseconds(0.999), cpu / count * 1e6);
}

}  // namespace coppice::bench
