#include "tests/iscsi_server/rig.h"

namespace coppice::testing::raw {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::Not;

constexpr const char* kOther = "iqn.2026-12.test:other";

class Access : public ServiceTest {
 protected:
  static std::vector<std::string> discover(const std::string& portal, const std::string& from = "") {
    Client client(portal, from);
    client.target = "";
    EXPECT_EQ(client.login(), 0U);
    return client.send_targets();
  }

  static std::string listed(const char* name = kTarget) { return std::string("TargetName=") + name; }
};

using Discovery = Access;
using Sessions = Access;

TEST_F(Discovery, CannotSkipItsChap) {
  access.discovery_chap = {{"scout", "scouts-secret"}};
  start();
  for (const auto& [flags, keys] : {std::pair(kToOperational, "AuthMethod=None"), std::pair(kToFullFeature, "")}) {
    Client client(portal());
    client.target = "";
    const std::string login = client.encode(client.login_request(flags, client.names() + keys));
    client.transmit(login + client.encode(client.text_request("SendTargets=All")));
    const Pdu response = client.receive();
    EXPECT_EQ(response[kLoginStatus], 0x0201U);
    EXPECT_EQ(response.data, "");
    EXPECT_TRUE(client.is_closed());
  }
  Client scout(portal());
  scout.target = "";
  ASSERT_EQ(scout.login_with({"scout", "scouts-secret", "7"}), 0U);
  EXPECT_THAT(scout.send_targets(), ElementsAre(listed(), "TargetAddress=" + portal() + ",1"));
}

TEST_F(Discovery, NeedsNoChapJustBecauseATargetDoes) {
  access.targets[0].chap = {{"host", "twelve-bytes"}};
  start();
  Client scout(portal());
  scout.target = "";
  ASSERT_EQ(scout.login_with({"host", "any-secret-at-all"}), 0U);
  EXPECT_EQ(scout.agreed["AuthMethod"], "None");
  EXPECT_EQ(scout.send_targets().at(0), listed());
  EXPECT_EQ(Client(portal()).login(), 0x0201U);
  EXPECT_EQ(Client(portal()).login_with({"host", "twelve-bytes"}), 0U);
}

TEST_F(Discovery, ShowsOnlyTheTargetsThatTheInitiatorMayUse) {
  access.targets[0].allow = {"iqn.2026-12.test:somebody-else"};
  add_target(kOther).allow = {"127.0.0.2"};
  start();
  EXPECT_THAT(discover(portal()), IsEmpty());
  EXPECT_THAT(discover(portal(), "127.0.0.2"), ElementsAre(listed(kOther), "TargetAddress=" + portal() + ",1"));
}

TEST_F(Discovery, GivesTheTagThatTheFirstLoginResponseHas) {
  options.portals = {"127.0.0.1:0", "[::1]:0"};
  add_target(kOther).chap = {{"host", "twelve-bytes"}};
  start();
  EXPECT_THAT(discover(portal(1)),
              ::testing::IsSupersetOf({"TargetAddress=" + portal(0) + ",1", "TargetAddress=" + portal(1) + ",2"}));
  for (const std::size_t index : {0, 1}) {
    for (const auto& [target, flags, keys] :
         {std::tuple(kTarget, kInSecurity, "AuthMethod=None"), std::tuple(kOther, kInSecurity, "AuthMethod=CHAP"),
          std::tuple(kTarget, kToFullFeature, "")}) {
      Client client(portal(index));
      client.target = target;
      EXPECT_EQ(client.login_step(flags, client.names() + keys).keys()["TargetPortalGroupTag"],
                std::to_string(index + 1));
    }
  }
}

TEST_F(Discovery, CountsTagsFromTheFirstThatIsGiven) {
  options.first_portal_group = 101;
  start();
  EXPECT_THAT(discover(portal()), ::testing::Contains("TargetAddress=" + portal() + ",101"));
  Client client(portal());
  EXPECT_EQ(client.login_step(kToFullFeature, client.names()).keys()["TargetPortalGroupTag"], "101");
}

TEST_F(Discovery, NamesAWildcardPortalByTheAddressThatWasCalled) {
  ASSERT_NO_FATAL_FAILURE(isolate_network());
  options.portals = {"0.0.0.0:3260", "[::]:3260"};
  start();
  EXPECT_THAT(discover("127.0.0.1:3260"), ElementsAre(listed(), "TargetAddress=127.0.0.1:3260,1"));
  EXPECT_THAT(discover("127.0.0.2:3260"), ElementsAre(listed(), "TargetAddress=127.0.0.2:3260,1"));
  EXPECT_THAT(discover("[::1]:3260"), ElementsAre(listed(), "TargetAddress=[::1]:3260,2"));

  access.advertise = {"192.0.2.7:860"};
  reload();
  EXPECT_THAT(discover("[::1]:3260"), ElementsAre(listed(), "TargetAddress=192.0.2.7:860,2"));
  access.advertise.emplace_back("san.example:3260");
  reload();
  EXPECT_THAT(discover("[::1]:3260"),
              ElementsAre(listed(), "TargetAddress=192.0.2.7:860,1", "TargetAddress=san.example:3260,2"));
}

TEST_F(Access, AnUnguardedTargetAdmitsLoopbackClientsOnly) {
  ASSERT_NO_FATAL_FAILURE(isolate_network());
  options.portals = {"127.0.0.1:3260", "192.0.2.1:3260"};
  start();
  EXPECT_EQ(Client(portal(1), "192.0.2.2").login(), 0x0202U);
  EXPECT_THAT(discover(portal(1), "192.0.2.2"), IsEmpty());
  EXPECT_THAT(log(), HasSubstr("loopback clients only"));

  access.targets[0].allow = {"any"};
  reload();
  EXPECT_THAT(discover(portal(1), "192.0.2.2"), ElementsAre(listed(), "TargetAddress=192.0.2.1:3260,2"));
  Client remote(portal(1), "192.0.2.2"), local(portal(0));
  remote.attach();
  local.attach();
  EXPECT_EQ(remote.write(0, pattern(512)).status, 0);
  EXPECT_FALSE(disk().dirty()) << "a remote host got a write cache";
  EXPECT_EQ(local.write(0, pattern(512)).status, 0);
  EXPECT_TRUE(disk().dirty());
}

TEST_F(Access, FollowsTheAllowListInEverySpelling) {
  options.portals = {"127.0.0.1:0", "[::1]:0"};
  start();
  struct Case {
    std::vector<std::string> allow;
    bool v4, v6;
  };
  const std::vector<Case> cases = {
      {{"::1"}, false, true},
      {{"[::1]"}, false, true},
      {{"0:0:0:0:0:0:0:1"}, false, true},
      {{"[::]/0"}, false, true},
      {{"0.0.0.0/0"}, true, false},
      {{"::ffff:127.0.0.1"}, true, false},
      {{"127.0.0.0/31"}, true, false},
      {{"127.0.0.2/31"}, false, false},
      {{"IQN.2026-12.TEST:Host"}, true, true},
      {{kHost, "::1"}, false, true},
      {{kOther, "127.0.0.1"}, false, false},
      {{kHost, "not an entry"}, false, false},
      {{"any"}, true, true},
  };
  for (const Case& each : cases) {
    access.targets[0].allow = each.allow;
    reload();
    EXPECT_EQ(Client(portal(0)).login(), each.v4 ? 0U : 0x0202U) << each.allow.back();
    EXPECT_EQ(Client(portal(1)).login(), each.v6 ? 0U : 0x0202U) << each.allow.back();
  }
  for (const char* bad : {"", "esx1", "iqn.", "127.0.0.1/33", "::1/129", "127.0.0.1/", "127.1", "fe80::1%lo"}) {
    EXPECT_FALSE(server::IscsiService::check_allow_entry(bad)) << bad;
  }
}

TEST_F(Access, ASessionReachesOnlyItsOwnTarget) {
  add_target(kOther).chap = {{"other", "others-secret"}};
  access.targets[0].chap = {{"host", "twelve-bytes"}};
  start();
  Client intruder(portal()), lost(portal()), host(portal());
  intruder.target = kOther;
  EXPECT_EQ(intruder.login_with({"host", "twelve-bytes"}), 0x0201U);
  lost.target = "iqn.2026-12.test:missing";
  EXPECT_EQ(lost.login(), 0x0203U);

  ASSERT_EQ(host.login_with({"host", "twelve-bytes"}), 0U);
  host.lun = 1;
  EXPECT_EQ(host.write(0, pattern(512)).sense, "05/25/00");
  EXPECT_EQ(disks[1]->space().used, 0U);
}

TEST_F(Access, AReloadEndsJustTheSessionsThatLostIt) {
  access.targets[0].chap = {{"stays", "stays-secret"}, {"goes", "goes-secret!"}};
  add_target(kOther);
  start();
  Client stays(portal()), goes(portal()), orphan(portal()), late(portal());
  goes.isid = 2;
  late.isid = 3;
  orphan.target = kOther;
  ASSERT_EQ(stays.login_with({"stays", "stays-secret"}), 0U);
  ASSERT_EQ(goes.login_with({"goes", "goes-secret!"}), 0U);
  ASSERT_EQ(late.authenticate({"goes", "goes-secret!"})[kLoginStatus], 0U);
  orphan.attach();

  access.targets[0].chap[1].secret = "a-new-secret";
  access.targets.pop_back();
  reload();
  ASSERT_EQ(service->sessions().size(), 1U);
  EXPECT_EQ(service->sessions()[0].chap_user, "stays");
  EXPECT_TRUE(goes.is_closed());
  EXPECT_TRUE(orphan.is_closed());
  EXPECT_EQ(late.login_step(kToFullFeature, "")[kLoginStatus], 0x0201U);
  EXPECT_TRUE(stays.is_quiet());
  EXPECT_THAT(log(), Not(HasSubstr("-secret")));
}

TEST_F(Access, ABadOrTakenPortalIsNamed) {
  start();
  for (const std::string& bad :
       {portal(), std::string("127.0.0.1"), std::string("::1:0"), std::string("127.0.0.1:65536")}) {
    const auto second = server::IscsiService::start({.portals = {bad}}, {&control}, {});
    ASSERT_FALSE(second);
    EXPECT_THAT(second.error().message, HasSubstr(bad));
  }
}

TEST_F(Sessions, ANewLoginReplacesADeadInitiatorAndItsTasks) {
  start();
  Client dead(portal());
  dead.attach();
  const Pdu ready = dead.ask(dead.write_command(0, 512));

  Client reborn(portal());
  reborn.attach();
  EXPECT_EQ(service->sessions().size(), 1U);
  dead.send(Client::data_out(ready, pattern(512)));
  EXPECT_TRUE(dead.is_closed());
  EXPECT_EQ(reborn.read(0, 512).data, std::string(512, '\0'));
}

TEST_F(Sessions, AnOldWriteCannotLandAfterTheNewLogin) {
  start();
  Client old(portal()), reborn(portal());
  old.attach();
  disk().hold_writes(true);
  old.send(Client::data_out(old.ask(old.write_command(0, 512)), pattern(512)));
  ASSERT_TRUE(eventually([&] { return disk().held_writes() == 1; }));

  reborn.send(reborn.login_request(kToFullFeature, reborn.names()));
  EXPECT_TRUE(old.is_closed());
  Client bystander(portal());
  bystander.isid = 2;
  bystander.attach();
  const std::string so_far = log();
  EXPECT_EQ(std::ranges::count(so_far, '\n'), 3) << "two logins and one closed connection:\n" << so_far;
  disk().hold_writes(false);
  EXPECT_EQ(reborn.receive()[kFlags], kToFullFeature);
  EXPECT_EQ(disk().held_writes(), 0U);
}

TEST_F(Sessions, OneIsidServesEachNameTargetAndPortalApart) {
  options.portals = {"127.0.0.1:0", "127.0.0.2:0"};
  add_target(kOther);
  start();
  Client first(portal()), by_name(portal()), by_target(portal()), by_portal(portal(1)), scout(portal());
  by_name.name = kOther;
  by_target.target = kOther;
  scout.target = "";
  for (Client* client : {&first, &by_name, &by_target, &by_portal, &scout}) ASSERT_EQ(client->login(), 0U);
  for (Client* client : {&first, &by_name, &by_target, &by_portal, &scout}) EXPECT_TRUE(client->is_quiet());
}

TEST_F(Sessions, TakeNoSecondConnection) {
  start();
  Client first(portal()), second(portal()), third(portal());
  const std::uint32_t tsih = first.login_step(kToFullFeature, first.names())[kTsih];
  Pdu join = first.login_request(kToFullFeature, first.names()).set(kCid, 1);
  EXPECT_EQ(second.ask(join.set(kTsih, tsih))[kLoginStatus], 0x0206U);
  EXPECT_EQ(third.ask(join.set(kTsih, tsih + 1))[kLoginStatus], 0x020aU);
  EXPECT_TRUE(first.is_quiet());
}

TEST_F(Sessions, AreListedAndCanBeDropped) {
  start();
  Client client(portal(), "127.0.0.9");
  client.attach();
  const server::SessionInfo info = service->sessions().at(0);
  EXPECT_EQ(info.initiator, kHost);
  EXPECT_EQ(info.target, kTarget);
  EXPECT_EQ(info.isid, "400000000001");
  EXPECT_EQ(info.portal, portal());
  EXPECT_THAT(info.address, ::testing::StartsWith("127.0.0.9:"));

  EXPECT_TRUE(control.run_until([&] { return service->drop(info.id); }));
  EXPECT_FALSE(control.run_until([&] { return service->drop(info.id); }));
  EXPECT_TRUE(client.is_closed());
}

TEST_F(Sessions, AColdResetEndsThoseOfItsTargetOnly) {
  add_target(kOther);
  start();
  Client asking(portal()), neighbour(portal()), stranger(portal());
  neighbour.isid = 2;
  stranger.target = kOther;
  for (Client* client : {&asking, &neighbour, &stranger}) client->attach();
  EXPECT_EQ(asking.ask(asking.task_request(7))[kOpcode], 0x22U);
  EXPECT_TRUE(asking.is_closed());
  EXPECT_TRUE(neighbour.is_closed());
  EXPECT_EQ(stranger.run(test_unit_ready()).status, 0);
}

TEST_F(Sessions, AMalformedPduEndsOnlyItsOwnConnection) {
  start();
  Client good(portal()), bad(portal()), browser(portal());
  bad.isid = 2;
  good.attach();
  bad.attach();
  EXPECT_EQ(bad.ask(bad.ping().set(kLength, 0xffffff))[kOpcode], 0x3fU);
  browser.transmit("GET / HTTP/1.1\r\nCookie: " + std::string(1000, 'x') + "\r\n\r\n");
  EXPECT_TRUE(bad.is_closed());
  EXPECT_TRUE(browser.is_closed());
  EXPECT_EQ(good.write(0, pattern(4096)).status, 0);
  EXPECT_EQ(service->counters().protocol_errors, 2U);
}

}  // namespace
}  // namespace coppice::testing::raw
