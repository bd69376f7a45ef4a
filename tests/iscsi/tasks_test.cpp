// Task management, task order and logout.
#include "tests/iscsi/full_feature.h"

namespace coppice::testing::raw {
namespace {

using Tasks = SessionTest;

TEST_F(Tasks, AbortDoesNotWaitForDataThatWillNotCome) {
  link.attach();
  const Pdu write = link.write_command(0, 4096);
  const Pdu ready = link.ask(write);
  const Pdu response = link.ask(link.abort_request(write));
  EXPECT_EQ(response[kOpcode], 0x22U);
  EXPECT_EQ(response[kResponse], 0U);
  EXPECT_EQ(link.ask(link.abort_request(write))[kResponse], 1U);
  link.send(Link::data_out(ready, pattern(4096)));
  EXPECT_EQ(link.run(test_unit_ready()).status, 0);
  EXPECT_EQ(disk->contents(0, 4096), zeros(4096));
  EXPECT_EQ(link.max_cmd_sn, link.cmd_sn + 255);
}

TEST_F(Tasks, AbortWaitsForAWriteThatHasReachedTheDisk) {
  link.attach();
  disk->hold_writes(true);
  const Pdu write = with_data(link.write_command(0, 512), pattern(512));
  link.send(write);
  link.send(link.abort_request(write));
  EXPECT_FALSE(link.has_output());
  disk->hold_writes(false);
  EXPECT_EQ(link.receive()[kOpcode], 0x22U);
  EXPECT_TRUE(link.is_quiet());
}

TEST_F(Tasks, AbortOfACommandThatNeverCameUsesUpItsNumber) {
  link.attach();
  const Pdu lost = link.read_command(0, 512);
  const Pdu response = link.ask(link.abort_request(lost));
  EXPECT_EQ(response[kResponse], 0U);
  EXPECT_EQ(response[kExpCmdSn], link.cmd_sn);
  link.send(lost);
  EXPECT_TRUE(link.is_quiet());
}

TEST_F(Tasks, NoDataFollowsTheResponseThatAbortsALongRead) {
  link.attach(kLarge);
  const Pdu read = link.read_command(0, 32 * kMiB);
  link.send(read);
  link.settle();
  link.send(link.abort_request(read));
  Pdu pdu = link.receive();
  for (; pdu[kOpcode] == 0x25; pdu = link.receive()) EXPECT_EQ(pdu[kFlags] & 1, 0U);
  EXPECT_EQ(pdu[kOpcode], 0x22U);
  EXPECT_TRUE(link.is_quiet());
  EXPECT_EQ(budget->used(), 0U);
}

TEST_F(Tasks, EachFunctionOnManyEndsRunningAndWaitingWrites) {
  for (const std::uint8_t function : {2, 4, 5, 6}) {
    SCOPED_TRACE(int{function});
    Link fresh(*this, {.bulk_buffers = kMiB});
    fresh.attach();
    EXPECT_EQ(fresh.ask(fresh.write_command(0, kMiB))[kOpcode], 0x31U);
    fresh.send(fresh.write_command(0, kMiB));
    const Pdu response = fresh.ask(fresh.task_request(function));
    EXPECT_EQ(response[kOpcode], 0x22U);
    EXPECT_EQ(response[kResponse], 0U);
    EXPECT_EQ(response[kMaxCmdSn], fresh.cmd_sn + 255);
    EXPECT_TRUE(fresh.is_quiet());
  }
}

TEST_F(Tasks, AResetFromAnotherSessionMayComeInTheMiddleOfAPdu) {
  link.attach();
  const std::string data = link.encode(Link::data_out(link.ask(link.write_command(0, 8192)), pattern(8192)));
  link.transmit(data.substr(0, 1000));
  Link other(*this);
  other.isid = 2;
  other.attach();
  EXPECT_EQ(other.ask(other.task_request(5))[kResponse], 0U);
  other.settle();
  link.transmit(data.substr(1000));
  EXPECT_EQ(link.receive()[kStatus], 0x40U);  // TASK ABORTED.
  EXPECT_EQ(link.run(test_unit_ready()).sense.substr(0, 5), "06/29");
  EXPECT_EQ(disk->space().used, 0U);
}

TEST_F(Tasks, OtherRequestsGetTheResponsesThatTheStandardNames) {
  link.attach();
  EXPECT_EQ(link.ask(link.task_request(5).set(kLun, 9))[kResponse], 2U);
  EXPECT_EQ(link.ask(link.task_request(3))[kResponse], 5U);
  EXPECT_EQ(link.ask(link.task_request(8))[kResponse], 4U);
  EXPECT_EQ(link.ask(link.task_request(7))[kResponse], 0U);
  EXPECT_TRUE(link.ended_others);
  EXPECT_TRUE(link.is_closed());
}

TEST_F(Tasks, AnOrderedCommandWaitsAndTheHeadOfTheQueueDoesNot) {
  link.attach();
  const Pdu ready = link.ask(link.write_command(0, 512));
  const Pdu ordered = link.read_command(0, 512).set(kFlags, 0xc2);
  link.send(ordered);
  EXPECT_EQ(link.ask(link.read_command(0, 512).set(kFlags, 0xc3)).data, zeros(512));
  link.send(Link::data_out(ready, pattern(512)));
  std::map<std::uint32_t, std::string> answers;
  for (const Pdu& pdu : {link.receive(), link.receive()}) answers[pdu[kTag]] = pdu.data;
  EXPECT_EQ(answers[ordered[kTag]], pattern(512));
}

TEST_F(Tasks, LogoutEndsCommandsAndTheSession) {
  link.attach();
  link.ask(link.write_command(0, 512));
  EXPECT_EQ(link.ask(link.request(0x46, 0x81).set(kCid, 5))[kResponse], 1U);
  EXPECT_EQ(link.ask(link.request(0x46, 0x82))[kResponse], 2U);
  const Pdu response = link.ask(link.request(0x06, 0x80));
  EXPECT_EQ(response[kOpcode], 0x26U);
  EXPECT_EQ(response[kResponse], 0U);
  EXPECT_TRUE(link.is_closed());
  EXPECT_EQ(link.ending, Link::Ending::kOrderly);
}

}  // namespace
}  // namespace coppice::testing::raw
