// The limits of a pool that only a simulated disk can reach.
#include <malloc.h>

#include <iostream>

#include "tests/engine/damage_fixture.h"

namespace coppice::testing {
namespace {

using namespace engine;

using EngineLimits = DamageTest;

TEST_F(EngineLimits, ADeviceHasTwoToTheFortyBlocks) {
  constexpr std::uint64_t kLargest = kBlock << 40;
  const auto larger = std::make_shared<SimDisk>("larger", kLargest + kBlock);
  EXPECT_THAT(refusal(Pool::format({attach(process, larger)}, {})).message, HasSubstr("the limit is 4 PiB"));
  EXPECT_THAT(refusal(pool->add_device(attach(process, larger))).message, HasSubstr("the limit is 4 PiB"));
  EXPECT_THAT(refusal(pool->grow_device(0, larger->size)).message, HasSubstr("the limit is 4 PiB"));

  must(pool->grow_device(0, kLargest));
  while (disks.size() < 64) {
    disks.push_back(std::make_shared<SimDisk>("more" + std::to_string(disks.size()), kLargest));
    must(pool->add_device(attach(process, disks.back())));
  }
  const DiskId disk = create("disk");
  write(disk, 0, kMiB, 'a');
  must(pool->flush());
  cut_power_and_reopen();
  EXPECT_TRUE(holds(disk, 0, kMiB, 'a'));
  EXPECT_GT(pool->status().size, 63 * kLargest);
}

TEST_F(EngineLimits, EachVolumeSnapshotAndCloneTakesUnderThreeKibibytesOfMemory) {
  constexpr std::size_t kCount = 2000;
  // What closing the pool gives back, which leaves the simulated disk out.
  const auto memory = [&] {
    const auto allocated = [] { return mallinfo2().uordblks + mallinfo2().hblkhd; };
    reopen();
    must(pool->close());
    const std::size_t before = allocated();
    pool.reset();
    const std::size_t freed = before - allocated();
    EXPECT_TRUE(open());
    return freed;
  };
  const auto cost_of_each = [&](const std::function<void(const std::string& name)>& make) {
    const std::size_t before = memory();
    for (std::size_t count = 0; count < kCount; ++count) make(std::string(123, 'n') + std::to_string(1000 + count));
    const std::size_t each = (memory() - before) / kCount;
    std::cout << each << " bytes each\n";
    return each;
  };
  if (mallinfo2().uordblks == 0) GTEST_SKIP() << "a sanitizer has replaced the allocator";

  const auto plausible = ::testing::AllOf(::testing::Gt(100), ::testing::Lt(3 * kKiB));
  DiskId latest = create("first");
  EXPECT_THAT(cost_of_each([&](const std::string& name) { create(name); }), plausible);
  EXPECT_THAT(cost_of_each([&](const std::string& name) { snapshot(latest, name); }), plausible);
  EXPECT_THAT(cost_of_each([&](const std::string& name) { latest = clone(latest, "c" + name); }), plausible);
}

TEST_F(EngineLimits, AReportListsAHundredThousandRangesAndNamesEveryDisk) {
  constexpr std::uint64_t kRanges = 1000;
  start(64 * kMiB, {.block_size = kKiB});
  const DiskId disk = create("disk");
  for (std::uint64_t range = 0; range < kRanges; ++range) write(disk, 2 * range * kKiB, kKiB, 'x');
  for (int number = 1; number < 100; ++number) snapshot(disk, std::to_string(number));
  close();
  for (const std::uint64_t offset : places_of('x')) disks[0]->flip_bit(offset);
  reopen();
  expect_sound = false;

  const auto ranges_listed = [&](const CheckReport& report, std::size_t disks_hit) {
    EXPECT_EQ(report.damaged.size(), disks_hit);
    std::size_t ranges = 0;
    for (const DamagedDisk& hit : report.damaged) {
      EXPECT_EQ(hit.bytes, kRanges * kKiB) << hit.name;
      EXPECT_FALSE(hit.ranges.empty()) << hit.name;
      ranges += hit.ranges.size();
    }
    return ranges;
  };
  EXPECT_EQ(ranges_listed(must(pool->scrub()), 100), 100'000U);
  snapshot(disk, "100");
  snapshot(disk, "101");
  // A disk whose turn comes after the limit still gets its first.
  const auto at_the_limit = ::testing::AllOf(::testing::Ge(100'000U), ::testing::Le(100'002U));
  EXPECT_THAT(ranges_listed(must(pool->scrub()), 102), at_the_limit);
  EXPECT_THAT(ranges_listed(must(pool->check()), 102), at_the_limit);
}

TEST_F(EngineLimits, AReportListsAThousandMendingsAndCountsTheRest) {
  start(64 * kMiB, {.block_size = kKiB});
  write(create("disk"), 0, 1001 * kKiB, 'x');
  must(pool->checkpoint());
  for (const std::uint64_t offset : places_of('x')) disks[0]->flip_bit_below_cache(offset);
  const CheckReport report = must(pool->scrub());
  EXPECT_EQ(report.mended_count, 1001U);
  EXPECT_EQ(report.mended.size(), 1000U);
}

TEST_F(EngineLimits, AReportListsAThousandProblemsAndCountsTheRest) {
  start(64 * kMiB, {.block_size = kKiB, .journal_size = 8 * kMiB});
  for (int key = 0; key < 9; ++key) {  // Over a thousand blocks of the catalogue.
    must(pool->set_property(DiskId::kNone, std::to_string(key), std::string(kMaxPropertySize, 'p')));
  }
  options.read_only = true;
  reopen();
  expect_sound = false;
  for (const std::uint64_t offset : places_of('p')) disks[0]->flip_bit(offset);
  const CheckReport report = must(pool->scrub());
  EXPECT_GT(report.problem_count, 1000U);
  EXPECT_EQ(report.problems.size(), 1000U);
}

}  // namespace
}  // namespace coppice::testing
