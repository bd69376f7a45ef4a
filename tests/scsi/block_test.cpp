// Identity, reading and writing, thin provisioning, mode pages and sanitize.
#include <set>

#include "tests/scsi/rig.h"

namespace coppice::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using namespace std::chrono_literals;

class Disk : public Rig {
 public:
  Host& a = host("a");
};
using Identity = Disk;
using BlockIo = Disk;
using Provisioning = Disk;
using Modes = Disk;
using Sanitize = Disk;

Call vital_page(int page) { return {hex("12 01") + big_endian(page, 1) + hex("1000 00"), "", 4096}; }

TEST_F(Identity, InquiryNamesTheSameProductAndStandardForGood) {
  const std::string data = a.fetch(ask("12 00 00 00ff 00"));
  EXPECT_EQ(data.substr(0, 36), hex("00 00 06 12 5b 18 00 02") + "COPPICE VOLUME          0001");
  EXPECT_EQ(data.size(), 96);
}

TEST_F(Identity, TheOverflowIsWhatTheRealReplyHasBeyondTheExpectedLength) {
  const Exchange& cut = a.send(ask("12 00 00 0400 00", 8));
  EXPECT_EQ(cut.data.size(), 8);
  EXPECT_EQ(cut.wanted, 96);
  EXPECT_EQ(a.send(ask("12 00 00 0005 00", 255)).wanted, 5);
}

TEST_F(Identity, EveryListedPageIsServedAndNoOther) {
  const std::string listed = a.fetch(vital_page(0)).substr(4);
  EXPECT_EQ(listed, hex("00 80 83 86 8f b0 b1 b2"));
  for (int page = 0; page < 256; ++page) {
    const Exchange& reply = a.send(vital_page(page));
    const bool served = listed.find(static_cast<char>(page)) != std::string::npos;
    ASSERT_EQ(reply.verdict, served ? kGood : "05/24/00") << page;
    if (served) {
      EXPECT_EQ(number_at(reply.data, 2, 2) + 4, reply.data.size()) << page;
    }
  }
  EXPECT_EQ(a.fetch(vital_page(0xB1)).size(), 64);
  EXPECT_EQ(a.fetch(vital_page(0x80)).substr(4), "serial-1");
}

TEST_F(Identity, TheNaaComesFirstAndIsTheSameOnEveryPort) {
  target->set_portal_groups({1, 2});
  const std::string first = a.fetch(vital_page(0x83));
  const std::string second = host("a", true, 2).fetch(vital_page(0x83));
  EXPECT_EQ(first.substr(4, 20), hex("01 03 00 10") + volume.naa());
  EXPECT_EQ(second.substr(4, 20), first.substr(4, 20));
  EXPECT_THAT(second, HasSubstr(hex("51 94 00 04 00000002")));
  EXPECT_THAT(second, HasSubstr(std::string(kTargetName) + ",t,0x0002"));
  EXPECT_EQ(a.fetch(ask("a3 0a 00000000 00001000 00 00")), hex("00000010 00 01 0001 00 00 00 02 00000001 00000002"));
  EXPECT_EQ(a.fetch(ask("12 00 00 00ff 00"))[6], 0x10);
}

TEST_F(Identity, AShortNaaIsEightBytes) {
  volume.settings.naa = {0x50, 1, 2, 3, 4, 5, 6, 7};
  restart();
  EXPECT_EQ(host("a").fetch(vital_page(0x83)).substr(4, 14), hex("01 03 00 08 5001020304050607 02 01"));
}

TEST_F(Identity, BlockLimitsAreTheOnesEnforced) {
  EXPECT_EQ(a.fetch(vital_page(0xB0)).substr(4, 44),
            hex("01 ff 0008 00010000 00000800 00000000 00100000 00000100 00000008 80000000 0000000000080000 00000800"));
  EXPECT_EQ(a(read_16(0, 0x10001)), "05/24/00");
  EXPECT_EQ(a(block_16("9c 00", {0, 0x801}, sectors_of('x', 0x801))), "05/24/00");
  EXPECT_EQ(a(unmap(std::vector<Span>(257))), "05/26/00");
  disk.resize(kGiB);
  EXPECT_EQ(a(unmap({{0, 0x100000}, {0, 1}})), "05/26/00");
  EXPECT_EQ(a(block_16("93 09", {0, 0x80001})), "05/24/00");
}

