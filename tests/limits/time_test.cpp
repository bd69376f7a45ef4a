#include "tests/limits/capped.h"
#include "tests/limits/fast_clock.h"

namespace coppice::testing {
namespace {

using TimeLimits = Capped;

// The server's clocks run fast, so that its real limits pass in seconds. TCP's keepalive is the kernel's, and is tested
// in tests/iscsi_server.
TEST_F(TimeLimits, EndEveryKindOfStallAndNoIdleSession) {
  if (kSanitized) GTEST_SKIP() << "libfaketime and ASan both intercept the clocks";
  cap(48 * kMiB, 20);
  server.configure(kOneLun);
  FastClock clock(server, 12);
  clock.reset();

  raw::Client &idle = session(), &deaf = session(), &halting = session(), &withholding = session(), &scout = caller("");
  ASSERT_EQ(scout.login(), 0U);
  raw::Client& silent = caller();
  deaf.send(deaf.read_command(0, 32 * kMiB));
  halting.transmit(halting.encode(halting.ping()).substr(0, 20));
  withholding.ask(withholding.write_command(0, 512));
  raw::Client& head = http("GET /healthz HT");
  raw::Client& body = http(authorized("POST /v1/volumes", "Content-Length: 2\r\n") + "{");

  EXPECT_TRUE(silent.is_closed());
  EXPECT_GE(clock.seconds(), 15);
  EXPECT_EQ(status_of(head), "408");
  EXPECT_GE(clock.seconds(), 20);
  EXPECT_TRUE(scout.is_closed());
  EXPECT_GE(clock.seconds(), 60);
  EXPECT_TRUE(halting.is_closed());
  EXPECT_TRUE(withholding.is_closed());
  EXPECT_TRUE(server.wait_for_log("it stopped reading"));
  EXPECT_EQ(status_of(body), "408");
  EXPECT_GE(clock.seconds(), 120);
  EXPECT_TRUE(idle.is_quiet());
  expect_service();
}

TEST_F(TimeLimits, LogLinesThatWereLeftOutAreCountedLater) {
  if (kSanitized) GTEST_SKIP() << "libfaketime and ASan both intercept the clocks";
  cap(16 * kMiB, 20);
  server.configure(kOneLun);
  const FastClock clock(server, 30);
  const auto knock = [&] { return status_of(http("GET /v1/pool HTTP/1.0\r\nAuthorization: Bearer wrong\r\n\r\n")); };
  const auto log_in = [&] { return caller("iqn.2026-12.com.example:none").login(); };
  const auto wait_for = [&](std::int64_t seconds) {
    const std::int64_t end = clock.seconds() + seconds;
    EXPECT_TRUE(wait_until([&] { return clock.seconds() > end; }));
  };
  // A slow machine may spread the lines over more periods than one.
  const auto sum_after = [&](const std::string& words) {
    const std::string log = server.log();
    std::size_t sum = 0;
    for (std::size_t at = 0; (at = log.find(words, at)) != std::string::npos;) {
      sum += std::stoul(log.substr(at += words.size(), 8));
    }
    return sum;
  };

  for (int count = 0; count < 40; ++count) ASSERT_NE(log_in(), 0U);
  for (int count = 0; count < 5; ++count) ASSERT_EQ(knock(), "401");
  wait_for(10);
  ASSERT_EQ(knock(), "401");
  wait_for(50);
  ASSERT_NE(log_in(), 0U);
  expect_within_cap();
  server.stop();
  EXPECT_GT(sum_after(", and "), 0U);
  EXPECT_EQ(logged("unauthorised") + sum_after(", and "), 6U);
  EXPECT_GT(sum_after("left out "), 0U);
  EXPECT_EQ(logged("iSCSI: refused") + sum_after("left out "), 41U);
}

}  // namespace
}  // namespace coppice::testing
