// An active server and its standby.
#include <future>
#include <list>

#include "tests/ceph/ceph_fixture.h"

namespace coppice::testing {
namespace {

constexpr const char* kInStandby = "02/04/0B";
constexpr const char* kConflict = "status 18";

Request reserve_out(std::uint8_t action, std::uint8_t type, char key, char action_key) {
  std::string list(24, '\0');
  list[7] = key;
  list[15] = action_key;
  return {{0x5F, action, type, 0, 0, 0, 0, 0, 24, 0}, list};
}

// Such as "1:active 2:standby".
std::string port_groups(LunClient& client) {
  const std::string data = client.insist({{0xA3, 0x0A, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0}, "", 256}).data;
  std::string text;
  for (std::size_t at = 4; at < data.size(); at += 8 + 4 * data.at(at + 7)) {
    const char* state = data[at] == 0 ? ":active" : data[at] == 2 ? ":standby" : ":other";
    text += (text.empty() ? "" : " ") + std::to_string(data.at(at + 3)) + state;
  }
  return text;
}

// The NAA and the vendor's identifier, which come before those of the port.
std::string identity(LunClient& client) {
  const std::string page = client.insist(Request::vpd_page(0x83)).data;
  return page.substr(4, 20 + 4 + page.at(27)) + client.insist(Request::vpd_page(0x80)).data;
}

class Pair : public OnCeph {
 protected:
  void SetUp() override {
    OnCeph::SetUp();
    if (HasFatalFailure()) return;
    server.start(pool() + kOneLun);
    standby.configure(pool() + kOneLun);
    stand_by(standby);
  }

  static void stand_by(TestServer& one) {
    one.launch("serve --standby");
    ASSERT_TRUE(one.wait_for_log("standing by for"));
    ASSERT_TRUE(wait_until([&] { return LunClient(one).send(Request::test_unit_ready()).outcome == kInStandby; }));
  }

  void start_loads() {
    for (std::uint64_t index = 0; index < 3; ++index) {
      loads.emplace_back(server, Login{}, index * VerifiedLoad::kSpan, index + 1).start();
    }
    expect_progress();
  }

  void expect_progress() const {
    for (const VerifiedLoad& load : loads) load.wait_for_progress();
  }

  // Starting a load checks every write that it has seen acknowledged.
  void move_loads(const TestServer& to) {
    for (VerifiedLoad& load : loads) {
      load.stop();
      load.move_to(to);
      load.start();
    }
    expect_progress();
  }

  void expect_sound_pool_after(TestServer& last) {
    loads.clear();
    last.stop();
    last.ok("pool check");
  }

