// Damaged and failing devices.
#include "engine/format/checksum.h"
#include "engine/format/layout.h"
#include "tests/engine/damage_fixture.h"

namespace coppice::testing {
namespace {

using namespace engine;

class Damage : public DamageTest {
 protected:
  void edit_superblock(const std::function<void(SuperblockHeader&)>& edit) {
    for (const std::uint64_t offset : kSuperblockOffsets) {
      std::array<std::byte, kPageSize> page{};
      disks[0]->read(offset, page);
      auto header = load<SuperblockHeader>(page);
      edit(header);
      std::memcpy(page.data(), &header, sizeof header);
      header.checksum = Checksum(0).wide(std::span(page).first(header.length.value()).subspan(16));
      std::memcpy(page.data(), &header, sizeof header);
      disks[0]->write(offset, page);
    }
  }
};

TEST_F(Damage, ABadBlockIsAnErrorForThatBlockAloneAndWritingHealsIt) {
  const DiskId disk = create("disk");
  write(disk, 0, kMiB, 'a');
  write(disk, 2 * kBlock, kBlock, 'x');
  const DiskId snap = snapshot(disk, "snap");
  disks[0]->flip_bit(places_of('x')[3]);

  const Error error = refusal(try_read(disk, 0, kMiB));
  EXPECT_EQ(error.code, ErrorCode::kCorrupt);
  EXPECT_THAT(error.message, HasSubstr("disk, offset 8192"));
  EXPECT_TRUE(holds(disk, 3 * kBlock, kBlock, 'a'));
  EXPECT_EQ(refusal(try_write(disk, 2 * kBlock, 512, 'p')).code, ErrorCode::kCorrupt);
  EXPECT_EQ(listing(must(pool->check()).damaged), "disk 8192+4096; disk@snap 8192+4096");

  write(disk, 2 * kBlock, kBlock, 'h');
  EXPECT_TRUE(holds(disk, 2 * kBlock, kBlock, 'h'));
  must(pool->remove(snap));
  must(pool->collect());
}

TEST_F(Damage, AnUnreadableBlockIsABadBlockUnlessTheWholeDeviceFails) {
  const DiskId disk = create("disk");
  write(disk, 0, 2 * kBlock, 'a');
  write(disk, 2 * kBlock, kBlock, 'x');
  write(disk, 3 * kBlock, kBlock, 'a');
  disks[0]->break_sector(places_of('x')[3]);

  const Error error = refusal(try_read(disk, 0, 4 * kBlock));
  EXPECT_EQ(error.code, ErrorCode::kCorrupt);
  EXPECT_THAT(error.message, HasSubstr("disk, offset 8192"));
  EXPECT_EQ(pool->status().io_errors, 1);
  EXPECT_EQ(refusal(try_write(disk, 2 * kBlock, 512, 'p')).code, ErrorCode::kCorrupt);
  write(disk, 2 * kBlock, kBlock, 'a');
  EXPECT_TRUE(holds(disk, 0, 4 * kBlock, 'a'));

  process->fails = [](Call call, std::uint64_t /*offset*/) { return call == Call::kRead; };
  EXPECT_EQ(refusal(try_read(disk, 0, kBlock)).code, ErrorCode::kIo);
  process->fails = nullptr;
}

TEST_F(Damage, AFaultThatPassesIsCountedAndTheReadSucceeds) {
  const DiskId disk = create("disk");
  write(disk, kBlock, 4 * kBlock, 'a');
  for (const Fault fault : {Fault::kFailedRead, Fault::kShortRead, Fault::kFlippedRead, Fault::kMisdirectedRead}) {
    FaultPlan plan(fault, 0);
    process->plan = &plan;
    EXPECT_EQ(must(try_read(disk, 0, 5 * kBlock)), std::string(kBlock, '\0') + std::string(4 * kBlock, 'a'));
    process->plan = nullptr;
  }
  EXPECT_EQ(pool->status().io_errors, 2);
  EXPECT_EQ(pool->status().checksum_errors, 2);
}

TEST_F(Damage, AHundredFaultsAreLoggedEachMinute) {
  const auto lines = std::make_shared<int>();
  options.log = [lines](Severity /*severity*/, const std::string& text) {
    if (text.starts_with("disk, offset 0")) ++*lines;
  };
  reopen();
  const DiskId disk = create("disk");
  write(disk, 0, kBlock, 'x');
  disks[0]->flip_bit(places_of('x')[0]);
  for (int minute = 1; minute <= 2; ++minute) {
    for (int read = 0; read < 150; ++read) refusal(try_read(disk, 0, kBlock));
    EXPECT_EQ(*lines, 100 * minute);
    run([]() -> Task<> { co_await sleep_for(std::chrono::minutes(1)); }());
  }
  EXPECT_EQ(pool->status().checksum_errors, 300);
  write(disk, 0, kBlock, 'a');
}

TEST_F(Damage, CompactionGoesPastABadBlock) {
  const DiskId disk = create("disk");
  write(disk, 0, 2 * kMiB, 'a');
  write(disk, kBlock, kBlock, 'x');
  write(disk, kMiB + kBlock, kBlock, 'a');
  disks[0]->flip_bit(places_of('x')[0]);
  EXPECT_EQ(must(pool->compact()).moved, kMiB);
  EXPECT_EQ(listing(must(pool->scrub()).damaged), "disk 4096+4096");
  write(disk, kBlock, kBlock, 'a');
}

TEST_F(Damage, ABadNodeCostsOnlyWhatIsBelowIt) {
  const DiskId disk = create("disk");
  write(disk, 0, 2 * kMiB, 'a');
  const std::vector<std::uint64_t> written = blocks_written([&] { close(); });
  disks[0]->flip_bit(written.at(1));  // After the bitmap come the nodes, and the first to be made was the first leaf.
  expect_sound = false;

  EXPECT_THAT(check_offline(), Contains(HasSubstr("tree nodes are damaged")));
  reopen();
  EXPECT_EQ(listing(must(pool->check()).damaged), "disk 0+1048576");
  EXPECT_EQ(refusal(try_read(disk, 0, kBlock)).code, ErrorCode::kCorrupt);
  EXPECT_TRUE(holds(disk, kMiB, kMiB, 'a'));
  must(pool->remove(disk));
  must(pool->collect());
  EXPECT_EQ(must(pool->check()).leaked_blocks, 256);
}

TEST_F(Damage, WritingBelowABadLeafHealsWhatIsWrittenAndLeavesTheRestAnError) {
  const DiskId disk = create("disk");
  write(disk, 0, 2 * kMiB, 'a');
  const DiskId snap = snapshot(disk, "snap");
  close();
  disks[0]->flip_bit(node_above('a', 1));
  reopen();

  write(disk, kBlock, kBlock, 'b');
  must(pool->unmap(disk, {2 * kBlock, kBlock}, Durability::kPowerCut));
  cut_power_and_reopen();
  EXPECT_TRUE(holds(disk, kBlock, kBlock, 'b'));
  EXPECT_TRUE(holds(disk, 2 * kBlock, kBlock, '\0'));
  EXPECT_THAT(refusal(try_read(disk, 0, kBlock)).message, HasSubstr("disk, offset 0: the data was lost"));
  EXPECT_EQ(refusal(try_write(disk, 0, 512, 'p')).code, ErrorCode::kCorrupt);
  EXPECT_EQ(listing(must(pool->scrub()).damaged), "disk 0+4096 12288+1036288; disk@snap 0+1048576");
  EXPECT_EQ(must(pool->diff(DiskId::kNone, disk, {0, kMiB}, 1)).at(0), (Extent{0, 2 * kBlock, false}));

  write(disk, 0, kMiB, 'c');
  must(pool->remove(snap));
  must(pool->collect());
  EXPECT_EQ(listing(must(pool->scrub()).damaged), "");
  EXPECT_TRUE(repair().sound());
}

TEST_F(Damage, ALeafThatComesBackIsNotGivenUpAgain) {
  const DiskId disk = create("disk");
  write(disk, 0, kMiB, 'a');
  const DiskId snap = snapshot(disk, "snap");
  close();
  const std::uint64_t leaf = node_above('a', 1);
  disks[0]->flip_bit(leaf);
  reopen();
  std::vector<Task<Status>> writes;
  writes.reserve(8);
  for (std::uint64_t block = 0; block < 8; ++block) writes.push_back(try_write(disk, block * kBlock, kBlock, 'b'));
  for (Task<Status>& one : writes) must(std::move(one));

  disks[0]->flip_bit(leaf);
  must(pool->rollback(snap, std::nullopt));
  write(disk, 0, kBlock, 'c');
  EXPECT_TRUE(holds(disk, kBlock, kMiB - kBlock, 'a'));
}

TEST_F(Damage, CompactionGoesPastABadLeaf) {
  const DiskId disk = create("disk");
  write(disk, 0, 2 * kMiB, 'a');
  write(disk, kMiB + kBlock, kBlock, 'b');
  close();
  disks[0]->flip_bit(node_above('a', 1));
  reopen();
  expect_sound = false;
  EXPECT_EQ(must(pool->compact()).moved, kMiB);
}

TEST_F(Damage, ADeviceThatFailsEveryReadForAWhileCostsOneRegion) {
  start(16 * kMiB, {.region_blocks = 64});
  const DiskId disk = create("disk");
  const std::uint64_t end = fill_pool(disk);
  for (std::uint64_t offset = 0; offset + 128 * kKiB < end; offset += 256 * kKiB)
    must(pool->unmap(disk, {offset, 128 * kKiB}, Durability::kProcessCrash));
  must(pool->checkpoint());
  const DiskId other = create("other");
  const std::uint64_t free = pool->status().free;
  expect_sound = false;

  process->fails = [](Call call, std::uint64_t /*offset*/) { return call == Call::kRead; };
  for (int attempt = 0; attempt < 10; ++attempt)
    EXPECT_EQ(refusal(try_write(other, 0, 4 * kMiB, 'o')).code, ErrorCode::kIo);
  process->fails = nullptr;
  EXPECT_GT(pool->status().free + 3 * kMiB, free);  // Less what was written before the first fault.
  write(other, 0, 4 * kMiB, 'o');
}

TEST_F(Damage, NoWriteGivesUpMoreThanALeaf) {
  const DiskId disk = create("disk");
  write(disk, 0, 2 * kMiB, 'a');
  close();
  const std::uint64_t root = node_above('a', 2);
  disks[0]->flip_bit(root);
  reopen();
  EXPECT_EQ(refusal(try_write(disk, 0, kMiB, 'b')).code, ErrorCode::kCorrupt);
  EXPECT_EQ(refusal(pool->unmap(disk, {0, kMiB}, Durability::kPowerCut)).code, ErrorCode::kCorrupt);

  disks[0]->flip_bit(root);  // As when the other leg of a mirror answers.
  EXPECT_TRUE(holds(disk, 0, 2 * kMiB, 'a'));
}

TEST_F(Damage, ReplayGoesPastABadNode) {
  const DiskId disk = create("disk");
  write(disk, 0, 2 * kMiB, 'a');
  disks[0]->flip_bit(blocks_written([&] { must(pool->checkpoint()); }).at(1));
  must(try_write(disk, kMiB / 2, kMiB, 'b', Durability::kPowerCut));
  cut_power_and_reopen();
  expect_sound = false;

  EXPECT_EQ(refusal(try_read(disk, 0, kBlock)).code, ErrorCode::kCorrupt);
  EXPECT_TRUE(holds(disk, kMiB / 2, kMiB, 'b'));
  EXPECT_EQ(must(pool->check()).leaked_blocks, 256);
}

TEST_F(Damage, APassingReadFaultDelaysADeletionAndLeaksNothing) {
  const DiskId disk = create("disk");
  write(disk, 0, 2 * kMiB, 'a');
  reopen();
  const Instant over = executor.now() + std::chrono::seconds(2);
  process->fails = [&](Call call, std::uint64_t /*offset*/) { return call == Call::kRead && executor.now() < over; };
  must(pool->remove(disk));
  EXPECT_EQ(data_in_pool(), 0);
  EXPECT_GT(pool->status().io_errors, 0);
  process->fails = nullptr;
}

TEST_F(Damage, RecoveryWritesAgainWhatNoFlushHadCovered) {
  const DiskId disk = create("disk");
  write(disk, 0, kMiB, 'a');
  kill();
  reopen();
  EXPECT_GT(process->bytes_written, kMiB);
  EXPECT_TRUE(holds(disk, 0, kMiB, 'a'));
}

TEST_F(Damage, LosingOneSuperblockOrCatalogueBlockLosesNothingAndIsMended) {
  const DiskId disk = create("disk");
  for (std::size_t round = 0; round < 4; ++round) {
    const char fill = static_cast<char>('a' + round);
    write(disk, 0, kBlock, fill);
    const std::vector<std::uint64_t> written = blocks_written([&] { close(); });  // The catalogue comes last.
    disks[0]->flip_bit(round < 2 ? kSuperblockOffsets.at(round) + 60 : written.at(written.size() + round - 4));

    EXPECT_THAT(check_offline(), Contains(HasSubstr("damaged")));
    reopen();
    EXPECT_TRUE(holds(disk, 0, kBlock, fill));
    EXPECT_THAT(check_offline(), ::testing::IsEmpty());
    reopen();
  }
}

TEST_F(Damage, LosingABitmapLosesNoData) {
  const DiskId disk = create("disk");
  write(disk, 0, kMiB, 'a');
  disks[0]->flip_bit(blocks_written([&] { close(); }).at(0));
  expect_sound = false;

  EXPECT_THAT(check_offline(), Contains(HasSubstr("allocation map")));
  reopen();
  write(disk, kMiB / 2, 4 * kMiB, 'b');
  reopen();
  EXPECT_TRUE(holds(disk, 0, kMiB / 2, 'a'));
  EXPECT_TRUE(holds(disk, kMiB / 2, 4 * kMiB, 'b'));
}

TEST_F(Damage, AFlushedRecordThatRotsIsReportedAndNotDropped) {
  options.journal_mode = JournalMode::kOrdered;
  reopen();
  const DiskId disk = create("disk");
  must(pool->checkpoint());
  const std::uint64_t journal_size = pool->status().journal_size;
  std::uint64_t frame = 0;
  process->fails = [&](Call call, std::uint64_t offset) {
    if (call == Call::kWrite && frame == 0 && offset < kHeaderArea + journal_size) frame = offset;
    return false;
  };
  must(try_write(disk, 0, kBlock, 'a', Durability::kPowerCut));
  kill();
  disks[0]->flip_bit(frame + sizeof(FrameHeader));
  EXPECT_THAT(open().error().message, HasSubstr("the journal is damaged"));
}

TEST_F(Damage, AnUnreadableSectorOfTheJournalMattersOnlyIfItMayHoldAFrame) {
  start(16 * kMiB, {.journal_size = 128 * kKiB});
  const DiskId disk = create("disk");
  must(try_write(disk, 0, kBlock, 'a', Durability::kPowerCut));
  kill();
  const SimDisk before = *disks[0];
  std::size_t refused = 0;
  for (std::uint64_t sector = kHeaderArea; sector < kHeaderArea + 128 * kKiB; sector += SimDisk::kSector) {
    *disks[0] = before;
    disks[0]->break_sector(sector);
    if (const Status opened = open(); !opened) {
      EXPECT_THAT(opened.error().message, HasSubstr("pool check --repair"));
      ++refused;
      continue;
    }
    EXPECT_TRUE(holds(disk, 0, kBlock, 'a'));
    EXPECT_TRUE(disks[0]->readable(sector, SimDisk::kSector));
    kill();
  }
  EXPECT_THAT(refused, ::testing::AllOf(::testing::Ge(2), ::testing::Le(17)));  // Two pages, and the start of a third.
}

TEST_F(Damage, TheCopiesOfACatalogueBlockLieApart) {
  create("disk");
  const std::vector<std::uint64_t> written = blocks_written([&] { must(pool->checkpoint()); });
  EXPECT_GT(written.back() - written.at(written.size() - 2), kMiB);
}

TEST_F(Damage, AFailedFlushTurnsThePoolReadOnly) {
  const DiskId disk = create("disk");
  write(disk, 0, kBlock, 'a');
  process->fails = [](Call call, std::uint64_t /*offset*/) { return call == Call::kFlush; };
  EXPECT_EQ(refusal(pool->flush()).code, ErrorCode::kIo);
  process->fails = nullptr;

  EXPECT_EQ(refusal(pool->flush()).code, ErrorCode::kIo);
  EXPECT_THAT(refusal(try_write(disk, 0, kBlock, 'b')).message, HasSubstr("read-only"));
  EXPECT_THAT(pool->status().failure, HasSubstr("a simulated fault"));
  EXPECT_TRUE(holds(disk, 0, kBlock, 'a'));
  cut_power_and_reopen();
  write(disk, 0, kBlock, 'c');
}

TEST_F(Damage, AFailedDataWriteFailsAlone) {
  const DiskId disk = create("disk");
  write(disk, 0, kBlock, 'a');
  process->fails = [](Call call, std::uint64_t /*offset*/) { return call == Call::kWrite; };
  EXPECT_EQ(refusal(try_write(disk, 0, kBlock, 'b')).code, ErrorCode::kIo);
  process->fails = nullptr;
  EXPECT_TRUE(holds(disk, 0, kBlock, 'a'));
  write(disk, 0, kBlock, 'c');
}

TEST_F(Damage, APoolOfANewerFormatIsRefusedUntouched) {
  close();
  edit_superblock([](SuperblockHeader& header) { header.format_version = kFormatVersion + 1; });
  for (const OpenOptions& how : {OpenOptions(), OpenOptions{.read_only = true}, OpenOptions{.repair = true}}) {
    options = how;
    EXPECT_EQ(open().error().code, ErrorCode::kUnsupported);
    EXPECT_EQ(process->bytes_written, 0);
  }
}

TEST_F(Damage, APoolWithAnUnknownWritingFeatureCanOnlyBeRead) {
  const DiskId disk = create("disk");
  write(disk, 0, kBlock, 'a');
  close();
  edit_superblock([](SuperblockHeader& header) { header.writing_features = 1ULL << 63; });
  EXPECT_EQ(open().error().code, ErrorCode::kUnsupported);
  EXPECT_EQ(process->bytes_written, 0);
  options.read_only = true;
  reopen();
  EXPECT_TRUE(holds(disk, 0, kBlock, 'a'));

  close();
  edit_superblock([](SuperblockHeader& header) { header.required_features = 1ULL << 63; });
  EXPECT_EQ(open().error().code, ErrorCode::kUnsupported);
}

}  // namespace
}  // namespace coppice::testing
