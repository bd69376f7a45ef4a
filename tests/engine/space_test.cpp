// Full pools, thick volumes, growing, and handing space back.
#include "tests/engine/pool_fixture.h"

namespace coppice::testing {
namespace {

using namespace engine;
using ::testing::HasSubstr;
using Space = PoolTest;

TEST_F(Space, AFullPoolStaysUsable) {
  start(16 * kMiB);
  const DiskId shared = create("shared");
  write(shared, 0, kMiB, 's');
  const DiskId snap = snapshot(shared, "snap");
  const DiskId disk = create("disk");
  const std::uint64_t end = fill_pool(disk);
  EXPECT_LT(pool->status().free, 4 * kBlock);
  EXPECT_EQ(refusal(try_write(shared, 0, kMiB, 'x')).code, ErrorCode::kNoSpace);

  for (char round = 'a'; round < 'e'; ++round) write(disk, 0, end, round);
  must(pool->set_property(disk, "reservation", std::string(4000, 'r')));
  cut_power_and_reopen();
  EXPECT_TRUE(holds(disk, 0, end, 'd'));

  must(pool->unmap(disk, {0, kMiB}, Durability::kProcessCrash));
  write(shared, 0, kMiB / 2, 'x');
  const std::uint64_t new_end = fill_pool(disk, end);
  must(pool->remove(snap));
  must(pool->collect());
  write(disk, new_end, kMiB / 4, 'y');

  fill_pool(disk, new_end + kMiB);
  must(pool->grow_device(0, 32 * kMiB));
  write(disk, 100 * kMiB, 8 * kMiB, 'z');
}

TEST_F(Space, AFullHostIsNoSpaceAndNeverAFailedWrite) {
  start(kGiB, {.journal_size = kMiB, .region_blocks = 256});
  disks[0]->host_space = 32 * kMiB;
  const DiskId disk = create("disk");
  const std::uint64_t end = fill_pool(disk);
  write(disk, 0, end, 'o');
  reopen();
  write(disk, 0, end, 'p');

  disks[0]->host_space = 64 * kMiB;
  write(disk, end, 16 * kMiB, 'q');
  EXPECT_EQ(disks[0]->unreserved_writes, 0);
}

TEST_F(Space, AThickVolumeCanAlwaysBeWritten) {
  start(32 * kMiB);
  const DiskId thick = create("thick", 12 * kMiB, true);
  EXPECT_THAT(refusal(pool->create_volume({.name = "more", .size = 20 * kMiB, .thick = true})).message,
              HasSubstr("thick"));
  write(thick, 0, 4 * kMiB, 'a');
  const DiskId snap = snapshot(thick, "fits");
  fill_pool(create("thin"));
  reopen();

  write(thick, 0, 12 * kMiB, 'b');
  write(thick, 0, 12 * kMiB, 'c');
  EXPECT_THAT(refusal(pool->snapshot({{thick, "breaks"}})).message, HasSubstr("takes 13 MiB more"));
  EXPECT_EQ(refusal(pool->clone(thick, {.name = "breaks"})).code, ErrorCode::kNoSpace);
  EXPECT_EQ(refusal(pool->rollback(snap, "breaks")).code, ErrorCode::kNoSpace);
  EXPECT_EQ(refusal(pool->change_volume(thick, {.size = 13 * kMiB})).code, ErrorCode::kNoSpace);
}

TEST_F(Space, ARefusedThickVolumeLeavesTheHostItsSpace) {
  start(kGiB, {.journal_size = kMiB, .region_blocks = 256});
  const std::uint64_t before = disks[0]->reserved_bytes();
  disks[0]->host_space = 200 * kMiB;
  EXPECT_EQ(refusal(pool->create_volume({.name = "thick", .size = 500 * kMiB, .thick = true})).code,
            ErrorCode::kNoSpace);
  while (executor.step()) {
  }
  EXPECT_LE(disks[0]->reserved_bytes(), before + kMiB);
}

TEST_F(Space, TheFiguresAddUp) {
  const DiskId disk = create("disk");
  write(disk, 0, 4 * kMiB, 'a');
  const DiskId snap = snapshot(disk, "snap");
  write(disk, 3 * kMiB, 3 * kMiB, 'b');
  EXPECT_EQ(pool->info(disk)->used, 6 * kMiB);
  EXPECT_EQ(pool->info(snap)->used, 4 * kMiB);
  EXPECT_EQ(must(pool->exclusive(disk)), 3 * kMiB);
  EXPECT_EQ(must(pool->exclusive(snap)), kMiB);
  EXPECT_EQ(data_in_pool(), 7 * kMiB);

  write(disk, 4 * kMiB, kMiB, 'c');
  const PoolStatus status = pool->status();
  EXPECT_GE(status.reclaiming, kMiB);
  EXPECT_EQ(status.used + status.free + status.reserved + status.reclaiming, 256 * kMiB);
}

TEST_F(Space, AnIdlePoolHandsRegionsBackAndThenDoesNothing) {
  start(kGiB, {.region_blocks = 256});
  const std::uint64_t empty = disks[0]->reserved_bytes();
  const DiskId disk = create("disk");
  write(disk, 0, 32 * kMiB, 'a');
  must(pool->remove(disk));
  while (executor.step()) {
  }
  EXPECT_LE(disks[0]->reserved_bytes(), empty + kMiB);
  EXPECT_EQ(pool->status().reclaiming, 0);
}

TEST_F(Space, CompactionMakesPrivateRangesContiguousAndUnsharesNothing) {
  start(256 * kMiB, {.region_blocks = 1024});
  const DiskId disk = create("disk");
  write(disk, 0, 4 * kMiB, 's');
  const DiskId snap = snapshot(disk, "snap");
  const DiskId scratch = create("scratch");
  for (std::uint64_t step = 0; step < 1024; ++step) {
    write(disk, 4 * kMiB + step * 397 % 1024 * kBlock, kBlock, 'p');
    write(scratch, step * 8 * kBlock, 8 * kBlock, 'x');
  }
  must(pool->remove(scratch));
  const std::uint64_t held = disks[0]->reserved_bytes();

  const CompactReport report = must(pool->compact());
  EXPECT_EQ(report.moved, 4 * kMiB);
  EXPECT_GE(report.released, 16 * kMiB);
  EXPECT_EQ(disks[0]->reserved_bytes() / kMiB, (held - report.released) / kMiB);
  EXPECT_EQ(data_in_pool(), 8 * kMiB);
  EXPECT_EQ(must(pool->exclusive(snap)), 0);
  EXPECT_TRUE(holds(disk, 4 * kMiB, 4 * kMiB, 'p'));
  const std::uint64_t reads = process->reads;
  EXPECT_TRUE(holds(disk, 4 * kMiB, 4 * kMiB, 'p'));
  EXPECT_EQ(process->reads - reads, 4);
}

TEST_F(Space, DevicesMayComeInAnyOrderAndStrangersAreNamed) {
  start(16 * kMiB);
  const auto first = disks[0];
  const auto second = std::make_shared<SimDisk>("second", 16 * kMiB);
  must(pool->add_device(attach(process, second)));
  const DiskId disk = create("disk");
  write(disk, 0, 20 * kMiB, 'a');
  close();

  EXPECT_THAT(open().error().message, HasSubstr("last seen as second, is missing"));
  disks = {second};
  EXPECT_THAT(open().error().message, HasSubstr("last seen as first, is missing"));
  const auto stranger = std::make_shared<SimDisk>("stranger", 16 * kMiB);
  disks = {first, second, stranger};
  EXPECT_THAT(open().error().message, HasSubstr("stranger is not part of a Coppice pool"));
  must(Pool::format({attach(process, stranger)}, {}));
  EXPECT_THAT(open().error().message, HasSubstr("stranger belongs to another pool"));
  disks = {second, first};
  reopen();
  EXPECT_TRUE(holds(disk, 0, 20 * kMiB, 'a'));
}

}  // namespace
}  // namespace coppice::testing
