#include "tests/limits/capped.h"

namespace coppice::testing {
namespace {

using TimeLimits = Capped;

// The server's clocks run fast, so that its real limits pass in seconds. TCP's keepalive is the kernel's, and is tested
// in tests/iscsi_server.
TEST_F(TimeLimits, EndEveryKindOfStallAndNoIdleSession) {
  if (kSanitized) GTEST_SKIP() << "libfaketime and ASan both intercept the clocks";
  constexpr int kSpeed = 12;
  cap(48 * kMiB, 20);
  server.how.environment.emplace_back("LD_PRELOAD=" COPPICE_FAKETIME);
  server.how.environment.push_back("FAKETIME=+0 x" + std::to_string(kSpeed));
  server.start(kOneLun);
  server.how.environment.resize(1);
  const auto began = std::chrono::steady_clock::now();
  const auto seconds = [&] { return (std::chrono::steady_clock::now() - began) * kSpeed / std::chrono::seconds(1); };

  raw::Client &idle = session(), &deaf = session(), &halting = session(), &withholding = session(), &scout = caller("");
  ASSERT_EQ(scout.login(), 0U);
  raw::Client& silent = caller();
  deaf.send(deaf.read_command(0, 32 * kMiB));
  halting.transmit(halting.encode(halting.ping()).substr(0, 20));
  withholding.ask(withholding.write_command(0, 512));
  raw::Client& head = http("GET /healthz HT");
  raw::Client& body = http(authorized("POST /v1/volumes", "Content-Length: 2\r\n") + "{");

  EXPECT_TRUE(silent.is_closed());
  EXPECT_GE(seconds(), 15);
  EXPECT_EQ(status_of(head), "408");
  EXPECT_GE(seconds(), 20);
  EXPECT_TRUE(scout.is_closed());
  EXPECT_GE(seconds(), 60);
  EXPECT_TRUE(halting.is_closed());
  EXPECT_TRUE(withholding.is_closed());
  EXPECT_TRUE(server.wait_for_log("it stopped reading"));
  EXPECT_EQ(status_of(body), "408");
  EXPECT_GE(seconds(), 120);
  EXPECT_TRUE(idle.is_quiet());
  expect_service();
}

}  // namespace
}  // namespace coppice::testing
