// How a command's data travels, and its residual.
#include "tests/iscsi/full_feature.h"

namespace coppice::testing::raw {
namespace {

using Data = SessionTest;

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

}  // namespace
}  // namespace coppice::testing::raw