  TestServer standby;
  std::list<VerifiedLoad> loads;
};

TEST_F(Pair, TheStandbyTakesOverFromAKilledServerWithItsIdentitiesAndReservations) {
  const Login member{.isid = 7};
  LunClient first_path(server, member);
  LunClient second_path(standby, {.name = "iqn.2026-12.com.example:second"});
  LunClient stranger(standby, {.name = "iqn.2026-12.com.example:stranger"});
  const std::string disk = identity(first_path);
  EXPECT_EQ(identity(second_path), disk);
  EXPECT_EQ(second_path.capacity(), 64 * kMiB);
  EXPECT_EQ(second_path.send(Request::read(0, 512)).outcome, kInStandby);
  EXPECT_TRUE(wait_until([&] { return port_groups(first_path) == "1:active 2:standby"; }));
  EXPECT_TRUE(wait_until([&] { return port_groups(second_path) == "1:active 2:standby"; }));
  EXPECT_THAT(standby.refused("pool status --token-file " + server.folder / "token"), HasSubstr("is a standby"));

  // Registrations without APTPL, one of them through the standby; and a reservation of a LUN made through the API.
  server.ok("volume create quorum 1MiB");
  server.ok("lun map $TARGET 1 quorum");
  ASSERT_TRUE(wait_until([&] { return stranger.luns().size() == 2; }));
  Login voter{.lun = 1, .isid = 8};
  LunClient holder(server, voter);
  LunClient registrant(standby, {.lun = 1});
  LunClient outsider(standby, {.lun = 1});
  EXPECT_TRUE(holder.insist(reserve_out(0, 0, 0, 'a')).good());
  EXPECT_TRUE(registrant.insist(reserve_out(0, 0, 0, 'b')).good());
  EXPECT_TRUE(holder.insist(reserve_out(1, 5, 'a', 0)).good());
  EXPECT_EQ(registrant.insist(reserve_out(1, 5, 'b', 0)).outcome, kConflict);
  const Request read_keys{{0x5E, 0, 0, 0, 0, 0, 0, 1, 0, 0}, "", 256};
  const std::string keys = holder.insist(read_keys).data;
  EXPECT_EQ(keys.size(), 24);
  EXPECT_EQ(outsider.insist(read_keys).data, keys);
  second_path.attentions();

  start_loads();
  for (VerifiedLoad& load : loads) load.expect_crash();
  server.kill();
  ASSERT_TRUE(standby.wait_for_log("serving pool"));
  move_loads(standby);

  EXPECT_THAT(second_path.attentions(), ElementsAre("06/2A/06"));
  EXPECT_EQ(identity(second_path), disk);
  EXPECT_EQ(port_groups(second_path), "1:standby 2:active");
  EXPECT_EQ(outsider.insist(read_keys).data, keys);
  EXPECT_EQ(outsider.insist(Request::write(0, zeros(512))).outcome, kConflict);
  EXPECT_TRUE(registrant.insist(Request::write(0, zeros(512))).good());
  EXPECT_TRUE(LunClient(standby, voter).insist(reserve_out(2, 5, 'a', 0)).good());
  EXPECT_TRUE(outsider.insist(Request::write(0, zeros(512))).good());

  // And back, which a clean stop does without a wait or a blocklist.
  stand_by(server);
  for (VerifiedLoad& load : loads) load.expect_crash();
  standby.stop();
  ASSERT_TRUE(server.wait_for_log("serving pool"));
  EXPECT_THAT(server.log(), AllOf(HasSubstr("as port group 1"), Not(HasSubstr("blocklisted"))));
  move_loads(server);
  expect_sound_pool_after(server);
}

TEST_F(Pair, AFrozenServerThatThawsNeitherWritesNorAnswers) {
  constexpr std::uint64_t kUnwritten = 32 * kMiB;  // A hole is read without the device.
  LunClient reader(server);
  LunClient writer(server);
  reader.read(kUnwritten, 4096);
  start_loads();
  for (VerifiedLoad& load : loads) load.expect_crash();
  const std::string old_locker = locker();

  std::optional<Frozen> frozen(std::in_place, server.process().id());
  ASSERT_TRUE(standby.wait_for_log("serving pool"));
  EXPECT_THAT(tool({"ceph", "osd", "blocklist", "ls"}), HasSubstr(old_locker));
  const std::string data = noise(8192, 9);
  LunClient(standby).write(kUnwritten, data);
  VerifiedLoad meanwhile(standby, {}, 16 * kMiB, 9);
  meanwhile.start();

  // These wait in its sockets, so they are the first that it sees.
  auto stale_read = std::async([&] { return reader.send(Request::read(kUnwritten, 4096)); });
  auto stale_write = std::async([&] { return writer.send(Request::write(kUnwritten + 4096, zeros(4096))); });
  auto stale_list = std::async([&] { return server.cli("volume list"); });
  std::this_thread::sleep_for(std::chrono::milliseconds(500));
  frozen.reset();
  EXPECT_EQ(stale_read.get().outcome, "lost");
  EXPECT_EQ(stale_write.get().outcome, "lost");
  EXPECT_EQ(stale_list.get().status, 1);
  const Output end = server.wait_for_exit();
  EXPECT_EQ(end.status, 1);
  EXPECT_THAT(end.err, AllOf(HasSubstr("this server no longer owns the pool"), HasSubstr("info: stopped")));

  move_loads(standby);
  meanwhile.stop();
  meanwhile.start();
  meanwhile.stop();
  EXPECT_THAT(LunClient(standby).read(kUnwritten, data.size()), SameBytes(data));
  expect_sound_pool_after(standby);
}

TEST_F(Pair, AnOutageOfTheClusterDelaysIoAndChangesNothing) {
  start_loads();
  {
    const Frozen monitor(daemon("mon"));
    const Frozen osd(daemon("osd"));
    ASSERT_TRUE(server.wait_for_log("the lease has lapsed"));
    EXPECT_THAT(server.refused("volume list"), HasSubstr("cannot reach Ceph"));
    std::this_thread::sleep_for(kLease);  // By now the standby would be entitled, if it counted this time.
  }
  expect_progress();
  EXPECT_TRUE(server.wait_for_log("the lease is renewed"));
  server.ok("volume list");
  EXPECT_THAT(standby.log(), Not(HasSubstr("taking over")));
  standby.stop();
  move_loads(server);
  expect_sound_pool_after(server);
}

TEST_F(Pair, TheStandbyFollowsChangesAndAdmitsWhomTheActiveServerWould) {
  const std::string other = "iqn.2026-12.com.example:other";
  server.folder.write("secret", "twelve-to-16");
  server.ok("target create " + other + " --chap-user me --chap-secret-file secret");
  server.ok("lun map " + other + " 0 db");
  const Login known{.target = other, .user = "me", .secret = "twelve-to-16"};
  EXPECT_TRUE(wait_until([&] { return LunClient(standby, known).insist(Request::vpd_page(0x80)).good(); }));
  EXPECT_FALSE(LunClient(standby, {.target = other}).connected());

  LunClient client(standby);
  server.ok("volume resize db 96MiB");
  EXPECT_TRUE(wait_until([&] { return client.attentions() == std::vector<std::string>{"06/2A/09"}; }));
  EXPECT_EQ(client.capacity(), 96 * kMiB);

  standby.configure(pool() + "targets: {$TARGET: {allow: [192.0.2.1]}}");
  standby.process().signal(SIGHUP);
  EXPECT_TRUE(wait_until([&] { return client.send(Request::test_unit_ready()).outcome == "lost"; }));

  TestServer third;
  third.configure(pool() + kOneLun);
  EXPECT_THAT(third.refused("serve"), HasSubstr("serve --standby"));
  third.folder.write("token.pool-id", "00000000-0000-4000-8000-000000000000 rbd:rbd/" + image + "\n");
  stand_by(third);
  EXPECT_TRUE(third.wait_for_log("could not take over: it expects pool 00000000-"));
  third.stop();
  third.configure(pool(", port_group: 1") + kOneLun);
  EXPECT_THAT(third.refused("serve --standby", 2), HasSubstr("give each its own pool.failover.port_group"));
  standby.stop();
}

}  // namespace
}  // namespace coppice::testing
