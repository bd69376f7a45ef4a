// The crash test and the sweeps run scrubs too, beside everything else, and fail on a false alarm.
#include "engine/format/layout.h"
#include "tests/engine/damage_fixture.h"

namespace coppice::testing {
namespace {

using namespace engine;
using namespace std::chrono_literals;

using Scrub = DamageTest;

TEST_F(Scrub, ReadsSharedBlocksOnce) {
  const DiskId base = create("base");
  write(base, 0, 4 * kMiB, 'a');
  for (std::uint64_t number = 0; number < 20; ++number) {
    const DiskId copy = clone(base, "copy" + std::to_string(number));
    write(copy, number % 3 * kBlock, kBlock, 'b');
    snapshot(copy, "snap");
  }
  must(pool->remove(base));
  must(pool->collect());
  const CheckReport checked = must(pool->check());

  process->bytes_read = 0;
  const CheckReport report = must(pool->scrub());
  EXPECT_TRUE(report.sound());
  EXPECT_EQ(report.data_blocks, checked.data_blocks);
  EXPECT_EQ(report.metadata_blocks, checked.metadata_blocks + 1);  // And the bitmap.
  EXPECT_EQ(process->bytes_read, (report.data_blocks + report.metadata_blocks + kSuperblockOffsets.size()) * kBlock);
}

TEST_F(Scrub, NamesEveryDiskAndRangeThatIsHit) {
  const DiskId disk = create("disk", 2 * kMiB + 512);
  write(disk, 0, 2 * kMiB, 'a');
  write(disk, 2 * kMiB, 512, 'n');
  write(disk, 5 * kBlock, 2 * kBlock, 'x');
  write(disk, kMiB, kBlock, 'y');
  const DiskId snap = snapshot(disk, "snap");
  write(clone(snap, "copy"), 5 * kBlock, kBlock, 'c');
  write(clone(snap, "spared"), 0, 2 * kMiB + 512, 's');
  close();
  disks[0]->flip_bit(node_above('n', 1));
  disks[0]->break_sector(places_of('y').at(0));
  for (const std::uint64_t offset : {places_of('x').front(), places_of('x').back()}) disks[0]->flip_bit(offset);
  reopen();
  expect_sound = false;

  const CheckReport report = must(pool->scrub());
  EXPECT_EQ(listing(report.damaged),
            "copy 24576+4096 1048576+4096 2097152+512; disk 20480+8192 1048576+4096 2097152+512; "
            "disk@snap 20480+8192 1048576+4096 2097152+512");
  EXPECT_EQ(report.damaged.at(0).bytes, 2 * kBlock + 512);
}

TEST_F(Scrub, LooksPastTheCachesAndMendsFromThem) {
  const DiskId disk = create("disk");
  write(disk, 0, kMiB, 'a');
  must(pool->checkpoint());
  disks[0]->flip_bit(node_above('a', 1));
  disks[0]->flip_bit_below_cache(node_above('a', 0));
  EXPECT_TRUE(holds(disk, 0, kMiB, 'a'));

  const CheckReport report = must(pool->scrub());
  EXPECT_TRUE(report.sound());
  EXPECT_EQ(report.mended_count, 2);
  cut_power_and_reopen();
  EXPECT_TRUE(holds(disk, 0, kMiB, 'a'));
}

TEST_F(Scrub, MendsEitherCopyOfWhatIsMirrored) {
  disks.push_back(std::make_shared<SimDisk>("second", 16 * kMiB));
  must(pool->add_device(attach(process, disks[1])));
  const DiskId disk = create("disk");
  for (std::size_t copy = 0; copy < 2; ++copy) {
    write(disk, 0, kBlock, 'a');
    const std::vector<std::uint64_t> written = blocks_written([&] { must(pool->checkpoint()); });
    disks[0]->flip_bit(written.at(written.size() - 1 - copy));
    disks[0]->flip_bit(written.at(0));  // The bitmap, which is in memory.
    disks[0]->flip_bit(kSuperblockOffsets.at(copy) + 60);
    disks[1]->break_sector(kSuperblockOffsets.at(copy));

    const CheckReport report = must(pool->scrub());
    EXPECT_THAT(report.problems, IsEmpty());
    EXPECT_THAT(report.mended, ElementsAre(HasSubstr("superblock of first"), HasSubstr("superblock of second"),
                                           HasSubstr("catalogue"), HasSubstr("allocation map")));
    EXPECT_THAT(must(pool->scrub()).mended, IsEmpty());
  }
  EXPECT_THAT(check_offline(), IsEmpty());
}

// A power cut may tear any write that has not been flushed.
TEST_F(Scrub, RewritesOnlyDamagedSuperblocksAndOneAtATime) {
  const auto calls_to_mend = [&](const std::vector<std::size_t>& copies) {
    must(pool->checkpoint());
    for (const std::size_t copy : copies) disks[0]->flip_bit(kSuperblockOffsets.at(copy) + 60);
    std::string calls;
    process->fails = [&](Call call, std::uint64_t offset) {
      if (call == Call::kWrite && offset < kHeaderArea) calls += offset == 0 ? "first " : "second ";
      if (call == Call::kFlush && !calls.empty()) calls += "flush ";
      return false;
    };
    EXPECT_THAT(must(pool->scrub()).mended, ElementsAre(HasSubstr("superblock of first")));
    process->fails = nullptr;
    return calls;
  };
  EXPECT_THAT(calls_to_mend({0}), ::testing::StartsWith("first flush "));
  EXPECT_THAT(calls_to_mend({1}), ::testing::StartsWith("second flush "));
  EXPECT_THAT(calls_to_mend({0, 1}), ::testing::StartsWith("first flush second flush "));
  EXPECT_THAT(check_offline(), IsEmpty());
}

TEST_F(Scrub, WritesNothingToAPoolThatIsOpenReadOnly) {
  write(create("disk"), 0, kBlock, 'a');
  disks[0]->flip_bit(blocks_written([&] { close(); }).back());
  disks[0]->flip_bit(60);
  options.read_only = true;
  reopen();
  expect_sound = false;
  EXPECT_THAT(must(pool->scrub()).problems, ElementsAre(HasSubstr("superblock"), HasSubstr("catalogue")));
  EXPECT_EQ(process->bytes_written, 0);
}

TEST_F(Scrub, KeepsToItsBandwidthAndCanBeCancelled) {
  write(create("disk"), 0, 8 * kMiB, 'a');
  Instant began = executor.now();
  must(pool->scrub(kMiB));
  EXPECT_THAT((executor.now() - began) / 100ms, ::testing::AllOf(::testing::Ge(80), ::testing::Le(85)));

  began = executor.now();
  const Progress for_a_second = [&](std::uint64_t, std::uint64_t) { return executor.now() < began + 1s; };
  EXPECT_EQ(refusal(pool->scrub(64 * kKiB, for_a_second)).code, ErrorCode::kCancelled);
  EXPECT_LT(executor.now() - began, 2s);
}

TEST_F(Scrub, FindsDamageThoughTheTreeAboveItIsReplacedMeanwhile) {
  start(16 * kMiB);
  const DiskId disk = create("disk");
  write(disk, 0, 3 * kMiB, 'a');
  write(disk, 3 * kMiB - kBlock, kBlock, 'x');
  DiskId snap = snapshot(disk, "0");
  must(pool->checkpoint());
  disks[0]->flip_bit(places_of('x').at(0));
  expect_sound = false;

  Task<Result<CheckReport>> scrub = pool->scrub(kMiB);
  for (int round = 1; !scrub.done(); ++round) {
    write(disk, kMiB, 2 * kMiB - kBlock, 'b');
    must(pool->remove(std::exchange(snap, snapshot(disk, std::to_string(round)))));
    must(pool->collect());
    run(sleep_for(100ms));
  }
  const CheckReport report = must(std::move(scrub));
  ASSERT_THAT(report.damaged, ::testing::Not(IsEmpty()));
  EXPECT_EQ(report.damaged[0].name, "disk");
  for (const DamagedDisk& hit : report.damaged) EXPECT_THAT(hit.ranges, ElementsAre(Range{3 * kMiB - kBlock, kBlock}));
}

}  // namespace
}  // namespace coppice::testing
