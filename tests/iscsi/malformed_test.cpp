// PDUs that break the protocol.
#include <functional>
#include <random>

#include "tests/iscsi/full_feature.h"

namespace coppice::testing::raw {
namespace {

using Malformed = SessionTest;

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

}  // namespace
}  // namespace coppice::testing::raw
