// What the server itself stores in a pool must mean the same to every later release. Each release that stores more adds
// a pool beside this file, and changes none:
//
//   COPPICE_KEEP=NAME build/kept_test
#include "tests/integration/scenario.h"
#include "tests/scsi/cdb.h"

namespace coppice::testing {
namespace {

namespace fs = std::filesystem;

constexpr const char* kPool =
    "pool: {devices: [{path: pool.img, size: 32MiB}], scrub: {every: never}}\n"
    "targets: {iqn.2026-12.com.example:filed: {luns: {0: filed}}}\n";
constexpr const char* kFiledTarget = "iqn.2026-12.com.example:filed";
constexpr const char* kDeclared = "volumes: {filed: {size: 1MiB, labels: {tier: gold}, limits: {iops: 7000}}}\n";
constexpr const char* kUndeclared = "volumes: {filed: {size: 1MiB}}\n";
constexpr const char* kSecret = "twelve-to-16";
constexpr const char* kNaa = "60014050123456789abcdef012345678";
constexpr int kThroughPowerLoss = 1;

class KeptServer : public Scenario {
 protected:
  static fs::path tests() { return COPPICE_TESTS_FOLDER; }

  LunClient host(const std::string& name, int lun = 0) const {
    const Login login{
        .lun = lun, .name = "iqn.2026-12.com.example:" + name, .user = "esx", .secret = kSecret, .isid = 7};
    return LunClient(server, login);
  }

  static std::string outcome(LunClient& client, const Call& call) {
    return client.insist({{call.cdb.begin(), call.cdb.end()}, call.out, call.in}).outcome;
  }

  void receive(const std::string& stream) {
    tool({"sh", "-c", R"("$0" -c coppice.yaml receive copy <"$1")", server.how.arguments.front(),
          tests() / "replication/version-1" / stream});
  }

  // A link to the server itself leaves the records of both ends in one pool.
  static std::string link_to(const std::string& address) {
    return "replication: {own: {to: 'http://" + address +
           "', token_file: token, volumes: filed, prefix: copy-, every: 1h, keep: 1}}\n";
  }

  void reload(const std::string& sections) {
    server.configure(kPool + sections);
    server.ok("config reload");
  }

  void replicate(const std::string& volumes) {
    reload(volumes + link_to(server.management()));
    ASSERT_TRUE(wait_until([&] { return server.json("replication status").at_pointer("/0/running") == false; }));
    EXPECT_EQ(server.json("replication status").at_pointer("/0/error"), nullptr);
  }

  // Fails unless the volume is new, or this very request made it.
  void create_once() {
    tool({"/usr/bin/python3", "-c", R"(
import http.client, sys
headers = {"Authorization": "Bearer " + open("token").read().strip(), "Idempotency-Key": "kept"}
port = http.client.HTTPConnection(sys.argv[1])
port.request("POST", "/v1/volumes", '{"name":"once","size":4096}', headers)
assert port.getresponse().status < 300)",
          server.management()});
  }

  // Saved write protection, and a SANITIZE that its limit holds up, behind a LUN that the API adds to the file's
  // target.
  void make_unit_states() {
    const Call protect{hex("15 11 0000 10 00"), hex("00000000 0a0a 0210 0840 0000 ffff 0000")};
    const Call overwrite{hex("48 81 0000000000 0005 00"), hex("01 00 0001") + "x"};
    server.ok("volume create wiped 4MiB");
    server.ok("volume limit wiped --bandwidth 64KiB");
    server.ok(std::string("lun map ") + kFiledTarget + " 1 wiped");
    LunClient filed(server, {.target = kFiledTarget});
    EXPECT_EQ(outcome(filed, protect), "good");
    LunClient wiped(server, {.lun = 1, .target = kFiledTarget});
    EXPECT_EQ(outcome(wiped, overwrite), "good");
  }

  void verify_unit_states() {
    EXPECT_EQ(LunClient(server, {.target = kFiledTarget}).insist(Request::write(0, zeros(512))).outcome, "07/27/02");
    EXPECT_THAT(server.refused("volume demote wiped"), HasSubstr("SANITIZE"));
    EXPECT_EQ(server.json("volume show wiped").at_pointer("/limits/bandwidth"), 64 * kKiB);
    server.ok("volume limit wiped --bandwidth 0");
    LunClient wiped(server, {.lun = 1, .target = kFiledTarget});
    EXPECT_TRUE(wait_until([&] { return wiped.insist(Request::test_unit_ready()).good(); }));
    EXPECT_EQ(wiped.read(4 * kMiB - 512, 512), sectors_of('x'));
  }

  void verify_the_link() {
    const boost::json::value common = server.json("snapshot list filed").at(0);
    const ReservedPort nobody;
    reload(kUndeclared + link_to(nobody.address()));
    EXPECT_EQ(server.json("replication status").at_pointer("/0/replicated"), common.at("created"));

    // Each end knows the old snapshot for the link's, and so lets it go.
    replicate(kUndeclared);
    const std::vector<std::string> here = server.column("snapshot list filed");
    ASSERT_THAT(here, ElementsAre(Not(std::string(common.at("name").as_string()))));
    EXPECT_THAT(server.column("snapshot list copy-filed"), ElementsAre("copy-" + here[0]));
  }

