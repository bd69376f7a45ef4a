// The command window and task tags.
#include <set>

#include "tests/iscsi/full_feature.h"

namespace coppice::testing::raw {
namespace {

using Numbering = SessionTest;

TEST_F(Numbering, AWholeWindowRunsAtOnceAndNoMore) {
  link.attach();
  disk->hold_writes(true);
  for (int count = 0; count < 257; ++count) link.send(with_data(link.write_command(count * 8, 4096), pattern(4096)));
  --link.cmd_sn;
  EXPECT_TRUE(link.is_quiet());
  EXPECT_EQ(link.max_cmd_sn, link.cmd_sn - 1);
  EXPECT_EQ(disk->held_writes(), 256U);

  disk->hold_writes(false);
  std::set<std::uint32_t> tags;
  for (int count = 0; count < 256; ++count) tags.insert(link.receive()[kTag]);
  EXPECT_EQ(tags.size(), 256U);
  EXPECT_TRUE(link.is_quiet());
  EXPECT_EQ(link.max_cmd_sn, link.cmd_sn + 255);
}

TEST_F(Numbering, ARepeatedOrFarOffCommandIsIgnored) {
  link.attach();
  const std::uint32_t next = link.cmd_sn;
  for (const std::uint32_t number : {next - 1, next + 256, next + (1U << 31)}) {
    link.send(with_data(link.write_command(0, 512).set(kCmdSn, number), pattern(512)));
  }
  link.cmd_sn = next;
  EXPECT_EQ(link.read(0, 512).data, zeros(512));
}

TEST_F(Numbering, ImmediateCommandsAreLimited) {
  link.attach();
  for (int count = 0; count < 32; ++count) {
    EXPECT_EQ(link.ask(link.write_command(0, 512).set(kOpcode, 0x41))[kOpcode], 0x31U);
  }
  const Pdu refusal = link.ask(link.write_command(0, 512).set(kOpcode, 0x41));
  EXPECT_EQ(refusal[kOpcode], 0x3fU);
  EXPECT_EQ(refusal[kResponse], 6U);
}

TEST_F(Numbering, PingsAreEchoedUnlessTheyHaveNoTag) {
  link.attach("MaxRecvDataSegmentLength=512");
  link.send(link.ping("unanswered").set(kTag, kNone));
  const Pdu echo = link.ask(link.request(0x00, 0x80, pattern(600)));
  EXPECT_EQ(echo.data, pattern(600).substr(0, 512));
  EXPECT_EQ(echo[kTransferTag], kNone);
  EXPECT_EQ(echo[kExpCmdSn], link.cmd_sn);
}

}  // namespace
}  // namespace coppice::testing::raw
