// SANITIZE, through resets and restarts.
#include "tests/scsi/one_host.h"

namespace coppice::testing {
namespace {

using ::testing::ElementsAre;
using namespace std::chrono_literals;

using Sanitize = OneHost;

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
