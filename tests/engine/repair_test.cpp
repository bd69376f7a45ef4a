#include "engine/format/layout.h"
#include "tests/engine/damage_fixture.h"

namespace coppice::testing {
namespace {

using namespace engine;

class Repair : public DamageTest {
 protected:
  // Leaves the pool dead, with three flushed writes in the journal, and returns where the frame of the second is.
  std::uint64_t write_three_frames(DiskId disk) {
    must(try_write(disk, 0, kBlock, 'b', Durability::kPowerCut));
    std::uint64_t frame = 0;
    const std::uint64_t ring_end = kHeaderArea + pool->status().journal_size;
    process->fails = [&](Call call, std::uint64_t offset) {
      if (call == Call::kWrite && frame == 0 && offset < ring_end) frame = offset;
      return false;
    };
    must(try_write(disk, kBlock, kBlock, 'c', Durability::kPowerCut));
    must(try_write(disk, 2 * kBlock, kBlock, 'd', Durability::kPowerCut));
    kill();
    return frame;
  }
};

TEST_F(Repair, ChangesNothingInASoundPool) {
  const DiskId disk = create("disk");
  write(disk, 0, 2 * kMiB, 'a');
  snapshot(disk, "snap");
  write(disk, 0, kBlock, 'b');
  kill();
  const CheckReport report = repair();
  EXPECT_TRUE(report.sound());
  EXPECT_THAT(report.mended, IsEmpty());
  EXPECT_TRUE(holds(disk, 0, kBlock, 'b'));
}

TEST_F(Repair, GivesUpABadRootSoThatTheVolumeCanBeWrittenAgain) {
  const DiskId disk = create("disk", 4 * kMiB);
  write(disk, 0, 2 * kMiB, 'a');
  const DiskId other = create("other");
  write(other, 0, kMiB, 'o');
  close();
  disks[0]->break_sector(node_above('a', 2));

  const CheckReport report = repair();
  EXPECT_EQ(listing(report.damaged), "disk 0+4194304");
  EXPECT_THAT(report.problems, IsEmpty());
  EXPECT_THAT(report.mended, Contains("freed 514 leaked blocks"));
  EXPECT_EQ(data_in_pool(), kMiB);
  EXPECT_EQ(pool->info(disk)->used, 0);
  EXPECT_EQ(refusal(try_read(disk, kMiB, kBlock)).code, ErrorCode::kCorrupt);
  EXPECT_TRUE(holds(other, 0, kMiB, 'o'));

  write(disk, 0, 3 * kMiB, 'b');
  EXPECT_EQ(listing(must(pool->check()).damaged), "disk 3145728+1048576");
  must(pool->unmap(disk, {3 * kMiB, kMiB}, Durability::kPowerCut));
  EXPECT_TRUE(holds(disk, 0, 3 * kMiB, 'b'));
  must(pool->change_volume(disk, {.size = kGiB}));
  EXPECT_TRUE(holds(disk, 4 * kMiB, kMiB, '\0'));
}

TEST_F(Repair, ASnapshotThatLostANodeDoesNotSpeakForItsHeirs) {
  const DiskId disk = create("disk");
  write(disk, 0, kMiB, 'a');
  const DiskId first = snapshot(disk, "first");
  write(disk, 0, kBlock, 'b');
  const DiskId second = snapshot(disk, "second");
  write(disk, 0, kBlock, 'c');
  close();
  disks[0]->flip_bit(node_above('b', 1));
  EXPECT_EQ(listing(repair().damaged), "disk@second 0+1048576");

  must(pool->remove(first));
  EXPECT_EQ(data_in_pool(), kMiB);
  EXPECT_THAT(must(pool->check()).problems, IsEmpty());
  must(pool->remove(second));
  EXPECT_EQ(data_in_pool(), kMiB);
  EXPECT_TRUE(holds(disk, kBlock, kMiB - kBlock, 'a'));
}

TEST_F(Repair, AnHeirFreesWhatOnlyItHasOfASnapshotThatLostANode) {
  const DiskId disk = create("disk");
  write(disk, 0, kMiB, 'a');
  snapshot(disk, "snap");
  write(disk, 0, kBlock, 'b');
  close();
  disks[0]->flip_bit(node_above('a', 1));
  EXPECT_EQ(listing(repair().damaged), "disk@snap 0+1048576");

  write(disk, 0, kMiB, 'c');
  EXPECT_EQ(data_in_pool(), kMiB);
  must(pool->remove(pool->find("disk@snap")->id));
  must(pool->collect());
}

// Replay needs blocks for the nodes that it changes, and the only region has none that are known to be free.
TEST_F(Repair, IsNotNeededToReadAPoolWhoseOnlyBitmapIsDamaged) {
  start(16 * kMiB);
  const DiskId disk = create("disk");
  write(disk, 0, kMiB, 'a');
  const std::uint64_t bitmap = blocks_written([&] { must(pool->checkpoint()); }).at(0);
  must(try_write(disk, 0, kBlock, 'b', Durability::kPowerCut));
  kill();
  disks[0]->flip_bit(bitmap);
  EXPECT_THAT(open().error().message, HasSubstr("the allocation map is damaged"));

  options.read_only = true;
  reopen();
  EXPECT_TRUE(holds(disk, 0, kBlock, 'b'));
  EXPECT_TRUE(holds(disk, kBlock, kMiB - kBlock, 'a'));
  EXPECT_EQ(process->bytes_written, 0);
  options.read_only = false;
  EXPECT_TRUE(repair().sound());
}

TEST_F(Repair, GetsBackTheFreeSpaceOfAnUnreadableBitmap) {
  const DiskId disk = create("disk");
  write(disk, 0, kMiB, 'a');
  const std::uint64_t free = pool->status().free;
  disks[0]->break_sector(blocks_written([&] { close(); }).at(0));
  reopen();
  write(disk, 0, kBlock, 'b');
  must(pool->checkpoint());
  EXPECT_LT(pool->status().free, free - 16 * kMiB);

  EXPECT_TRUE(repair().sound());
  EXPECT_GT(pool->status().free, free - kMiB);
  EXPECT_TRUE(holds(disk, kBlock, kMiB - kBlock, 'a'));
}

TEST_F(Repair, AFullPoolWithoutItsBitmapCanBeReadAndRepaired) {
  start(16 * kMiB);
  const DiskId disk = create("disk");
  const std::uint64_t end = fill_pool(disk);
  const std::uint64_t bitmap = blocks_written([&] { must(pool->checkpoint()); }).at(0);
  must(try_write(disk, 0, kBlock, 'b', Durability::kPowerCut));
  kill();
  disks[0]->flip_bit(bitmap);

  EXPECT_THAT(open().error().message, HasSubstr("pool check --repair"));
  EXPECT_THAT(check_offline(), Contains(HasSubstr("allocation map")));
  EXPECT_TRUE(repair().sound());
  EXPECT_TRUE(holds(disk, 0, kBlock, 'b'));
  EXPECT_TRUE(holds(disk, kBlock, end - kBlock, 'f'));
}

TEST_F(Repair, GetsBackABlockWhoseDoubtCouldNotBeJudged) {
  const DiskId disk = create("disk");
  write(disk, 0, kMiB, 'a');
  const DiskId copy = clone(disk, "copy");
  write(copy, 0, kBlock, 'b');
  must(pool->collect());
  reopen();
  const std::uint64_t leaf = node_above('b', 1);
  process->fails = [&](Call call, std::uint64_t offset) { return call == Call::kRead && offset == leaf; };
  write(disk, 0, kBlock, 'c');
  must(pool->checkpoint());
  process->fails = nullptr;
  EXPECT_EQ(must(pool->check()).leaked_blocks, 1);

  EXPECT_THAT(repair().mended, Contains("freed 1 leaked blocks"));
}

TEST_F(Repair, SaysWhatWasLostWithTheJournal) {
  const DiskId disk = create("disk");
  write(disk, 0, kMiB, 'a');
  disks[0]->flip_bit(write_three_frames(disk) + sizeof(FrameHeader));
  EXPECT_THAT(open().error().message, HasSubstr("pool check --repair"));

  options.read_only = true;
  reopen();
  EXPECT_THAT(pool->status().failure, HasSubstr("the journal is damaged"));
  EXPECT_TRUE(holds(disk, 0, kBlock, 'b'));
  options.read_only = false;

  const CheckReport report = repair();
  EXPECT_THAT(report.problems, ElementsAre(HasSubstr("What the frame changed is unknown")));
  EXPECT_EQ(listing(report.reverted), "disk 8192+4096");
  EXPECT_TRUE(holds(disk, 0, kBlock, 'b'));
  EXPECT_TRUE(holds(disk, kBlock, 2 * kBlock, 'a'));
}

TEST_F(Repair, GivesUpNothingOnADeviceThatHasGoneAway) {
  const DiskId disk = create("disk");
  write(disk, 0, kMiB, 'a');
  close();
  const std::uint64_t leaf = node_above('a', 1);
  bool gone = false;
  process = std::make_shared<SimProcess>(random);
  process->fails = [&](Call call, std::uint64_t offset) {
    return call == Call::kRead && (gone = gone || offset == leaf);
  };
  EXPECT_THAT(refusal(Pool::open({attach(process, disks[0])}, {.repair = true})).message, HasSubstr("cannot repair"));
  reopen();
  EXPECT_TRUE(holds(disk, 0, kMiB, 'a'));
}

TEST_F(Repair, CanBeCutShortAtAnyPoint) {
  start(16 * kMiB, {.journal_size = 128 * kKiB});
  const DiskId disk = create("disk");
  write(disk, 0, 64 * kKiB, 'a');
  write(disk, kMiB, 64 * kKiB, 'b');
  snapshot(disk, "snap");
  const std::uint64_t bitmap = blocks_written([&] { must(pool->checkpoint()); }).at(0);
  must(try_write(disk, kBlock, kBlock, 'c', Durability::kPowerCut));
  kill();
  disks[0]->break_sector(node_above('a', 1));
  disks[0]->flip_bit(bitmap);
  const SimDisk before = *disks[0];

  bool finished = false;
  for (std::uint64_t steps = 1; !finished; ++steps) {
    *disks[0] = before;
    process = std::make_shared<SimProcess>(random);
    process->steps_left = steps;
    Result<std::unique_ptr<Pool>> opened = run(Pool::open({attach(process, disks[0])}, {.repair = true}));
    finished = !process->dead;
    if (opened) {
      pool = std::move(*opened);
      kill();
    }
    disks[0]->cut_power(random);
    const CheckReport report = repair();
    EXPECT_THAT(report.problems, IsEmpty()) << steps;
    EXPECT_EQ(listing(report.damaged), "disk 0+4096 8192+1040384; disk@snap 0+1048576") << steps;
    EXPECT_TRUE(holds(disk, kBlock, kBlock, 'c'));
    EXPECT_TRUE(holds(disk, kMiB, 64 * kKiB, 'b'));
    close();
  }
}

}  // namespace
}  // namespace coppice::testing
