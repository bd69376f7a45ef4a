// What a LUN says about itself.
#include <set>

#include "tests/scsi/one_host.h"

namespace coppice::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;

using Identity = OneHost;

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

}  // namespace
}  // namespace coppice::testing
