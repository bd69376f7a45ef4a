#include <gtest/gtest.h>

#include <iostream>

#include "tests/engine/history/history.h"
#include "tests/engine/setting.h"

namespace coppice::testing {
namespace {

constexpr int kShards = 4;
#ifdef __SANITIZE_ADDRESS__
constexpr std::uint64_t kSeedsPerShard = 4;
#else
constexpr std::uint64_t kSeedsPerShard = 75;
#endif

class Crash : public ::testing::TestWithParam<int> {};

// COPPICE_SEED is the first seed of the first shard, and COPPICE_SEEDS the number in each.
TEST_P(Crash, EveryPromiseHoldsThroughRandomHistories) {
  const std::uint64_t count = setting("COPPICE_SEEDS", kSeedsPerShard);
  const std::uint64_t first = setting("COPPICE_SEED", 1) + GetParam() * count;
  HistoryResult total;
  for (std::uint64_t seed = first; seed < first + count; ++seed) {
    std::cout << "seed " << seed << '\n' << std::flush;
    const HistoryResult result = run_history(seed);
    EXPECT_EQ(result.fault, "") << "with seed " << seed;
    total.power_cuts += result.power_cuts;
    total.cuts_in_recovery += result.cuts_in_recovery;
    total.kills += result.kills;
    total.operations += result.operations;
    total.refused_for_space += result.refused_for_space;
  }
  std::cout << total.operations << " operations, " << total.refused_for_space << " refused for lack of space; "
            << total.power_cuts << " power cuts, " << total.cuts_in_recovery << " of them in recovery; " << total.kills
            << " kills\n";
  EXPECT_GT(total.power_cuts, 0);
}

INSTANTIATE_TEST_SUITE_P(Shard, Crash, ::testing::Range(0, kShards));

}  // namespace
}  // namespace coppice::testing