TEST_F(Identity, CapacityOfAHugeDiskNeedsTheLongCommand) {
  disk.resize(16 * kPiB);
  EXPECT_EQ(a.fetch(ask("25 00 00000000 00 00 00 00")), hex("ffffffff 00000200"));
  EXPECT_EQ(a.fetch(ask("9e 10 0000000000000000 00000010 00 00")), hex("00001fffffffffff 00000200 00 03 c000"));
  EXPECT_EQ(a(write_16(0x1fff'ffff'ffff, sectors_of('z'))), kGood);
  EXPECT_EQ(disk.contents(16 * kPiB - 512, 512), sectors_of('z'));
}

TEST_F(Identity, LunZeroWithoutADiskStillLeadsToTheOthers) {
  luns = {{3, {volume.unit}}, {300, {volume.unit}}};
  target->set_luns(luns);
  Host& scanner = login("b");
  EXPECT_EQ(scanner.fetch(ask("12 00 00 0024 00")).substr(0, 1), hex("3f"));
  EXPECT_THAT(scanner.fetch(ask("12 00 00 0024 00")), HasSubstr("COPPICE VOLUME"));
  EXPECT_EQ(scanner.fetch(ask("12 00 00 0024 00"), 1).substr(0, 1), hex("7f"));
  EXPECT_EQ(scanner.fetch(vital_page(0)), hex("3f 00 0001 00"));
  EXPECT_EQ(scanner.fetch(ask("a0 00 00 000000 00001000 00 00")),
            hex("00000010 00000000 0003000000000000 412c000000000000"));
  EXPECT_EQ(scanner(test_unit_ready()), "05/25/00");
  EXPECT_EQ(scanner.fetch(ask("03 00 00 00 12 00")).substr(12, 2), hex("2500"));
  EXPECT_THAT(scanner.attentions(0x412C), ElementsAre("06/29/00"));
  EXPECT_EQ(scanner(test_unit_ready(), 300), kGood);
}

TEST_F(Identity, ReportedCommandsAreExactlyThoseThatRun) {
  const std::string list = a.fetch(ask("a3 0c 00 00 0000 00001000 00 00"));
  std::set<int> reported;
  for (std::size_t at = 4; at < list.size(); at += 8) reported.insert(static_cast<int>(number_at(list, at, 1)));
  for (int opcode = 0; opcode < 256; ++opcode) {
    EXPECT_EQ(a({big_endian(opcode, 1) + std::string(15, '\xff')}) != "05/20/00", reported.contains(opcode)) << opcode;
  }
  EXPECT_EQ(a.fetch(ask("a3 0c 01 28 0000 00001000 00 00")), hex("00 03 000a 28 1a ffffffff 1f ffff 00"));
  EXPECT_EQ(a.fetch(ask("a3 0c 02 48 0003 00001000 00 00")), hex("00 01 0000"));
}

TEST_F(Identity, AWrongFieldIsPointedAt) {
  EXPECT_EQ(a.send(ask("28 20 00000000 00 0001 00")).sense, hex("70 00 05 00000000 0a 00000000 2400 00 c0 0001"));
  EXPECT_EQ(a.send(ask("00 00 00 00 00 04")).sense.substr(15), hex("c0 0005"));  // NACA.
}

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

Call lba_status(std::uint64_t lba, std::uint32_t descriptors) {
  return {block_16("9e 12", {lba, 8 + 16 * descriptors}).cdb, "", 4096};
}

TEST_F(Provisioning, LbaStatusStartsAtTheSectorAskedFor) {
  a(write_16(0, sectors_of('a', 32)));
  EXPECT_EQ(a(unmap({{8, 8}, {17, 2}})), kGood);
  EXPECT_EQ(a.fetch(read_16(16, 4)), sectors_of('a') + sectors_of(0, 2) + sectors_of('a'));
  EXPECT_EQ(a.fetch(lba_status(9, 1)), hex("00000014 00000000 0000000000000009 00000007 01 000000"));
  EXPECT_EQ(a.fetch(lba_status(17, 9)).substr(8),
            hex("0000000000000011 0000000f 00 000000 0000000000000020 0001ffe0 01 000000"));
  EXPECT_EQ(a(lba_status(kSectors, 1)), "05/21/00");
}

TEST_F(Provisioning, LbaStatusOfAHugeHoleFitsItsField) {
  disk.resize(16 * kPiB);
  EXPECT_EQ(a.fetch(lba_status(0, 1)).substr(8), hex("0000000000000000 ff800000 01 000000"));
}

