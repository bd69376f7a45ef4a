#include <gmock/gmock.h>

#include "tests/support/initiator.h"

namespace coppice::testing {
namespace {

using ::testing::ContainsRegex;

constexpr std::uint8_t kRegister = 0;
constexpr std::uint8_t kReserve = 1;
constexpr std::uint8_t kWriteExclusive = 1;

// PERSISTENT RESERVE OUT, with a key that no JSON number could hold exactly.
Request reserve_out(std::uint8_t action, std::uint8_t type) {
  std::string parameters(24, '\0');
  parameters.replace(action == kRegister ? 8 : 0, 8, "\xf1\x02\x03\x04\x05\x06\x07\x08");
  return {.cdb = {0x5f, action, type, 0, 0, 0, 0, 0, 24, 0}, .data_out = parameters};
}

TEST(ReservationCommands, ShowWhoHoldsADiskAndLetAFencedHostBackIn) {
  TestServer server;
  server.start("volumes: {db: {size: 1M}}\ntargets:\n  $TARGET:\n    luns: {0: db}\n");
  LunClient holder(server);
  LunClient fenced(server, {.name = "iqn.2026-12.com.example:fenced"});
  const Request write = Request::write(0, std::string(512, 'x'));
  ASSERT_TRUE(holder.insist(reserve_out(kRegister, 0)).good());
  ASSERT_TRUE(holder.insist(reserve_out(kReserve, kWriteExclusive)).good());
  EXPECT_EQ(fenced.insist(write).outcome, "status 18");

  EXPECT_EQ(server.number("reservation show db", "type"), kWriteExclusive);
  EXPECT_THAT(server.ok("reservation show db"),
              ContainsRegex("write exclusive.*0xf102030405060708 +yes +iqn.2026-12.com.example:host"));

  server.ok("reservation clear db");
  EXPECT_THAT(server.ok("reservation show db"), ContainsRegex("reservation +none"));
  EXPECT_TRUE(fenced.insist(write).good());
}

}  // namespace
}  // namespace coppice::testing
