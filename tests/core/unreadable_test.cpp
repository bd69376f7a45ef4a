// A server that finds in its pool a record that is damaged, or that a newer release wrote.
#include "server/core/records.h"
#include "server/core/service.h"
#include "tests/integration/scenario.h"

namespace coppice::testing {
namespace {

constexpr const char* kNewer = R"({"version":2})";
constexpr const char* kDamaged = R"({"version":1})";

class UnreadableRecord : public Scenario {
 protected:
  void SetUp() override {
    server.start(kOneLun);
    server.stop();
  }

  // Sets a property of the pool, or of a volume, behind the stopped server's back. Returns what it was.
  std::string replace(const std::string& volume, const std::string& key, const std::string& value) const {
    EventLoop loop;
    const Executor::Scope scope(loop);
    config::Settings settings;
    settings.pool.devices = {{.path = server.folder / "pool.img"}};
    settings.iscsi.portals = {{"127.0.0.1", 0}};
    settings.management.token_file = server.folder / "token";
    const auto service = *loop.run_until([&] { return server::Service::start(settings, {&loop}); });
    const engine::DiskId owner = volume.empty() ? engine::DiskId::kNone : service->find(volume)->id;
    std::string before = service->pool().property(owner, key).value_or("");
    EXPECT_TRUE(loop.run_until([&] { return service->pool().set_property(owner, key, value); }));
    EXPECT_TRUE(loop.run_until([&] { return service->stop(); }));
    return before;
  }

  void start_with_a_link_to_itself() {
    server.start(std::string(kOneLun) + "replication: {own: {to: 'http://" + server.management() +
                 "', token_file: token, volumes: db, prefix: copy-, every: 1h}}");
  }
};

TEST_F(UnreadableRecord, OfAScrubIsReportedAndReplacedOnlyIfItIsDamaged) {
  for (const auto& [record, words] : {std::pair(kNewer, "newer release"), std::pair(kDamaged, "makes no sense")}) {
    replace("", "core.scrub", record);
    server.start();
    EXPECT_TRUE(server.wait_for_log(words));
    EXPECT_TRUE(server.json("pool status").at_pointer("/scrub/last").is_null());
    server.ok("pool scrub");
    server.stop();
    EXPECT_EQ(replace("", "core.scrub", "") == record, record == kNewer);
  }
}

TEST_F(UnreadableRecord, OfANewerLinkStopsItsRoundsAndRetention) {
  replace("db", "core.link.own", kNewer);
  start_with_a_link_to_itself();
  EXPECT_TRUE(server.wait_for_log("a newer release of Coppice wrote the pool's record of link own"));
  server.ok("volume schedule db 1s --keep-last 1");
  EXPECT_TRUE(wait_until([&] { return logged("schedule: took") >= 3; }));
  EXPECT_EQ(logged("schedule: deleted"), 0);
  EXPECT_THAT(server.column("volume list"), ElementsAre("db"));
  server.stop();
  EXPECT_EQ(replace("db", "core.link.own", ""), kNewer);
}

TEST_F(UnreadableRecord, OfADamagedLinkIsReportedAndMadeAnew) {
  replace("db", "core.link.own", kDamaged);
  start_with_a_link_to_itself();
  EXPECT_TRUE(server.wait_for_log("record of link own makes no sense"));
  EXPECT_TRUE(wait_until([&] { return !server.json("replication status").at_pointer("/0/replicated").is_null(); }));
}

TEST_F(UnreadableRecord, OfReservationsIsReportedUntilTheyAreCleared) {
  replace("db", "scsi.state", "CPLU later");
  server.start();
  EXPECT_TRUE(server.wait_for_log("coppice reservation clear db"));
  EXPECT_THAT(server.ok("reservation show db"), HasSubstr("every host is fenced"));
  server.ok("reservation clear db");
  EXPECT_EQ(server.json("reservation show db").at("unreadable"), false);
}

TEST_F(UnreadableRecord, OfATargetKeepsTheServerFromStarting) {
  replace("", std::string("core.target.") + kTestTarget, kNewer);
  server.launch();
  const Output output = server.wait_for_exit();
  EXPECT_NE(output.status, 0);
  EXPECT_THAT(output.err, HasSubstr("a newer release of Coppice wrote the pool's record of target"));
}

}  // namespace
}  // namespace coppice::testing