TEST_F(Provisioning, AWrongUnmapListChangesNothing) {
  a(write_16(0, sectors_of('a', 8)));
  EXPECT_EQ(a(unmap({{0, 8}, {kSectors, 1}})), "05/21/00");
  Call cut = unmap({{0, 8}, {8, 8}});
  cut.cdb[8] = 24;
  EXPECT_EQ(a(cut), "05/1A/00");
  EXPECT_EQ(a.fetch(read_16(0, 8)), sectors_of('a', 8));
}

TEST_F(Provisioning, WriteSameUnmapsOnlyZeros) {
  EXPECT_EQ(a(block_16("93 08", {0, 5000}, sectors_of('a'))), kGood);
  EXPECT_EQ(a.fetch(read_16(0, 5001)), sectors_of('a', 5000) + sectors_of(0));
  EXPECT_EQ(a(block_16("93 01", {0, 5000})), kGood);
  EXPECT_EQ(a.fetch(read_16(0, 5000)), sectors_of(0, 5000));
  EXPECT_EQ(disk.space().used, 5000 * 512);
  EXPECT_EQ(a({hex("41 08 00000000 00 1388 00"), sectors_of(0)}), kGood);
  EXPECT_EQ(disk.space().used, 0);
  EXPECT_EQ(a(block_16("93 08", {0, 0}, sectors_of(0))), "05/24/00");
}

TEST_F(Provisioning, TheSoftThresholdIsToldOnceAndTheLogPageHasTheFigures) {
  a(write_16(0, zeros(3 * kMiB)));
  volume.unit->soft_threshold_reached();
  EXPECT_EQ(a(write_16(0, sectors_of('a'))), "06/38/07");
  EXPECT_EQ(a(write_16(0, sectors_of('a'))), kGood);
  EXPECT_EQ(a.fetch(vital_page(0xB2)).substr(4), hex("0b e4 02 00"));
  EXPECT_EQ(a.fetch(ask("4d 00 40 00 00 0000 1000 00")), hex("00 00 0002 00 0c"));
  EXPECT_EQ(a.fetch(ask("4d 00 4c 00 00 0000 1000 00")),
            hex("8c 00 0018 0001 03 08 0000003d 02 000000 0002 03 08 00000003 01 000000"));
  EXPECT_EQ(a(ask("4d 00 4d 00 00 0000 1000 00")), "05/24/00");
}

Call select(const std::string& pages, bool save = false) {
  return {hex(save ? "55 11" : "55 10") + zeros(5) + big_endian(8 + pages.size(), 2) + zeros(1), zeros(8) + pages};
}
std::string caching(bool on) { return hex(on ? "08 12 04" : "08 12 00") + zeros(17); }
std::string control(bool protect, bool descriptors) {
  return hex("0a 0a") + hex(descriptors ? "06 10" : "02 10") + hex(protect ? "08" : "00") + hex("40 0000 ffff 0000");
}
bool cache_on(Rig::Host& host) { return host.fetch(ask("1a 08 08 00 ff 00")).at(6) == 0x04; }

TEST_F(Modes, AllPagesComeWithOrWithoutADescriptor) {
  const std::string all = a.fetch(ask("1a 00 3f 00 ff 00"));
  EXPECT_EQ(all.substr(0, 12), big_endian(all.size() - 1, 1) + hex("00 10 08 00020000 00000200"));
  std::string codes;
  for (std::size_t at = 12; at < all.size(); at += 2 + all[at + 1]) codes += static_cast<char>(all[at] & 0x3F);
  EXPECT_EQ(codes, hex("01 08 0a 1a 1c"));
  EXPECT_EQ(a.fetch(ask("1a 08 3f 00 ff 00")).substr(4), all.substr(12));
  EXPECT_EQ(a.fetch(ask("5a 10 3f 00 000000 1000 00")).substr(2, 22),
            hex("00 10 01 00 0010 0000000000020000 00000000 00000200"));
  EXPECT_EQ(a(select(all.substr(12))), kGood);
  EXPECT_EQ(a(ask("1a 00 19 00 ff 00")), "05/24/00");
}

TEST_F(Modes, WceTellsEachHostTheTruth) {
  Host& remote = host("remote", false);
  EXPECT_TRUE(cache_on(a));
  EXPECT_FALSE(cache_on(remote));
  EXPECT_EQ(remote(select(caching(true))), "05/26/00");
  EXPECT_EQ(remote(select(caching(false))), kGood);
  EXPECT_TRUE(cache_on(a));

  volume.unit->set_write_cache(scsi::WriteCache::kOn);
  EXPECT_THAT(a.attentions(), IsEmpty());
  EXPECT_THAT(remote.attentions(), ElementsAre("06/2A/01"));
  EXPECT_TRUE(cache_on(remote));
  volume.unit->set_write_cache(scsi::WriteCache::kOff);
  EXPECT_THAT(a.attentions(), ElementsAre("06/2A/01"));
  EXPECT_FALSE(cache_on(a));
}

