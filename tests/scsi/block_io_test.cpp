// Reading, writing and comparing sectors.
#include "tests/scsi/one_host.h"

namespace coppice::testing {
namespace {

using BlockIo = OneHost;

TEST_F(BlockIo, EveryLengthOfCdbReachesTheSameSectors) {
  EXPECT_EQ(a({hex("0a 010008 01 00"), sectors_of('a')}), kGood);
  EXPECT_EQ(a({hex("2a 00 00010009 00 0001 00"), sectors_of('b')}), kGood);
  EXPECT_EQ(a({hex("aa 00 0001000a 00000001 00 00"), sectors_of('c')}), kGood);
  const std::string expected = sectors_of('a') + sectors_of('b') + sectors_of('c');
  EXPECT_EQ(disk.contents(0x10008 * 512, 1536), expected);
  EXPECT_EQ(a.fetch(ask("28 00 00010008 00 0003 00")), expected);
  EXPECT_EQ(a.fetch(ask("a8 00 00010008 00000003 00 00")), expected);
  EXPECT_EQ(a.fetch(ask("08 010008 00 00", kMiB)), expected + sectors_of(0, 253));
}

TEST_F(BlockIo, ThirtyTwoMebibytesMoveInPieces) {
  std::string data(32 * kMiB, 'x');
  for (std::size_t at = 0; at < data.size(); at += 4096) data.replace(at, 8, big_endian(at, 8));
  EXPECT_EQ(a(write_16(3, data)), kGood);
  EXPECT_TRUE(a.fetch(read_16(3, 0x10000)) == data);
}

TEST_F(BlockIo, NoRangeWrapsAround) {
  for (const Span span : {Span{kSectors, 1}, {kSectors - 1, 2}, {kSectors + 1, 0}, {UINT64_MAX, 2}, {1ULL << 55, 1}}) {
    for (const char* start : {"88 00", "8a 00", "8b 00", "8e 00", "8f 00", "90 00", "91 00", "93 00", "9c 00"}) {
      EXPECT_EQ(a(block_16(start, span, sectors_of('x', 2))), "05/21/00") << start << " at " << span.lba;
    }
    EXPECT_EQ(a(unmap({span})), "05/21/00");
  }
  EXPECT_EQ(disk.space().used, 0);
}

TEST_F(BlockIo, ShortDataOutWritesWholeSectorsOnly) {
  const Exchange& one_of_two = a.send(block_16("8a 00", {0, 2}, sectors_of('a')));
  EXPECT_EQ(one_of_two.verdict, kGood);
  EXPECT_EQ(one_of_two.wanted, 1024);
  EXPECT_EQ(a(block_16("8a 00", {0, 2}, std::string(700, 'b'))), "05/0E/03");
  EXPECT_EQ(a(block_16("9c 00", {0, 2}, sectors_of('c'))), "05/0E/03");
  EXPECT_EQ(disk.contents(0, 1024), sectors_of('a') + sectors_of(0));
}

std::vector<Call> every_change(const Volume& volume) {
  return {write_16(0, sectors_of('a')),
          write_16(0, sectors_of('a', 5000)),
          block_16("89 00", {0, 1}, sectors_of('a') + sectors_of('b')),
          block_16("8b 00", {0, 1}, sectors_of('c')),
          block_16("9c 00", {0, 1}, sectors_of('d')),
          block_16("93 00", {0, 9}, sectors_of('e')),
          block_16("93 09", {0, 9}),
          unmap({{8, 8}}),
          extended_copy(volume.naa(), volume.naa(), {{{64, 8}, 0}}),
          write_using_token(zero_token(), {{0, 8}})};
}

TEST_F(BlockIo, EveryChangeOfARemoteHostIsDurable) {
  Host& remote = host("remote", false);
  for (const Call& change : every_change(volume)) {
    EXPECT_EQ(remote(change), kGood);
    EXPECT_FALSE(disk.dirty()) << number_at(change.cdb, 0, 2);
  }
}

TEST_F(BlockIo, ALocalHostHasACacheThatFuaAndFlushGetPast) {
  for (const Call& change : every_change(volume)) {
    EXPECT_EQ(a(change), kGood);
    EXPECT_TRUE(disk.dirty());
    EXPECT_EQ(a(block_16("91 00", {})), kGood);
    EXPECT_FALSE(disk.dirty());
  }
  for (const std::uint32_t sectors : {1, 5000}) {
    EXPECT_EQ(a(block_16("8a 08", {0, sectors}, sectors_of('a', sectors))), kGood);
    EXPECT_FALSE(disk.dirty());
  }
  EXPECT_EQ(a(block_16("8e 02", {0, 1}, sectors_of('a'))), kGood);
  EXPECT_FALSE(disk.dirty());
  a(write_16(0, sectors_of('a')));
  EXPECT_EQ(a(ask("1b 00 00 00 00 00")), kGood);  // Stop.
  EXPECT_FALSE(disk.dirty());
}

TEST_F(BlockIo, AReadOnlyLunOrDiskRefusesEveryChange) {
  map(1, {volume.unit, true});
  const Volume snapshot = make_volume();
  snapshot.disk->set_read_only(true);
  map(2, {snapshot.unit});
  Host& b = host("b");
  for (const std::uint16_t lun : {1, 2}) {
    for (const Call& change : every_change(lun == 1 ? volume : snapshot)) EXPECT_EQ(b(change, lun), "07/27/00");
    EXPECT_EQ(b(ask("48 02 0000000000 0000 00"), lun), "07/27/00");
    EXPECT_EQ(b.fetch(ask("1a 08 08 00 ff 00"), lun).substr(2, 1), hex("90"));
    EXPECT_EQ(b(read_16(0), lun), kGood);
  }
  EXPECT_EQ(disk.space().used, 0);
}

TEST_F(BlockIo, DamageIsAMediumErrorThatNamesTheFirstLostSector) {
  disk.fail(3 * kMiB + 8192, 4096, ErrorCode::kCorrupt);
  const Exchange& read = a.send(read_16(5, 8000));
  EXPECT_EQ(read.verdict, "03/11/00");
  EXPECT_EQ(read.sense.substr(0, 7), hex("f0 00 03 00001810"));
  EXPECT_EQ(a(block_16("8f 00", {0, 8000})), "03/11/00");
  EXPECT_EQ(a(read_16(0x1818, 8)), kGood);
}

TEST_F(BlockIo, FailuresOfTheDiskHaveTheirOwnSense) {
  disk.fail(0, 4096, ErrorCode::kMasked);
  disk.fail(4096, 4096, ErrorCode::kIo);
  disk.set_room(0);
  EXPECT_EQ(a(read_16(0)), "07/20/02");
  EXPECT_EQ(a(write_16(0, sectors_of('a'))), "07/20/02");
  EXPECT_EQ(a(read_16(8)), "04/44/00");
  EXPECT_EQ(a(write_16(16, sectors_of('a'))), "07/27/07");
}

TEST_F(BlockIo, CompareAndWriteSwapsOnlyWhatMatches) {
  a(write_16(4, sectors_of('a', 2)));
  std::string wrong = sectors_of('a', 2);
  wrong[600] = 'x';
  const Exchange& refused = a.send(block_16("89 00", {4, 2}, wrong + sectors_of('b', 2)));
  EXPECT_EQ(refused.verdict, "0E/1D/00");
  EXPECT_EQ(number_at(refused.sense, 3, 4), 600);
  EXPECT_EQ(a(block_16("89 00", {4, 1}, sectors_of('a', 3))), "05/24/00");
  EXPECT_EQ(a.fetch(read_16(4, 2)), sectors_of('a', 2));
  EXPECT_EQ(a(block_16("89 00", {4, 2}, sectors_of('a', 2) + sectors_of('b', 2))), kGood);
  EXPECT_EQ(a.fetch(read_16(4, 2)), sectors_of('b', 2));
}

TEST_F(BlockIo, OrWriteAndVerifyWorkOnWhatIsStored) {
  a(write_16(0, sectors_of(0x11, 3000)));
  EXPECT_EQ(a(block_16("8b 00", {0, 2999}, sectors_of(0x42, 2999))), kGood);
  EXPECT_EQ(a(block_16("8f 06", {0, 2999}, sectors_of(0x53))), kGood);
  EXPECT_EQ(a(block_16("8f 06", {0, 3000}, sectors_of(0x53))), "0E/1D/00");
  const Exchange& differs = a.send(block_16("8f 02", {0, 3000}, sectors_of(0x53, 3000)));
  EXPECT_EQ(differs.verdict, "0E/1D/00");
  EXPECT_EQ(number_at(differs.sense, 3, 4), 2999 * 512);
  EXPECT_EQ(a(block_16("8f 04", {0, 1}, sectors_of(0x53))), "05/24/00");
}

TEST_F(BlockIo, LargeSectorsCountAsSuch) {
  const Volume large = make_volume(kMiB * 8, 4096);
  map(1, {large.unit});
  a.attentions(1);
  EXPECT_EQ(a(block_16("8a 00", {2, 1}, sectors_of('a', 8)), 1), kGood);
  EXPECT_EQ(large.disk->contents(8192, 4096), sectors_of('a', 8));
  EXPECT_EQ(a.fetch(ask("9e 10 0000000000000000 00000010 00 00"), 1), hex("00000000000007ff 00001000 00 00 c000"));
  EXPECT_EQ(a(block_16("89 00", {16, 128}, zeros(kMiB)), 1), kGood);
  EXPECT_EQ(a(block_16("89 00", {16, 129}, zeros(kMiB + 8192)), 1), "05/24/00");
}

}  // namespace
}  // namespace coppice::testing
