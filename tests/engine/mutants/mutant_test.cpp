// Shows that the crash test has teeth: it must notice each safeguard that is taken out.
#include <gtest/gtest.h>

#include <iostream>

#include "tests/engine/history/history.h"
#include "tests/engine/mutants/mutation.h"

namespace coppice::testing {
namespace {

using namespace engine;

// Finds a seed that fails with the safeguard out, and passes with it in. Starting at one that is known to fail only
// saves time.
void expect_noticed(Mutation mutation, std::uint64_t first, Flushes flushes = Flushes::kHonest) {
  for (std::uint64_t seed = first; seed < first + 1000; ++seed) {
    active_mutation = mutation;
    const std::string fault = run_history(seed, flushes).fault;
    if (fault.empty()) continue;
    std::cout << "seed " << seed << ": " << fault << '\n';
    active_mutation = kNoMutation;
    EXPECT_EQ(run_history(seed).fault, "");
    return;
  }
  FAIL() << "no history noticed";
}

TEST(Teeth, NoFlushAtAll) { expect_noticed(kNoMutation, 1, Flushes::kIgnored); }
TEST(Teeth, NoFlushBeforeTheSuperblock) { expect_noticed(kNoFlushBeforeSuperblock, 21); }
TEST(Teeth, NoFlushAfterTheSuperblock) { expect_noticed(kNoFlushAfterSuperblock, 261); }
TEST(Teeth, NoDelayBeforeABlockIsReused) { expect_noticed(kReuseAtOnce, 4); }

}  // namespace
}  // namespace coppice::testing
