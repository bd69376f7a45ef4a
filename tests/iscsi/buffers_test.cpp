// The memory that commands and unread answers may hold.
#include "tests/iscsi/full_feature.h"

namespace coppice::testing::raw {
namespace {

using ::testing::HasSubstr;

using Buffers = SessionTest;

TEST_F(Buffers, PingsAndCompareAndWriteOvertakeBulkReads) {
  link.attach(kLarge);
  for (int count = 0; count < 40; ++count) link.send(link.read_command(0, kMiB));
  link.settle();
  EXPECT_EQ(budget->used(), 16 * kMiB);

  EXPECT_TRUE(link.is_quiet());
  const Pdu swap = link.command(from_hex("89 00 0000000000010000 000000 01 00 00"), 0xa1, 1024);
  link.send(with_data(swap, zeros(512) + pattern(512)));
  link.settle();
  EXPECT_EQ(disk->contents(32 * kMiB, 512), pattern(512));
  int bulk_before = 0;
  while (bulk_before < 160 && link.receive()[kTag] != swap[kTag]) ++bulk_before;
  EXPECT_LE(bulk_before, 4) << "more than the batch that had already left";

  for (int count = bulk_before; count < 160; ++count) {
    ASSERT_EQ(link.receive()[kOpcode], 0x25U);
    ASSERT_LE(budget->used(), 16 * kMiB);
  }
  EXPECT_EQ(budget->used(), 0U);
}

TEST_F(Buffers, AWaitingWriteKeepsItsUnsolicitedDataAndItsPlace) {
  Link tight(*this, {.bulk_buffers = 128 * kKiB});
  tight.attach("FirstBurstLength=8192");
  const std::string data = pattern(128 * kKiB);
  const Pdu ready = tight.ask(tight.write_command(1024, data.size()));
  const Pdu second = with_data(tight.write_command(0, data.size()), data.substr(0, 8192));
  tight.send(second);
  const Pdu ordered = tight.read_command(0, 512).set(kFlags, 0xc2);
  tight.send(ordered);
  EXPECT_TRUE(tight.is_quiet());
  EXPECT_EQ(budget->used(), data.size() + 8192);

  EXPECT_EQ(tight.ask(Link::data_out(ready, data))[kOpcode], 0x21U);
  tight.send(Link::data_out(tight.receive(), data.substr(8192)));
  std::map<std::uint32_t, std::string> answers;
  for (const Pdu& pdu : {tight.receive(), tight.receive()}) answers[pdu[kTag]] = pdu.data;
  EXPECT_EQ(answers[ordered[kTag]], data.substr(0, 512));
  EXPECT_TRUE(disk->contents(0, data.size()) == data);
}

TEST(TotalBuffers, AGreedySessionLeavesRoomAndTheLastResortIsARefusal) {
  World world;
  world.budget = std::make_unique<iscsi::Budget>(4 * kMiB);
  Link greedy(world), second(world), third(world);
  second.isid = 2;
  third.isid = 3;
  for (Link* link : {&greedy, &second, &third}) link->attach(kLarge);

  const std::string burst = pattern(256 * kKiB);
  for (int count = 0; count < 7; ++count) greedy.send(with_data(greedy.write_command(0, kMiB), burst));
  EXPECT_EQ(greedy.receive()[kOpcode], 0x31U);
  EXPECT_EQ(greedy.receive()[kOpcode], 0x31U);
  EXPECT_EQ(greedy.receive()[kStatus], 0x28U);  // TASK SET FULL, for the one after the four that wait.
  EXPECT_EQ(world.budget->used(), 3 * kMiB);

  EXPECT_EQ(second.write(0, pattern(2 * kMiB)).status, 0);
  EXPECT_EQ(second.ask(second.write_command(0, kMiB))[kOpcode], 0x31U);
  EXPECT_EQ(third.read(0, kMiB).status, 0x08);  // BUSY.
  EXPECT_EQ(third.read(0, 4096).data, pattern(4096));
  EXPECT_EQ(world.budget->used(), 4 * kMiB);
}

TEST_F(Buffers, UnreadAnswersEndTheConnection) {
  link.attach(kLarge);
  const std::string ping = link.encode(link.ping(pattern(64 * kKiB)));
  for (int count = 0; count < 16; ++count) link.transmit(ping);
  EXPECT_FALSE(link.ending);
  link.transmit(ping);
  EXPECT_THAT(link.reason, HasSubstr("without reading"));
}

TEST(TotalBuffers, UnreadAnswersCountTowardsThemAndSmallOnesAlwaysFit) {
  World world;
  world.budget = std::make_unique<iscsi::Budget>(kMiB);
  Link first(world), second(world), modest(world);
  for (Link* link : {&first, &second, &modest}) {
    link->isid = link == &first ? 1 : link == &second ? 2 : 3;
    link->attach(kLarge);
  }
  for (int count = 0; count < 3; ++count) first.send(first.ping(pattern(256 * kKiB)));
  second.send(second.ping(pattern(256 * kKiB)));
  EXPECT_FALSE(first.ending);
  EXPECT_THAT(second.reason, HasSubstr("no memory"));
  EXPECT_TRUE(modest.is_quiet());
  for (int count = 0; count < 3; ++count) first.receive();
  EXPECT_EQ(world.budget->used(), 0U);
}

TEST_F(Buffers, ACommandOfAnyLengthHoldsTwoMebibytesAndAnIdleSessionNothing) {
  link.attach(kLarge);
  link.send(link.read_command(0, 32 * kMiB));
  link.settle();
  EXPECT_EQ(budget->used(), 2 * kMiB);
  while ((link.receive()[kFlags] & 1) == 0) ASSERT_LE(budget->used(), 2 * kMiB);
  EXPECT_EQ(budget->used(), 0U);
  link.ask(link.write_command(0, 32 * kMiB));
  EXPECT_EQ(budget->used(), kMiB);
}

TEST_F(Buffers, SmallCommandsAreOfSixteenKibibytesAndHoldFourMebibytes) {
  Link tight(*this, {.bulk_buffers = kMiB});
  tight.attach();
  EXPECT_EQ(tight.ask(tight.write_command(0, kMiB))[kOpcode], 0x31U);
  tight.send(tight.read_command(0, 16 * kKiB + 512));
  EXPECT_TRUE(tight.is_quiet());
  EXPECT_EQ(tight.read(0, 16 * kKiB).data, zeros(16 * kKiB));

  // Each takes 256 KiB.
  const auto swap = [&] { return tight.command(from_hex("89 00 0000000000010000 000000 ff 00 00"), 0xa1, 255 * kKiB); };
  for (int count = 0; count < 16; ++count) ASSERT_EQ(tight.ask(swap())[kOpcode], 0x31U);
  tight.send(tight.read_command(0, 512));
  EXPECT_TRUE(tight.is_quiet());
}

TEST(TotalBuffers, WithNoneLeftASessionStillHasItsAllowances) {
  World world;
  world.budget = std::make_unique<iscsi::Budget>(0);
  Link link(world);
  link.attach(kLarge);
  for (int count = 0; count < 16; ++count) ASSERT_EQ(link.ask(link.write_command(0, 16 * kKiB))[kOpcode], 0x31U);
  EXPECT_EQ(link.ask(link.write_command(0, 512))[kStatus], 0x28U);  // TASK SET FULL.

  link.send(link.ping(zeros(256 * kKiB)).set(kTag, kNone));
  EXPECT_EQ(link.ask(link.ping(zeros(28 * kKiB))).data.size(), 28 * kKiB);  // It counts a little more than its data.
  link.send(link.ping(zeros(32 * kKiB)));
  EXPECT_THAT(link.reason, HasSubstr("no memory"));
}

// Each answer here takes 4 KiB and a little, and the limit is looked at when the next request comes.
TEST_F(Buffers, AStrangerMayLeaveThirtyTwoKibibytesUnread) {
  Link scout(*this);
  scout.target = "";
  ASSERT_EQ(scout.login(), 0U);
  for (int count = 0; count <= 8; ++count) {
    ASSERT_FALSE(scout.ending || link.ending) << count;
    scout.send(scout.ping("hello"));
    link.send(link.login_request(kInOperational, link.names() + " X" + std::to_string(count) + "=1"));
  }
  EXPECT_THAT(scout.reason, HasSubstr("without reading"));
  EXPECT_THAT(link.reason, HasSubstr("without reading"));
}

}  // namespace
}  // namespace coppice::testing::raw
