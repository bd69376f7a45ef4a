#include <functional>
#include <random>
#include <set>

#include "tests/iscsi/rig.h"

namespace coppice::testing::raw {
namespace {

using ::testing::HasSubstr;

using Data = SessionTest;
using Digests = SessionTest;
using Numbering = SessionTest;
using Malformed = SessionTest;
using Tasks = SessionTest;
using Buffers = SessionTest;

constexpr const char* kBothDigests = "HeaderDigest=CRC32C DataDigest=CRC32C ";
constexpr const char* kLarge =
    "InitialR2T=No MaxRecvDataSegmentLength=262144 FirstBurstLength=262144 MaxBurstLength=16776192";

Pdu with_data(Pdu pdu, std::string data) {
  pdu.data = std::move(data);
  return pdu;
}

std::string zeros(std::size_t size) { return std::string(size, '\0'); }

TEST_F(Data, SurvivesEveryWayOfSendingIt) {
  unsigned seed = 0;
  for (const char* r2t : {"InitialR2T=Yes ", "InitialR2T=No "}) {
    for (const char* immediate : {"ImmediateData=Yes ", "ImmediateData=No "}) {
      Link fresh(*this);
      fresh.attach(std::string(r2t) + immediate + "FirstBurstLength=30000 MaxBurstLength=200001");
      fresh.send_segment = 8191;
      for (const std::size_t size : {512UL, 8192UL, 30208UL, 2 * kMiB + 512}) {
        SCOPED_TRACE(std::string(r2t) + immediate + std::to_string(size));
        const std::string data = pattern(size, ++seed);
        const Outcome written = fresh.write(3, data);
        EXPECT_EQ(written.status, 0);
        EXPECT_EQ(written.residual, 0);
        EXPECT_TRUE(disk->contents(3 * 512, size) == data);
        EXPECT_TRUE(fresh.read(3, size).data == data);
      }
    }
  }
}

TEST_F(Data, SurvivesBeingCutAnywhere) {
  for (const std::size_t chunk : {1, 3, 47, 53, 1000}) {
    Link fresh(*this);
    fresh.chunk = chunk;
    fresh.attach(std::string(kBothDigests) + "InitialR2T=No FirstBurstLength=1500 MaxRecvDataSegmentLength=777");
    fresh.send_segment = 601;
    const std::string data = pattern(4096, chunk);
    EXPECT_EQ(fresh.write(0, data).status, 0);
    EXPECT_EQ(fresh.read(0, 4096).data, data);
  }
}

TEST_F(Data, OneR2tAsksForTheRestOfAMebibyte) {
  link.attach(kLarge);
  const Outcome written = link.write(0, pattern(kMiB));
  ASSERT_EQ(written.pdus.size(), 2U);
  EXPECT_EQ(written.pdus[0][kOffset], 256 * kKiB);
  EXPECT_EQ(written.pdus[0][kDesiredLength], 768 * kKiB);
}

TEST_F(Data, NoR2tComesBeforeTheUnsolicitedDataEnds) {
  link.attach("InitialR2T=No FirstBurstLength=1024");
  const Pdu write = with_data(link.write_command(0, 4096).set(kFlags, 0x21), pattern(512));
  link.send(write);
  EXPECT_TRUE(link.is_quiet());
  const Pdu ready =
      link.ask(Link::data_out(write, pattern(512)).set(kTransferTag, kNone).set(kOffset, 512).set(kLun, 9));
  EXPECT_EQ(ready[kOpcode], 0x31U);
  EXPECT_EQ(ready[kOffset], 1024U);
}

TEST_F(Data, ReadsKeepToTheSegmentAndBurstLengths) {
  link.attach("MaxRecvDataSegmentLength=1024 MaxBurstLength=2560");
  std::vector<std::pair<std::size_t, std::uint32_t>> shape;
  for (const Pdu& pdu : link.read(0, 4096).pdus) shape.emplace_back(pdu.data.size(), pdu[kFlags]);
  EXPECT_EQ(shape, (decltype(shape){{1024, 0}, {1024, 0}, {512, 0x80}, {1024, 0}, {512, 0x81}}));
}

TEST_F(Data, AFailedWriteIsAnsweredOnlyAfterItsUnsolicitedData) {
  link.attach("InitialR2T=No");
  const Pdu write = link.write_command(1 << 30, 1024).set(kFlags, 0x21);
  link.send(write);
  EXPECT_TRUE(link.is_quiet());
  link.send(Link::data_out(write, pattern(1024)).set(kTransferTag, kNone).set(kOffset, 0));
  const Outcome outcome = link.finish(write);
  EXPECT_EQ(outcome.sense, "05/21/00");
  EXPECT_EQ(outcome.residual, -1024);
}

TEST_F(Data, AWriteOfImmediateAndSolicitedDataHasNoResidual) {
  link.attach("FirstBurstLength=8192 InitialR2T=Yes");
  const Outcome outcome = link.write(0, pattern(17408));
  EXPECT_EQ(outcome.pdus.at(0)[kOffset], 8192U);
  EXPECT_EQ(outcome.status, 0);
  EXPECT_EQ(outcome.pdus.back()[kFlags], 0x80U);
}

TEST_F(Data, ResidualsAreExact) {
  link.attach();
  const std::string inquiry = from_hex("12 00 00 0400 00");
  const Outcome whole = link.run(inquiry, 1024);
  const auto real_length = std::ssize(whole.data);
  EXPECT_EQ(real_length, whole.data.at(4) + 5);
  EXPECT_EQ(whole.residual, real_length - 1024);
  const Outcome cut = link.run(inquiry, 8);
  EXPECT_EQ(cut.data, whole.data.substr(0, 8));
  EXPECT_EQ(cut.residual, real_length - 8);

  EXPECT_EQ(link.run(read_cdb(0, 512)).residual, 512);
  EXPECT_EQ(link.run(read_cdb(0, 512), 10000).residual, 512 - 10000);
  EXPECT_EQ(link.run(write_cdb(0, 512), pattern(1024)).residual, -512);
  EXPECT_EQ(link.run(write_cdb(8, 1024), pattern(512)).residual, 512);
  EXPECT_EQ(disk->contents(512, 512), zeros(512));
}

TEST_F(Data, AReadThatFailsMidwayReportsWhatItSent) {
  disk->fail(kMiB + 4096, 4096, ErrorCode::kCorrupt);
  link.attach(kLarge);
  const Outcome outcome = link.read(0, 2 * kMiB);
  EXPECT_EQ(outcome.sense.substr(0, 2), "03");
  EXPECT_EQ(outcome.residual, std::ssize(outcome.data) - std::int64_t{2 * kMiB});
}

TEST_F(Data, ABurstOfCommandsIsAnsweredInOneSend) {
  link.attach();
  std::string burst;
  for (int count = 0; count < 64; ++count) burst += link.encode(link.read_command(count, 4096));
  link.transmit(burst);
  link.settle();
  link.sends = 0;
  for (int count = 0; count < 64; ++count) EXPECT_EQ(link.receive()[kFlags], 0x81U);
  EXPECT_EQ(link.sends, 1);
}

TEST_F(Digests, CoverDataAndPaddingOfEverySegment) {
  link.attach(kBothDigests);
  EXPECT_EQ(link.run(from_hex("12 00 00 0005 00"), 5).data.size(), 5U);
  EXPECT_EQ(link.run(from_hex("ff")).sense, "05/20/00");
  EXPECT_EQ(link.ask(link.request(0x5c, 0x80, "odd")).data.size(), 48U);

  // The initiator compares each digest with its own, and its own is the one that RFC 7143 (A.4) lists.
  const Pdu ping = link.ping(zeros(32));
  EXPECT_THAT(link.encode(ping), ::testing::EndsWith(from_hex("aa 36 91 8a")));
  EXPECT_EQ(link.ask(ping).data, zeros(32));
}

TEST_F(Digests, CoverAdditionalHeaders) {
  link.attach(kBothDigests);
  Pdu command = link.command(test_unit_ready());
  command.extra_header = from_hex("0005 02 00 00000000");
  link.send(command);
  EXPECT_EQ(link.finish(command).status, 0);
}

TEST_F(Digests, NoFlippedBitReachesTheDisk) {
  for (const std::size_t position : {0, 20, 41, 49, 52, 300, 52 + 513}) {
    Link fresh(*this);
    fresh.attach(kBothDigests);
    std::string bytes = fresh.encode(with_data(fresh.write_command(0, 512), pattern(512)));
    bytes[position] ^= 4;
    fresh.transmit(bytes);
    if (position >= 52) {
      EXPECT_EQ(fresh.receive()[kResponse], 2U);
    }
    EXPECT_TRUE(fresh.is_closed());
    EXPECT_THAT(fresh.reason, HasSubstr("digest"));
  }
  link.attach(kBothDigests);
  std::string bytes = link.encode(Link::data_out(link.ask(link.write_command(0, 512)), pattern(512)));
  bytes[100] ^= 1;
  link.transmit(bytes);
  EXPECT_EQ(link.receive()[kOpcode], 0x3fU);
  EXPECT_TRUE(link.is_closed());
  EXPECT_EQ(disk->space().used, 0U);
}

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

TEST_F(Malformed, AnUnknownOpcodeOrSnackIsRejectedAlone) {
  link.attach();
  for (const std::uint8_t opcode : {0x50, 0x47, 0x61, 0x7f}) {
    const Pdu bad = link.request(opcode, 0x80);
    const Pdu reject = link.ask(bad);
    EXPECT_EQ(reject[kOpcode], 0x3fU);
    EXPECT_EQ(reject.data, bad.header);
  }
  EXPECT_EQ(link.run(test_unit_ready()).status, 0);
}

TEST_F(Malformed, BrokenFramingEndsTheConnectionAndWritesNothing) {
  const auto ready = [](Link& to) { return to.ask(to.write_command(0, 1024)); };
  const std::vector<std::function<Pdu(Link&)>> cases = {
      [](Link& to) { return to.ping().set(kLength, 262145); },
      [](Link& to) { return to.login_request(kToFullFeature, to.names()); },
      [](Link& to) { return with_data(to.read_command(0, 512), pattern(512)); },
      [](Link& to) { return with_data(to.write_command(0, 512), pattern(1024)); },
      [](Link& to) { return with_data(to.write_command(0, 16384), pattern(16384)); },
      [](Link& to) { return to.read_command(0, 512).set(kTag, kNone); },
      [&](Link& to) {
        const std::uint32_t tag = ready(to)[kTag];
        return to.read_command(0, 512).set(kTag, tag);
      },
      [&](Link& to) { return Link::data_out(ready(to), pattern(1536)); },
      [&](Link& to) { return Link::data_out(ready(to), pattern(512)); },
      [&](Link& to) { return Link::data_out(ready(to), pattern(1024)).set(kOffset, 0xfffffe00); },
      [&](Link& to) { return Link::data_out(ready(to), pattern(1024)).set(kTransferTag, kNone); },
  };
  for (std::size_t index = 0; index < cases.size(); ++index) {
    SCOPED_TRACE(index);
    Link fresh(*this);
    fresh.attach("FirstBurstLength=8192");
    EXPECT_EQ(fresh.ask(cases[index](fresh))[kOpcode], 0x3fU);
    EXPECT_TRUE(fresh.is_closed());
    EXPECT_EQ(fresh.ending, Link::Ending::kProtocolError);
  }
  EXPECT_EQ(disk->space().used, 0U);
}

TEST_F(Malformed, AWrongDataSnFailsThatWriteAlone) {
  link.attach();
  const Pdu write = link.write_command(0, 512);
  const Pdu status = link.ask(Link::data_out(link.ask(write), pattern(512)).set(kDataSn, 27));
  EXPECT_EQ(status[kStatus], 2U);
  EXPECT_EQ(status.data.substr(14, 2), from_hex("47 05"));
  EXPECT_EQ(link.read(0, 512).data, zeros(512));
}

TEST_F(Malformed, RandomDamageNeverBreaksTheTarget) {
  for (unsigned seed = 1; seed <= 400; ++seed) {
    SCOPED_TRACE("seed " + std::to_string(seed));
    std::minstd_rand random(seed);
    {
      Link fresh(*this, {.bulk_buffers = 128 * kKiB});
      fresh.attach("InitialR2T=No FirstBurstLength=1024");
      const Pdu write = with_data(fresh.write_command(0, 65536).set(kFlags, 0x21), pattern(512));
      const Pdu more = Link::data_out(write, pattern(512)).set(kTransferTag, kNone).set(kOffset, 512);
      for (Pdu pdu : {fresh.read_command(0, 131072), write, more, fresh.read_command(0, 4096), fresh.ping("hello"),
                      fresh.text_request("SendTargets="), fresh.abort_request(write), fresh.task_request(5),
                      fresh.request(0x46, 0x80)}) {
        // The operation code stays: a random one could start a long SANITIZE.
        const char operation = pdu.header[32];
        while (random() % 3 == 0) {
          const Field byte{random() % 48, 1};
          pdu.set(byte, pdu[byte] ^ (1U << random() % 8));
        }
        pdu.header[32] = operation;
        fresh.send(pdu);
        if (random() % 2 == 0) fresh.has_output();
      }
    }
    ASSERT_EQ(budget->used(), 0U);
  }
  link.attach();
  EXPECT_EQ(link.write(0, pattern(4096)).status, 0);
}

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

}  // namespace
}  // namespace coppice::testing::raw