  void make() {
    server.start(std::string(kPool) + kDeclared);
    server.folder.write("secret", kSecret);
    server.folder.write("mutual", "the-targets-own");
    for (const char* command :
         {"volume create db 1MiB", "volume label db owner=billing", "volume limit db --iops 5000",
          "volume schedule db 1w --keep-last 3 --keep-hourly 4 --keep-daily 5 --keep-weekly 6 --keep-monthly 7",
          "snapshot create db@empty", "volume label filed owner=sales"}) {
      server.ok(command);
    }
    server.ok(
        "target create $TARGET --allow 127.0.0.0/8 --chap-user esx --chap-secret-file secret "
        "--mutual-user coppice --mutual-secret-file mutual");
    server.ok(std::string("volume set db --write-cache off --warn-at 90% --serial KEPT --naa ") + kNaa);
    server.ok("lun map $TARGET 0 db");
    server.ok("lun map $TARGET 1 db --read-only");
    server.ok("lun map $TARGET 2 db@empty");
    ASSERT_TRUE(server.wait_for_log("schedule: took db@"));
    LunClient holder = host("a");
    holder.write(0, std::string(4096, 'k'));
    EXPECT_EQ(outcome(holder, register_key(0xA, kThroughPowerLoss)), "good");
    EXPECT_EQ(outcome(holder, reserve_out(kReserve, 1, 0xA)), "good");
    receive("full.stream");
    create_once();
    replicate(kDeclared);
    server.ok("pool scrub");
    make_unit_states();
    server.stop();
  }

  void verify() {
    server.start(std::string(kPool) + kUndeclared);
    const boost::json::value db = server.json("volume show db");
    EXPECT_EQ(db.at_pointer("/labels/owner"), "billing");
    EXPECT_EQ(db.at_pointer("/limits/iops"), 5000);
    EXPECT_EQ(db.at_pointer("/schedule/every"), 7 * 24 * 3600);
    EXPECT_EQ(db.at_pointer("/schedule/keep"),
              (boost::json::value{{"last", 3}, {"hourly", 4}, {"daily", 5}, {"weekly", 6}, {"monthly", 7}}));
    EXPECT_EQ(db.at("write_cache"), "off");
    EXPECT_EQ(db.at("warn_at"), 90);
    EXPECT_EQ(db.at("serial"), "KEPT");
    EXPECT_EQ(db.at("naa"), kNaa);
    EXPECT_EQ(server.json("pool status").at_pointer("/scrub/last/sound"), true);
    EXPECT_NE(server.json("pool status").at_pointer("/scrub/last/verified_bytes"), 0);
    const boost::json::value snapshots = server.json("snapshot list db");
    for (const boost::json::value& one : snapshots.as_array())
      EXPECT_EQ(one.at("scheduled"), one.at("name") != "db@empty");
    // What the file gave has gone with its lines, and no more.
    EXPECT_TRUE(server.wait_for_log("update volume filed: limits, labels"));
    EXPECT_EQ(server.json("volume show filed").at("labels"), (boost::json::object{{"owner", "sales"}}));
    create_once();

    EXPECT_FALSE(LunClient(server).connected());
    EXPECT_EQ(server.json("target list").at_pointer("/1/mutual_chap"), true);
    EXPECT_EQ(host("a", 2).read(0, 512), zeros(512));
    LunClient holder = host("a");
    LunClient other = host("b");
    EXPECT_EQ(other.read(0, 4096), std::string(4096, 'k'));
    EXPECT_EQ(other.insist(Request::write(0, zeros(512))).outcome, "status 18");
    EXPECT_EQ(holder.insist(Request::write(0, zeros(512))).outcome, "good");
    server.ok("reservation clear db");
    EXPECT_EQ(host("b", 1).insist(Request::write(0, zeros(512))).outcome, "07/27/00");

    EXPECT_EQ(server.json("volume show copy").at("replica"), true);
    receive("incremental.stream");
    EXPECT_THAT(server.column("snapshot list copy", "name"), ElementsAre("copy@first", "copy@second"));
    verify_unit_states();
    verify_the_link();
    expect_sound_pool();
  }
};

TEST_F(KeptServer, APoolOfThisReleaseKeepsItsSettings) {
  make();
  const char* name = std::getenv("COPPICE_KEEP");
  if (name != nullptr && !HasFailure())
    tool({"tar", "-cSzf", tests() / "kept" / (name + std::string(".tar.gz")), "--numeric-owner", "pool.img"});
  verify();
}

TEST_F(KeptServer, SoDoThoseOfEveryRelease) {
  int pools = 0;
  for (const fs::path& file : fs::directory_iterator(tests() / "kept")) {
    if (file.extension() != ".gz") continue;
    SCOPED_TRACE(file);
    for (const fs::path& old : fs::directory_iterator(server.folder.path())) fs::remove(old);
    tool({"tar", "-xzf", file, "--no-same-owner"});
    verify();
    ++pools;
  }
  EXPECT_GT(pools, 0);
}

}  // namespace
}  // namespace coppice::testing
