// Each kind of device fault, at each point of a history in turn.
#include "tests/engine/history/sweep.h"

#include <gtest/gtest.h>
#include <isa-l/crc.h>

#include <iostream>

#include "tests/engine/history/model.h"
#include "tests/engine/setting.h"

namespace coppice::testing {
namespace {

#ifdef __SANITIZE_ADDRESS__
constexpr std::uint64_t kStride = 23;
#else
constexpr std::uint64_t kStride = 1;
#endif

constexpr std::array kFaultNames = {"FailedRead",        "ShortRead",    "FlippedRead", "MisdirectedRead",
                                    "BadSector",         "RottenBit",    "FailedWrite", "ShortWrite",
                                    "WriteWithoutSpace", "FlippedWrite", "LostWrite",   "MisdirectedWrite",
                                    "FailedFlush",       "NoSpace",      "FailedUpkeep"};
static_assert(kFaultNames.size() == static_cast<std::size_t>(Fault::kFailedUpkeep) + 1);

class Faults : public ::testing::TestWithParam<std::size_t> {};

// COPPICE_SEED is the first history, and COPPICE_SEEDS their number.
TEST_P(Faults, GiveRightDataOrAnErrorAtEveryPoint) {
  const std::uint64_t first = setting("COPPICE_SEED", 1 + GetParam());
  std::uint64_t points = 0;
  std::uint64_t lost_data = 0;
  std::uint64_t lost_journal = 0;
  for (std::uint64_t seed = first; seed < first + setting("COPPICE_SEEDS", 1); ++seed) {
    std::cout << "seed " << seed << '\n' << std::flush;
    for (std::uint64_t call = 0;; call += kStride, ++points) {
      const SweepResult result = run_with_fault(seed, static_cast<Fault>(GetParam()), call);
      EXPECT_EQ(result.fault, "") << "with seed " << seed << ", at call " << call;
      if (!result.struck) break;
      lost_data += result.lost_data ? 1 : 0;
      lost_journal += result.lost_journal ? 1 : 0;
    }
  }
  std::cout << points << " points; " << lost_data << " cost data and " << lost_journal << " the journal\n";
  EXPECT_GT(points, 0);
}

INSTANTIATE_TEST_SUITE_P(Sweep, Faults, ::testing::Range<std::size_t>(0, kFaultNames.size()),
                         [](const auto& fault) { return kFaultNames.at(fault.param); });

TEST(Model, HasBlocksThatCrc32cCannotTellApart) {
  std::set<std::uint32_t> sums;
  for (const Stamp stamp : {1, 2, 3}) {
    std::array<unsigned char, 4096> block{};
    stamp_sectors(std::as_writable_bytes(std::span(block)), 8 * stamp, stamp);
    sums.insert(crc32_iscsi(block.data(), block.size(), UINT32_MAX));
  }
  EXPECT_EQ(sums.size(), 1);
}

}  // namespace
}  // namespace coppice::testing