TEST_F(Modes, ACacheThatAHostTurnedOffStaysOffAcrossARestart) {
  a(write_16(0, sectors_of('a')));
  EXPECT_EQ(a(select(caching(false))), kGood);
  EXPECT_FALSE(disk.dirty());
  restart();
  Host& again = host("a");
  EXPECT_FALSE(cache_on(again));
  again(write_16(0, sectors_of('b')));
  EXPECT_FALSE(disk.dirty());
}

TEST_F(Modes, AResetOrAPowerCutGoesBackToTheSavedValues) {
  EXPECT_EQ(a(select(caching(false), true)), kGood);
  EXPECT_EQ(a(select(control(true, false))), kGood);
  a.manage(scsi::TaskFunction::kLunReset);
  a.attentions();
  EXPECT_EQ(a(write_16(0, sectors_of('a'))), kGood);
  EXPECT_EQ(a(select(control(true, false))), kGood);
  restart("boot 2");
  Host& again = host("a");
  EXPECT_EQ(again(write_16(0, sectors_of('a'))), kGood);
  EXPECT_FALSE(cache_on(again));
}

TEST_F(Modes, AResetThatTurnsTheCacheOffFlushesIt) {
  EXPECT_EQ(a(select(caching(false), true)), kGood);
  EXPECT_EQ(a(select(caching(true))), kGood);
  EXPECT_EQ(a(write_16(0, sectors_of('a'))), kGood);
  EXPECT_TRUE(disk.dirty());
  a.manage(scsi::TaskFunction::kLunReset);
  EXPECT_FALSE(disk.dirty());
}

TEST_F(Modes, AWriteThatIsUnderWayWhenTheCacheEndsIsDurable) {
  Host& b = host("b");
  const auto expect_durable = [&](const std::function<void()>& end_cache) {
    a.attentions();
    Exchange& write = a.stall(write_16(0, sectors_of('a')));
    end_cache();
    write.deliver();
    settle();
    EXPECT_EQ(write.verdict, kGood);
    EXPECT_FALSE(disk.dirty());
  };
  expect_durable([&] { EXPECT_EQ(b(select(caching(false))), kGood); });
  EXPECT_EQ(b(select(caching(true))), kGood);
  expect_durable([&] { volume.unit->set_write_cache(scsi::WriteCache::kOff); });
}

TEST_F(Modes, ProtectionAndDescriptorSenseApplyToEveryHost) {
  Host& b = host("b");
  EXPECT_EQ(a(select(control(true, true))), kGood);
  EXPECT_THAT(a.attentions(), IsEmpty());
  EXPECT_THAT(b.attentions(), ElementsAre("06/2A/01"));
  EXPECT_EQ(b.send(write_16(0, sectors_of('a'))).sense, hex("72 07 27 02 000000 00"));
  EXPECT_EQ(b.send(block_16("8f 02", {0, 1}, sectors_of('a'))).sense,
            hex("72 0e 1d 00 000000 0c 00 0a 80 00 0000000000000000"));
}

TEST_F(Modes, AHostThatMayOnlyReadCannotProtectTheDisk) {
  map(1, {volume.unit, true});
  a.attentions(0);
  a.attentions(1);
  EXPECT_EQ(a(select(control(true, false)), 1), "07/27/00");
  EXPECT_EQ(a(write_16(0, sectors_of('a'))), kGood);
}

TEST_F(Modes, AWrongListChangesNothing) {
  std::string fixed_bit = control(false, false);
  fixed_bit[3] = 0x12;
  EXPECT_EQ(a(select(caching(false) + fixed_bit)), "05/26/00");
  EXPECT_EQ(a(select(caching(false) + fixed_bit.substr(0, 5))), "05/1A/00");
  EXPECT_EQ(a({hex("15 10 00 00 20 00"), hex("00 00 00 08 00000000 00001000") + caching(false)}), "05/26/00");
  EXPECT_TRUE(cache_on(a));
}

Call overwrite(const std::string& pattern, const char* flags = "01", const char* passes = "01") {
  return {hex("48") + hex(flags) + zeros(5) + big_endian(4 + pattern.size(), 2) + zeros(1),
          hex(passes) + zeros(1) + big_endian(pattern.size(), 2) + pattern};
}
const Call kBlockErase = ask("48 02 0000000000 0000 00");
const Call kExitFailureMode = ask("48 1f 0000000000 0000 00");

