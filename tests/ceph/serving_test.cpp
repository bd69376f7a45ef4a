// One server on Ceph.
#include "tests/ceph/ceph_fixture.h"

namespace coppice::testing {
namespace {

using Alone = OnCeph;

TEST_F(Alone, ServesSnapshotsGrowsAndSurvivesAKill) {
  server.start(pool() + "volumes: {db: {size: 64MiB, write_cache: true}}\ntargets: {$TARGET: {luns: {0: db}}}");
  const Answer caching = LunClient(server).insist({{0x1A, 0x08, 0x08, 0, 0xFF, 0}, "", 255});
  EXPECT_EQ(caching.data.at(6) & 0x04, 0) << "WCE";

  VerifiedLoad load(server, {}, 0, 1);
  load.start();
  load.wait_for_progress();
  const VerifiedLoad::Bounds bounds = load.during([&] { server.ok("snapshot create db@one"); });
  server.ok("lun map $TARGET 1 db@one");
  server.ok("pool grow 192MiB");
  EXPECT_THAT(server.refused("pool add " + server.folder / "more.img" + " 64MiB"), HasSubstr("no other device"));
  EXPECT_THAT(server.refused("pool check"), HasSubstr("is in use by port group 1"));
  load.wait_for_progress();

  load.expect_crash();
  server.kill();
  load.stop();
  server.start();
  load.start();
  load.wait_for_progress();
  load.stop();
  LunClient snapshot(server, {.lun = 1});
  load.expect_copy(snapshot, bounds);
  EXPECT_THAT(tool({"rbd", "info", image}), HasSubstr("size 192 MiB"));
  expect_sound_pool();
}

TEST_F(Alone, NeverPutsABlankPoolInThePlaceOfAnything) {
  server.configure(pool());
  EXPECT_THAT(server.refused("serve --standby"), HasSubstr("does not exist"));
  tool({"rbd", "create", image, "--size", "64M"});
  EXPECT_THAT(server.refused("serve"), HasSubstr("exists and is not a pool"));
  server.ok("pool format");
  EXPECT_THAT(server.refused("pool format"), HasSubstr("add --force"));
  tool({"rbd", "rename", image, image + "2"});
  EXPECT_THAT(server.refused("serve"), HasSubstr("has gone missing"));
}

TEST_F(Alone, SaysWhyItCannotReachTheCluster) {
  std::string settings;
  std::getline(std::ifstream(ceph_conf), settings, '\0');
  server.folder.write("impatient.conf", settings + "[client]\nclient mount timeout = 1\n");
  const std::string real = ceph_conf;
  const pid_t monitor = daemon("mon");
  const pid_t osd = daemon("osd");
  const auto complaint = [&](const std::string& device) {
    server.configure("pool: {devices: [{size: 64MiB, " + device + "}]}");
    return server.refused("serve");
  };
  EXPECT_THAT(complaint("rbd: rbd/a, ceph_conf: missing.conf"), HasSubstr("cannot read Ceph's configuration"));
  EXPECT_THAT(complaint("rbd: rbd/a, ceph_user: nobody, ceph_conf: " + real), HasSubstr("keyring"));
  EXPECT_THAT(complaint("rbd: none/a, ceph_conf: " + real), HasSubstr("Ceph has no pool none"));
  {
    const Frozen frozen(osd);
    EXPECT_THAT(complaint("rbd: rbd/a, ceph_conf: impatient.conf"), HasSubstr("its OSDs do not answer"));
  }
  const Frozen frozen(monitor);
  EXPECT_THAT(complaint("rbd: rbd/a, ceph_conf: impatient.conf"), HasSubstr("no monitor answers"));
}

TEST_F(Alone, StopsAndSaysSoWhenItIsBlocklisted) {
  server.start(pool() + kOneLun);
  VerifiedLoad load(server, {}, 0, 2);
  load.start();
  load.expect_crash();  // But no error.
  tool({"ceph", "osd", "blocklist", "add", locker()});
  const Output end = server.wait_for_exit();
  EXPECT_EQ(end.status, 1);
  EXPECT_THAT(end.err, AllOf(HasSubstr("no longer owns the pool"), HasSubstr("Ceph has blocklisted this server")));
}

}  // namespace
}  // namespace coppice::testing
