#pragma once

#include <cstdint>
#include <string>

namespace coppice::testing {

// Whether the simulated disks do what a flush asks.
enum class Flushes : std::uint8_t { kHonest, kIgnored };

struct HistoryResult {
  std::string fault;  // Empty if every promise held.
  std::uint64_t power_cuts = 0;
  std::uint64_t cuts_in_recovery = 0;
  std::uint64_t kills = 0;
  std::uint64_t operations = 0;
  std::uint64_t refused_for_space = 0;
};

// Runs random operations, several at a time, on a pool of a random shape; kills the process or cuts the power at random
// points; and after each recovery compares every disk with the model and runs the pool's check. At the end it deletes
// everything, and the pool must be empty.
HistoryResult run_history(std::uint64_t seed, Flushes flushes = Flushes::kHonest);

}  // namespace coppice::testing
