#pragma once

#include <cstdint>
#include <string>

namespace coppice::testing {

// Ways to break the engine's assumptions from outside, to show that a history notices.
enum class Sabotage : std::uint8_t {
  kNone,
  kSkipEveryFlush,
  kSkipSuperblockFlush,  // The flush that follows a superblock.
};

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
HistoryResult run_history(std::uint64_t seed, Sabotage sabotage = Sabotage::kNone);

}  // namespace coppice::testing
