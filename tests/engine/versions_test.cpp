// Snapshots, clones, rollback and deletion, as a user meets them.
#include "tests/engine/pool_fixture.h"

namespace coppice::testing {
namespace {

using namespace engine;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using Versions = PoolTest;

constexpr Range kAll{0, UINT64_MAX};

TEST_F(Versions, CloneOutlivesItsSnapshotAndAPowerCut) {
  const DiskId base = create("base");
  write(base, 4096, 512, 'a');
  const DiskId monday = snapshot(base, "monday");
  const DiskId copy = clone(monday, "copy");
  EXPECT_EQ(pool->info(copy)->parent_name, "base@monday");

  write(base, 4096, 512, 'b');
  must(pool->remove(monday));
  cut_power_and_reopen();

  EXPECT_TRUE(holds(base, 4096, 512, 'b'));
  EXPECT_TRUE(holds(copy, 4096, 512, 'a'));
  EXPECT_EQ(data_in_pool(), 2 * kBlock);
}

TEST_F(Versions, TheLastSectorOf16PiBCanBeWritten) {
  const DiskId huge = create("huge", kMaxVolumeSize);
  write(huge, kMaxVolumeSize - 512, 512, 'z');
  reopen();
  EXPECT_TRUE(holds(huge, kMaxVolumeSize - 512, 512, 'z'));
  EXPECT_TRUE(holds(huge, kPiB, kMiB, '\0'));
  EXPECT_EQ(refusal(try_read(huge, kMaxVolumeSize - 512, 1024)).code, ErrorCode::kOutOfRange);
  EXPECT_EQ(refusal(try_write(huge, UINT64_MAX - 4095, 4096, 'x')).code, ErrorCode::kOutOfRange);

  must(pool->unmap(huge, {0, kMaxVolumeSize}, Durability::kProcessCrash));
  EXPECT_EQ(data_in_pool(), 0);
}

TEST_F(Versions, ABlockOfADeletedSnapshotGoesWithItsLastHeir) {
  const DiskId golden = create("golden");
  write(golden, 0, kMiB, 'g');
  const DiskId one = clone(golden, "one");
  const DiskId two = clone(golden, "two");
  EXPECT_EQ(pool->info(one)->parent_name, "golden");
  EXPECT_THAT(pool->snapshots(DiskId::kNone), IsEmpty());

  must(pool->remove(golden));
  write(one, 0, kMiB, '1');
  EXPECT_EQ(data_in_pool(), 2 * kMiB);
  EXPECT_EQ(must(pool->exclusive(two)), kMiB);
  write(two, 0, kMiB, '2');
  EXPECT_EQ(data_in_pool(), 2 * kMiB);
}

TEST_F(Versions, RollbackGoesBothWaysAndRestoresTheSize) {
  const DiskId disk = create("disk", kMiB);
  write(disk, 0, kBlock, 'a');
  const DiskId older = snapshot(disk, "older");
  must(pool->change_volume(disk, {.size = kTiB}));
  write(disk, kGiB, kBlock, 'b');

  must(pool->rollback(older, "newer"));
  EXPECT_EQ(pool->info(disk)->size, kMiB);
  must(pool->change_volume(disk, {.size = kTiB}));
  EXPECT_TRUE(holds(disk, kGiB, kBlock, '\0'));

  must(pool->rollback(pool->find("disk@newer")->id, std::nullopt));
  EXPECT_TRUE(holds(disk, kGiB, kBlock, 'b'));
  EXPECT_EQ(pool->info(disk)->snapshots, 2);
}

TEST_F(Versions, BadRequestsSayWhyAndChangeNothing) {
  const DiskId disk = create("disk");
  const DiskId other = create("other");
  const DiskId snap = snapshot(disk, "snap");

  EXPECT_EQ(refusal(pool->create_volume({.name = "disk", .size = kMiB})).code, ErrorCode::kExists);
  EXPECT_EQ(refusal(pool->create_volume({.name = "a@b", .size = kMiB})).code, ErrorCode::kInvalid);
  EXPECT_THAT(refusal(pool->create_volume({.name = "odd", .size = 1000})).message, HasSubstr("such as 1024"));
  EXPECT_THAT(refusal(pool->change_volume(disk, {.name = "new", .size = kMiB})).message, HasSubstr("cannot shrink"));
  EXPECT_THAT(refusal(pool->clone(snap, {.name = "small", .size = kMiB})).message, HasSubstr("smaller"));
  EXPECT_EQ(refusal(pool->snapshot({{other, "snap"}, {disk, "snap"}})).code, ErrorCode::kExists);
  EXPECT_EQ(refusal(pool->remove(disk)).code, ErrorCode::kBusy);
  EXPECT_EQ(refusal(pool->remove(DiskId{999})).code, ErrorCode::kNotFound);
  EXPECT_EQ(refusal(try_write(snap, 0, 512, 'x')).code, ErrorCode::kReadOnly);
  EXPECT_THAT(refusal(pool->diff(snap, other, kAll, 1)).message, HasSubstr("no ancestor in common"));

  EXPECT_EQ(pool->status().volumes, 2);
  EXPECT_EQ(pool->status().snapshots, 1);
  EXPECT_EQ(pool->info(disk)->name, "disk");
}

TEST_F(Versions, KeptSnapshotsKeepTheNameTaken) {
  const DiskId disk = create("disk");
  const DiskId snap = snapshot(disk, "snap");
  must(pool->remove(disk, Snapshots::kKeep));
  reopen();
  EXPECT_EQ(pool->find("disk@snap")->id, snap);
  EXPECT_EQ(refusal(pool->create_volume({.name = "disk", .size = kMiB})).code, ErrorCode::kExists);

  must(pool->remove(snap));
  EXPECT_NE(create("disk"), disk);
}

TEST_F(Versions, MasksHideRangesFromEveryDescendant) {
  const DiskId base = create("base");
  write(base, 0, 4 * kBlock, 's');
  const DiskId masked = must(pool->clone(base, {.name = "masked", .masks = {{kBlock + 512, 512}}}));
  const DiskId heir = clone(snapshot(masked, "snap"), "heir");
  reopen();

  EXPECT_EQ(refusal(try_read(heir, 0, 2 * kBlock)).code, ErrorCode::kMasked);
  EXPECT_EQ(refusal(try_write(heir, kBlock + 512, 512, 'x')).code, ErrorCode::kMasked);
  EXPECT_EQ(refusal(pool->unmap(heir, {0, kMiB}, Durability::kProcessCrash)).code, ErrorCode::kMasked);
  write(heir, kBlock, 512, 'x');
  EXPECT_TRUE(holds(heir, kBlock + 1024, 512, 's'));
  EXPECT_THAT(must(pool->diff(DiskId::kNone, heir, kAll, 10)),
              ElementsAre(Extent{0, kBlock + 512}, Extent{kBlock + 1024, 3 * kBlock - 1024}));
}

TEST_F(Versions, DiffListsWritesAndHolesAcrossATreeThatGrew) {
  const DiskId disk = create("disk", kTiB);
  write(disk, 0, 8 * kBlock, 'a');
  const DiskId before = snapshot(disk, "before");
  write(disk, kBlock, 2 * kBlock, 'b');
  must(pool->unmap(disk, {3 * kBlock, kBlock}, Durability::kProcessCrash));
  write(disk, 500 * kGiB, kBlock, 'c');

  EXPECT_THAT(must(pool->diff(before, disk, kAll, 10)),
              ElementsAre(Extent{kBlock, 2 * kBlock}, Extent{3 * kBlock, kBlock, true}, Extent{500 * kGiB, kBlock}));
  EXPECT_THAT(must(pool->diff(disk, before, {2 * kBlock, kTiB}, 10)),
              ElementsAre(Extent{2 * kBlock, 2 * kBlock}, Extent{500 * kGiB, kBlock, true}));
  EXPECT_THAT(must(pool->diff(before, disk, kAll, 1)), ElementsAre(Extent{kBlock, 2 * kBlock}));
}

TEST_F(Versions, EraseOverwritesWhatItFreesAndCountsTheRest) {
  const DiskId disk = create("disk");
  write(disk, 0, kMiB, 's');
  write(disk, kMiB, kMiB, 'k');
  const DiskId secret = snapshot(disk, "secret");
  write(disk, 0, kMiB, 'n');

  const EraseReport report = must(pool->erase(secret));
  EXPECT_EQ(report.erased, kMiB);
  EXPECT_EQ(report.still_held, kMiB);
  EXPECT_THAT(places_of('s'), IsEmpty());
  EXPECT_TRUE(holds(disk, kMiB, kMiB, 'k'));
}

TEST_F(Versions, EraseIsFinishedAfterAPowerCutAtAnyPoint) {
  int interrupted = 0;
  for (std::uint64_t steps = 1;; ++steps) {
    start(64 * kMiB);
    const DiskId disk = create("disk");
    write(disk, 0, 8 * kBlock, 's');
    const DiskId secret = snapshot(disk, "secret");
    write(disk, 0, 8 * kBlock, 'n');
    process->steps_left = steps;
    if (run(pool->erase(secret))) break;
    cut_power_and_reopen();
    if (pool->info(secret)) continue;
    ++interrupted;
    while (pool->status().pending_deletions > 0 || !places_of('s').empty()) ASSERT_TRUE(executor.step()) << steps;
  }
  process->steps_left = UINT64_MAX;
  EXPECT_GT(interrupted, 10);
}

TEST_F(Versions, AVolumeThatWasNeverPublishedIsGoneAfterARestart) {
  const DiskId half = must(pool->create_volume({.name = "half", .size = kGiB, .provisional = true}));
  const DiskId whole = must(pool->create_volume({.name = "whole", .size = kGiB, .provisional = true}));
  write(half, 0, kMiB, 'h');
  must(pool->change_volume(whole, {.publish = true}));
  cut_power_and_reopen();
  EXPECT_FALSE(pool->info(half));
  EXPECT_TRUE(pool->info(whole));
  EXPECT_EQ(data_in_pool(), 0);
}

TEST_F(Versions, UpdatesAndPlainWritesToOneBlockLoseNothing) {
  const DiskId disk = create("disk");
  const auto increment = [](Bytes bytes) {
    bytes[0] = static_cast<std::byte>(static_cast<int>(bytes[0]) + 1);
    return true;
  };
  std::vector<Task<Result<bool>>> updates;
  std::vector<Task<Status>> writes;
  for (std::uint64_t sector = 1; sector < 8; ++sector) {
    for (int count = 0; count < 10; ++count)
      updates.push_back(pool->update(disk, {0, 512}, increment, Durability::kProcessCrash));
    writes.push_back(try_write(disk, sector * 512, 512, 'w'));
  }
  for (auto& update : updates) must(std::move(update));
  for (auto& one : writes) must(std::move(one));
  EXPECT_TRUE(holds(disk, 0, 1, 70));
  EXPECT_TRUE(holds(disk, 512, 7 * 512, 'w'));
}

TEST_F(Versions, AnUnmapToTheEndSparesWhatAResizeAdds) {
  constexpr std::uint64_t kSize = 200 * kMiB + 512;
  const DiskId disk = create("disk", kSize);
  for (std::uint64_t offset = 0; offset < kSize; offset += kMiB) write(disk, offset, 512, 'a');
  reopen();
  Task<Status> unmap = pool->unmap(disk, {0, kSize}, Durability::kProcessCrash);
  must(pool->change_volume(disk, {.size = kGiB}));
  write(disk, kSize, 512, 'b');
  EXPECT_FALSE(unmap.done());
  must(std::move(unmap));
  EXPECT_TRUE(holds(disk, kSize - 512, 512, '\0'));
  EXPECT_TRUE(holds(disk, kSize, 512, 'b'));
}

TEST_F(Versions, ALargeUnalignedWriteIsAtomicAcrossAPowerCut) {
  const DiskId disk = create("disk");
  constexpr std::uint64_t kOffset = kMiB / 2 + 512;
  write(disk, kOffset, kMaxAtomicWrite, 'a');
  must(pool->flush());
  char old = 'a';
  for (char next = 'b'; next < 'z'; ++next) {
    process->steps_left = 1 + (next - 'b');
    static_cast<void>(run(try_write(disk, kOffset, kMaxAtomicWrite, next, Durability::kPowerCut)));
    cut_power_and_reopen();
    if (holds(disk, kOffset, 1, next)) old = next;
    EXPECT_TRUE(holds(disk, kOffset, kMaxAtomicWrite, old));
  }
  EXPECT_NE(old, 'a');
}

}  // namespace
}  // namespace coppice::testing
