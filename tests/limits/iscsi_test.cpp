#include "tests/limits/capped.h"

namespace coppice::testing {
namespace {

using namespace raw;

class IscsiLimits : public Capped {
 protected:
  // "X0=1 X1=1 ..."
  static std::string unknown_keys(int count) {
    std::string keys;
    while (count-- > 0) keys += "X" + std::to_string(count) + "=1 ";
    return keys;
  }

  // The status of a login whose text comes to `parts` full segments.
  std::uint32_t login_in_parts(int parts) {
    Client& client = caller();
    Pdu part = client.login_request(kInOperational | kMoreText, client.names());
    for (part.data.resize(8 * kKiB); parts-- > 0; part.data = zeros(8 * kKiB)) {
      if (const std::uint32_t status = client.ask(part)[kLoginStatus]; status != 0) return status;
    }
    return client.login_step(kToFullFeature, "")[kLoginStatus];
  }

  static bool ends_with_reject(Client& client, const Pdu& pdu) {
    return client.ask(pdu)[kOpcode] == 0x3f && client.is_closed();
  }
};

TEST_F(IscsiLimits, Sessions) {
  cap(96 * kMiB, 60);
  server.start(kOneLun);
  for (int count = 0; count < 4096; ++count) ASSERT_EQ(caller().login(), 0U) << count;
  EXPECT_EQ(caller().login(), 0x0302U);
  EXPECT_TRUE(clients.front().is_quiet());
  EXPECT_EQ(clients.front().ask(clients.front().request(0x06, 0x80))[kOpcode], 0x26U);
  expect_service();
}

TEST_F(IscsiLimits, LoginsInProgress) {
  cap(32 * kMiB, 10);
  server.start(kOneLun);
  const auto begin_discovery = [&] { return caller("").login(); };  // It may take a minute.
  for (int count = 0; count < 1024; ++count) ASSERT_EQ(begin_discovery(), 0U);
  EXPECT_TRUE(clients[0].is_quiet());
  EXPECT_EQ(begin_discovery(), 0U);
  EXPECT_TRUE(clients[0].is_closed());
  EXPECT_TRUE(clients[1].is_quiet());
  expect_service();
}

TEST_F(IscsiLimits, LoginsInProgressWithAllTheTextThatTheyMayHold) {
  cap(128 * kMiB, 30);
  server.start(kOneLun);
  const std::size_t idle = server.process().descriptors();
  Pdu part = caller().login_request(kInSecurity | kMoreText, "");
  part.data = zeros(8 * kKiB);
  const std::string text = repeated(clients.front().encode(part), 8);
  for (int count = 0; count < 3000; ++count) caller().transmit(text);
  EXPECT_TRUE(clients.front().is_closed());
  EXPECT_TRUE(clients.back().has_input());
  expect_service();
  EXPECT_THAT(server.log(), HasSubstr("too many connections are logging in"));
  EXPECT_LE(server.process().descriptors(), idle + 1024 + 16);
}

TEST_F(IscsiLimits, LoginStepsTextAndKeys) {
  cap(16 * kMiB, 10);
  server.start(kOneLun);
  Client& slow = caller();
  for (int count = 0; count < 256; ++count) ASSERT_EQ(slow.login_step(kInOperational, slow.names())[kLoginStatus], 0U);
  EXPECT_EQ(slow.login(), 0x0200U);
  EXPECT_EQ(login_in_parts(8), 0U);
  EXPECT_EQ(login_in_parts(9), 0x0200U);
  EXPECT_EQ(caller().login(unknown_keys(254)), 0U);
  EXPECT_EQ(caller().login(unknown_keys(255)), 0x0200U);
  EXPECT_EQ(caller().login("X=" + std::string(8 * kKiB, 'x')), 0x0200U);
  Client& named = caller();
  named.name = "iqn." + std::string(220, 'n');
  EXPECT_EQ(named.login(), 0x0200U);
  expect_service();
}

TEST_F(IscsiLimits, SegmentsAndTextAfterLogin) {
  cap(16 * kMiB, 10);
  server.start(kOneLun);
  Client& host = session();
  const auto opcode_for = [&](const std::string& keys) { return host.ask(host.text_request(keys))[kOpcode]; };
  EXPECT_EQ(opcode_for("X=" + std::string(64 * kKiB - 3, 'x')), 0x24U);
  EXPECT_EQ(opcode_for("X=" + std::string(64 * kKiB - 2, 'x')), 0x3fU);
  EXPECT_EQ(opcode_for(unknown_keys(256)), 0x24U);
  EXPECT_EQ(opcode_for(unknown_keys(257)), 0x3fU);
  EXPECT_EQ(host.ask(host.ping(zeros(256 * kKiB))).data.size(), 256 * kKiB);
  EXPECT_TRUE(ends_with_reject(host, host.ping().set(kLength, 256 * kKiB + 1)));

  Client& scout = caller("");
  ASSERT_EQ(scout.login("MaxRecvDataSegmentLength=262144"), 0U);
  EXPECT_EQ(scout.agreed["MaxRecvDataSegmentLength"], "8192");
  EXPECT_EQ(scout.ask(scout.ping(zeros(8 * kKiB))).data.size(), 8 * kKiB);
  EXPECT_TRUE(ends_with_reject(scout, scout.ping().set(kLength, 8 * kKiB + 1)));
  expect_service();
}

TEST_F(IscsiLimits, CommandsInFlight) {
  cap(32 * kMiB, 10);
  server.start(kOneLun);
  Client& host = session();
  for (int count = 0; count < 256; ++count) ASSERT_EQ(host.ask(host.write_command(count, 512))[kOpcode], 0x31U);
  EXPECT_EQ(host.max_cmd_sn, host.cmd_sn - 1);
  host.send(host.write_command(0, 512));
  EXPECT_TRUE(host.is_quiet());
  for (int count = 0; count <= 32; ++count) {
    EXPECT_EQ(host.ask(host.write_command(0, 512).set(kOpcode, 0x41))[kOpcode], count < 32 ? 0x31U : 0x3fU);
  }
  expect_service();
}

TEST_F(IscsiLimits, BuffersOfOneSessionThatNeverReads) {
  cap(48 * kMiB, 10);
  server.start(kOneLun);
  Client& deaf = session();
  for (int count = 0; count < 256; ++count) deaf.send(deaf.read_command(0, 32 * kMiB));
  EXPECT_TRUE(deaf.has_input());
  expect_service();
}

// Unbounded, they would hold 16 MiB each.
TEST_F(IscsiLimits, BuffersOfAllSessionsTogether) {
  cap(576 * kMiB, 30);
  server.start(kOneLun);
  for (int count = 0; count < 96; ++count) {
    Client& deaf = session();
    for (int read = 0; read < 64; ++read) deaf.send(deaf.read_command(0, kMiB));
    ASSERT_TRUE(deaf.has_input());
  }
  expect_service();

  // Each of these is asked for a mebibyte, and keeps it back.
  int admitted = 0;
  for (; admitted <= 512; ++admitted) {
    Client& host = session();
    const Pdu answer = host.ask(host.write_command(0, kMiB));
    if (answer[kOpcode] == 0x31) continue;
    EXPECT_EQ(answer[kStatus], 0x08U);
    EXPECT_EQ(host.read(0, 4 * kKiB).status, 0);
    break;
  }
  EXPECT_THAT(admitted, AllOf(::testing::Ge(64), ::testing::Le(256)));
}

TEST_F(IscsiLimits, UnreadAnswersOfASessionOrAStranger) {
  cap(16 * kMiB, 20);
  server.start(kOneLun);
  Client& host = session();
  host.transmit(repeated(host.encode(host.ping(zeros(256 * kKiB))), 256));
  EXPECT_TRUE(server.wait_for_log("without reading"));
  const std::string pings = repeated(host.encode(host.ping(zeros(1))), 4096);
  for (int count = 0; count < 64; ++count) {
    Client& scout = caller("");
    ASSERT_EQ(scout.login(), 0U);
    scout.transmit(pings);
  }
  EXPECT_TRUE(wait_until([&] { return server.json("session list").as_array().empty(); }));
  expect_service();
}

TEST_F(IscsiLimits, LogLinesThatPeersCause) {
  cap(16 * kMiB, 20);
  server.start(
      "volumes: {db: {size: 8MiB}}\ntargets: {$TARGET: {chap: {user: u, secret: twelve-bytes}, luns: {0: db}}}");
  const auto began = std::chrono::steady_clock::now();
  for (int count = 0; count < 1000; ++count) {
    ASSERT_EQ(caller().login_with({"u", "wrong-secret"}), 0x0201U);
    Client& host = caller();
    ASSERT_EQ(host.login_with({"u", "twelve-bytes"}), 0U);
    ASSERT_EQ(host.ask(host.request(0x1c, 0x80))[kOpcode], 0x3fU);
    clients.clear();
  }
  expect_service({.user = "u", .secret = "twelve-bytes"});
  const std::size_t minutes = 1 + (std::chrono::steady_clock::now() - began) / std::chrono::minutes(1);
  EXPECT_THAT(logged("wrong CHAP"), AllOf(::testing::Ge(30), ::testing::Le(30 * minutes)));
  EXPECT_THAT(logged("rejected a PDU"), AllOf(::testing::Ge(30), ::testing::Le(30 * minutes)));
  EXPECT_GE(logged("logged in") + logged("closed the connection of"), 300U);
  EXPECT_LE(logged("logged in") + logged("hung up"), 300 * minutes);
}

TEST_F(IscsiLimits, RunningOutOfDescriptors) {
  if (kSanitized) GTEST_SKIP() << "UBSan needs a pipe to check an object's type";
  cap(16 * kMiB, 10);
  server.how.limits[RLIMIT_NOFILE] = 64;
  server.start(kOneLun);
  LunClient early(server);
  for (int count = 0; count < 100; ++count) caller();
  ASSERT_EQ(caller().login(), 0U);  // Those that have not logged in make way.
  for (bool room = true; room;) {
    Client& client = caller();
    client.send(client.login_request(kToFullFeature, client.names()));
    room = client.has_input();
    ASSERT_LT(clients.size(), 200U);
  }
  Client& waiting = http("GET /healthz HTTP/1.1\r\n\r\n");
  early.write(0, noise(kMiB, 2));
  EXPECT_TRUE(early.send(Request::flush()).good());
  EXPECT_THAT(early.read(0, kMiB), SameBytes(noise(kMiB, 2)));
  while (&clients.front() != &waiting) clients.pop_front();
  EXPECT_EQ(status_of(waiting), "200");
  EXPECT_THAT(server.log(), HasSubstr("Too many open files"));
  expect_service();
}

}  // namespace
}  // namespace coppice::testing