TEST_F(Sanitize, BlockEraseLeavesOnlyHolesAndStopsWritesUnderWay) {
  a(write_16(kSectors - 1, sectors_of('a')));
  a(block_16("91 00", {}));
  const Exchange& late = host("b").stall(write_16(0, sectors_of('b')));
  EXPECT_EQ(a(kBlockErase), kGood);
  EXPECT_EQ(late.verdict, kTaskAborted);
  EXPECT_EQ(disk.space().used, 0);
  EXPECT_FALSE(disk.dirty());
}

TEST_F(Sanitize, OverwriteStartsThePatternAfreshInEachSector) {
  disk.resize(3 * kMiB + 512);
  EXPECT_EQ(a(overwrite("abc")), kGood);
  EXPECT_EQ(disk.contents(3 * kMiB - 512, 1024).substr(507, 9), "abcababca");
  EXPECT_FALSE(disk.dirty());
  EXPECT_EQ(a(overwrite(hex("0f"), "01", "82")), kGood);
  EXPECT_EQ(a.fetch(read_16(0)), sectors_of('\xf0'));
}

TEST_F(Sanitize, GoesOnThroughResetsLogoutsAndPowerCuts) {
  disk.resize(4 * kMiB);
  const auto meter = std::make_shared<FixedMeter>();
  meter->delay = 1s;
  map(0, {volume.unit, false, meter});
  const Exchange& order = a.send(overwrite("x"));
  pass(1s);
  EXPECT_EQ(a.send(test_unit_ready()).sense.substr(12), hex("04 1b 00 80 3f03"));
  EXPECT_EQ(a(ask("12 00 00 00ff 00")), kGood);
  EXPECT_EQ(a.manage(scsi::TaskFunction::kLunReset), true);
  EXPECT_EQ(order.verdict, kNoAnswer);
  a.close();
  EXPECT_EQ(host("b")(test_unit_ready()), "02/04/1B");

  restart("boot 2");
  Host& again = host("a");
  EXPECT_EQ(again(test_unit_ready()), "02/04/1B");
  for (int piece = 0; piece < 4; ++piece) pass(1s);
  EXPECT_EQ(again(test_unit_ready()), kGood);
  EXPECT_TRUE(disk.contents(0, 4 * kMiB) == std::string(4 * kMiB, 'x'));
  restart();
  EXPECT_EQ(host("a")(test_unit_ready()), kGood);
}

TEST_F(Sanitize, StartsAgainIfARollbackBringsDataBack) {
  disk.resize(2 * kMiB);
  const auto meter = std::make_shared<FixedMeter>();
  meter->delay = 1s;
  map(0, {volume.unit, false, meter});
  EXPECT_EQ(a(overwrite("x", "81")), kGood);
  pass(1s);
  EXPECT_TRUE(disk.write(0, to_bytes(sectors_of('a')), true).take());
  volume.unit->contents_replaced();
  for (int piece = 0; piece < 3; ++piece) pass(1s);
  EXPECT_THAT(a.attentions(), ElementsAre("06/28/00"));
  EXPECT_EQ(a(test_unit_ready()), kGood);
  EXPECT_EQ(disk.contents(0, 512), sectors_of('x'));
}

TEST_F(Sanitize, AFailureLocksTheMediumUntilAnotherSucceeds) {
  disk.set_room(kMiB);
  EXPECT_EQ(a(overwrite("x")), "03/31/03");
  EXPECT_EQ(a(read_16(0)), "03/31/03");
  EXPECT_EQ(a(kExitFailureMode), "05/24/00");
  EXPECT_EQ(a(kBlockErase), kGood);
  EXPECT_EQ(a(read_16(0)), kGood);

  EXPECT_EQ(a(overwrite("x", "21")), "03/31/03");
  EXPECT_EQ(a(kExitFailureMode), kGood);
  EXPECT_EQ(a(read_16(0)), kGood);
}

TEST_F(Sanitize, AMaskedDiskRefusesAndStaysUsable) {
  a(write_16(0, sectors_of('a')));
  disk.fail(kMiB, 4096, ErrorCode::kMasked);
  EXPECT_EQ(a(overwrite("x")), "07/20/02");
  EXPECT_EQ(a.fetch(read_16(0)), sectors_of('a'));
}

}  // namespace
}  // namespace coppice::testing
