// Header and data digests.
#include "tests/iscsi/full_feature.h"

namespace coppice::testing::raw {
namespace {

using ::testing::HasSubstr;

using Digests = SessionTest;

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

}  // namespace
}  // namespace coppice::testing::raw
