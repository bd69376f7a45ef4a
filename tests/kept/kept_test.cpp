// What the server itself stores in a pool must mean the same to every later release. Each release that stores more adds
// a pool beside this file, and changes none:
//
//   COPPICE_KEEP=NAME build/kept_test
#include "tests/integration/scenario.h"
#include "tests/scsi/cdb.h"

namespace coppice::testing {
namespace {

namespace fs = std::filesystem;

constexpr const char* kPool = "pool: {devices: [{path: pool.img, size: 32MiB}], scrub: {every: never}}";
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

  void make() {
    server.start(kPool);
    server.folder.write("secret", kSecret);
    for (const char* command :
         {"volume create db 1MiB", "volume label db owner=billing", "volume limit db --iops 5000",
          "volume schedule db 1w --keep-last 3", "snapshot create db@empty",
          "target create $TARGET --allow 127.0.0.0/8 --chap-user esx --chap-secret-file secret"}) {
      server.ok(command);
    }
    server.ok(std::string("volume set db --write-cache off --warn-at 90% --serial KEPT --naa ") + kNaa);
    server.ok("lun map $TARGET 0 db");
    server.ok("lun map $TARGET 1 db --read-only");
    LunClient holder = host("a");
    holder.write(0, std::string(4096, 'k'));
    EXPECT_EQ(outcome(holder, register_key(0xA, kThroughPowerLoss)), "good");
    EXPECT_EQ(outcome(holder, reserve_out(kReserve, 1, 0xA)), "good");
    receive("full.stream");
    server.ok("pool scrub");
    server.stop();
  }

  void verify() {
    server.start(kPool);
    const boost::json::value db = server.json("volume show db");
    EXPECT_EQ(db.at_pointer("/labels/owner"), "billing");
    EXPECT_EQ(db.at_pointer("/limits/iops"), 5000);
    EXPECT_EQ(db.at_pointer("/schedule/every"), 7 * 24 * 3600);
    EXPECT_EQ(db.at_pointer("/schedule/keep/last"), 3);
    EXPECT_EQ(db.at("write_cache"), "off");
    EXPECT_EQ(db.at("warn_at"), 90);
    EXPECT_EQ(db.at("serial"), "KEPT");
    EXPECT_EQ(db.at("naa"), kNaa);
    EXPECT_EQ(server.json("pool status").at_pointer("/scrub/last/sound"), true);

    EXPECT_FALSE(LunClient(server).connected());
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
