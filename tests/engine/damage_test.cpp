// Damaged and failing devices.
#include "engine/format/checksum.h"
#include "engine/format/layout.h"
#include "tests/engine/pool_fixture.h"

namespace coppice::testing {
namespace {

using namespace engine;
using ::testing::Contains;
using ::testing::HasSubstr;
using Call = SimProcess::Call;

class Damage : public PoolTest {
 protected:
  // Where the operation writes, superblocks and journal apart.
  std::vector<std::uint64_t> blocks_written(const std::function<void()>& operation) {
    std::vector<std::uint64_t> offsets;
    const std::uint64_t data_start = kHeaderArea + pool->status().journal_size;
    process->fails = [&](Call call, std::uint64_t offset) {
      if (call == Call::kWrite && offset >= data_start) offsets.push_back(offset);
      return false;
    };
    operation();
    process->fails = nullptr;
    return offsets;
  }

  std::vector<std::string> check_offline() {
    options.read_only = true;
    reopen();
    std::vector<std::string> problems = must(pool->check()).problems;
    EXPECT_EQ(process->bytes_written, 0);
    close();
    options.read_only = false;
    return problems;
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
  std::array<std::byte, kPageSize> page{};
  disks[0]->read(kSuperblockOffsets[1], page);
  auto header = load<SuperblockHeader>(page);
  header.format_version = kFormatVersion + 1;
  std::memcpy(page.data(), &header, sizeof header);
  header.checksum = Checksum(0).wide(std::span(page).first(header.length.value()).subspan(16));
  std::memcpy(page.data(), &header, sizeof header);
  disks[0]->write(kSuperblockOffsets[1], page);

  EXPECT_EQ(open().error().code, ErrorCode::kUnsupported);
  EXPECT_EQ(process->bytes_written, 0);
}

}  // namespace
}  // namespace coppice::testing
