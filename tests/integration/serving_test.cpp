// Starting, stopping and serving, on every kind of device.
#include <fcntl.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include <csignal>
#include <fstream>

#include "tests/integration/scenario.h"

namespace coppice::testing {
namespace {

namespace fs = std::filesystem;

class Serving : public Scenario {};
class EachDevice : public Scenario, public ::testing::WithParamInterface<std::tuple<std::string, std::string>> {};

TEST_P(EachDevice, HoldsAFileSystemThatQemuWritesAcrossACrash) {
  const auto& [backend, io] = GetParam();
  server.start(std::string(kOneLun) + "pool: {devices: [{path: pool.img, size: 256MiB}], backend: " + backend +
               ", io: " + io + ", journal: {mode: " + (io == "direct" ? "ordered" : "writeback") + "}}");
  if (backend == "threads") {
    EXPECT_TRUE(server.wait_for_log("a thread pool for its devices"));
  }
  tool({"/sbin/mke2fs", "-q", "-t", "ext4", "-d", "/usr/include/c++", "fs.raw", "64M"});
  tool({"qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", "fs.raw", server.url()});
  EXPECT_THAT(tool({"qemu-img", "compare", "-f", "raw", "-F", "raw", "fs.raw", server.url()}), HasSubstr("identical"));
  EXPECT_THAT(server.number("volume show db", "used"), AllOf(::testing::Gt(4 * kMiB), ::testing::Lt(48 * kMiB)));

  crash_and_restart();
  tool({"qemu-img", "convert", "-f", "raw", "-O", "raw", server.url(), "back.raw"});
  tool({"cmp", "fs.raw", "back.raw"});
  tool({"/sbin/e2fsck", "-fn", "back.raw"});
  expect_sound_pool();
}

INSTANTIATE_TEST_SUITE_P(Pool, EachDevice,
                         ::testing::Combine(::testing::Values("auto", "threads"),
                                            ::testing::Values("buffered", "direct")),
                         [](const auto& row) { return std::get<0>(row.param) + "_" + std::get<1>(row.param); });

TEST_F(Serving, WhatTheCommandsDoSurvivesARestartAndACrash) {
  server.start("targets: {$TARGET: {}}");
  server.ok("volume create db 16MiB");
  server.ok("lun map $TARGET 0 db");
  LunClient(server).write(0, noise(kMiB, 1));
  server.ok("snapshot create db@monday");
  LunClient(server).write(0, noise(kMiB, 2));
  server.ok("clone db@monday copy");
  server.folder.write("secret", "twelve-to-16\n");
  const Login outsider{.lun = 3, .target = "iqn.2026-12.com.example:other"};
  server.ok("target create " + outsider.target + " --chap-user esx --chap-secret-file secret");
  server.ok("lun map " + outsider.target + " 3 copy");
  server.ok("lun map $TARGET 1 db@monday");
  server.ok("lun map $TARGET 2 copy");
  server.ok("lun unmap $TARGET 2");
  const std::string identity = LunClient(server).send(Request::vpd_page(0x83)).data;
  EXPECT_NE(LunClient(server, {.lun = 1}).send(Request::vpd_page(0x83)).data, identity);

  for (const bool crash : {true, false}) {
    crash ? crash_and_restart() : restart();
    EXPECT_THAT(server.column("volume list"), ElementsAre("copy", "db"));
    EXPECT_THAT(server.column("snapshot list"), ElementsAre("db@monday"));
    LunClient db(server);
    EXPECT_THAT(db.luns(), ElementsAre(0, 1));
    EXPECT_THAT(db.read(0, kMiB), SameBytes(noise(kMiB, 2)));
    EXPECT_EQ(db.send(Request::vpd_page(0x83)).data, identity);
    LunClient monday(server, {.lun = 1});
    EXPECT_THAT(monday.read(0, kMiB), SameBytes(noise(kMiB, 1)));
    EXPECT_EQ(monday.send(Request::write(0, zeros(512))).outcome, "07/27/00");
    EXPECT_FALSE(LunClient(server, outsider).connected());
    LunClient copy(server, {.lun = 3, .target = outsider.target, .user = "esx", .secret = "twelve-to-16"});
    EXPECT_THAT(copy.read(0, kMiB), SameBytes(noise(kMiB, 1)));
  }
  EXPECT_THAT(server.log(), Not(HasSubstr("twelve-to-16")));
}

TEST_F(Serving, AReservationOutlastsACrashAndIsNotInheritedByAClone) {
  server.start(kOneLun);
  LunClient holder(server);
  const std::string key("\0\0\0\0\0\0\0\x07", 8);
  EXPECT_TRUE(holder.send({{0x5f, 0, 0, 0, 0, 0, 0, 0, 24, 0}, zeros(8) + key + zeros(8)}).good());
  EXPECT_TRUE(holder.send({{0x5f, 1, 1, 0, 0, 0, 0, 0, 24, 0}, key + zeros(16)}).good());
  server.ok("clone db copy");
  server.ok("lun map $TARGET 1 copy");
  crash_and_restart();
  LunClient fenced(server);
  EXPECT_EQ(fenced.send(Request::write(0, zeros(512))).outcome, "status 18");
  LunClient(server, {.lun = 1}).write(0, zeros(512));
  server.ok("reservation clear db");
  fenced.write(0, zeros(512));
}

TEST_F(Serving, NeedsNoRoot) {
  if (geteuid() == 0) {
    server.how.user = 65534;
    ASSERT_EQ(chown(server.folder.path().c_str(), 65534, 65534), 0);
  }
  server.start(kOneLun);
  LunClient client(server);
  client.write(0, noise(kMiB, 1));
  server.ok("snapshot create db@one");
  EXPECT_THAT(client.read(0, kMiB), SameBytes(noise(kMiB, 1)));
  for (const char* name : {"pool.img", "token"}) {
    struct stat status{};
    ASSERT_EQ(stat((server.folder / name).c_str(), &status), 0);
    EXPECT_NE(status.st_uid, 0U) << name;
    EXPECT_EQ(status.st_mode & 0777, 0600U) << name;
  }
}

TEST_F(Serving, PrintsHowToAttachAndTellsSystemdOfEachState) {
  const int manager = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  sockaddr_un address{.sun_family = AF_UNIX};
  const std::string path = server.folder / "notify";
  path.copy(address.sun_path, sizeof address.sun_path - 1);
  ASSERT_EQ(bind(manager, reinterpret_cast<const sockaddr*>(&address), sizeof address), 0);
  const auto next_state = [&] {
    std::array<char, 256> state{};
    EXPECT_TRUE(wait_until([&] { return recv(manager, state.data(), state.size() - 1, MSG_DONTWAIT) > 0; }));
    return std::string(state.data());
  };
  server.how.environment.push_back("NOTIFY_SOCKET=" + path);
  server.start(kOneLun);
  EXPECT_THAT(
      server.process().output().out,
      AllOf(HasSubstr("iscsiadm -m discovery -t sendtargets -p " + server.portal()),
            HasSubstr(std::string("iscsiadm -m node -T ") + kTestTarget + " -p " + server.portal() + " --login"),
            HasSubstr("http://" + server.management())));
  EXPECT_EQ(next_state(), "READY=1");

  server.configure("volumes: {db: {size: 64MiB}, more: {size: 1MiB}}");
  server.process().signal(SIGHUP);
  EXPECT_THAT(next_state(), ::testing::StartsWith("RELOADING=1\nMONOTONIC_USEC="));
  EXPECT_EQ(next_state(), "READY=1");
  EXPECT_THAT(server.column("volume list"), ElementsAre("db", "more"));
  server.stop();
  EXPECT_EQ(next_state(), "STOPPING=1");
  close(manager);
}

// The default ports are fixed, so this runs in a network of its own.
TEST_F(Serving, WithoutAFileItServesOneLunFromAFolderOfItsOwn) {
  const std::string script = R"(set -e
    PATH=$PATH:/sbin
    ip link set lo up
    "$0" serve >greeting &
    trap 'kill $! 2>/dev/null || true' EXIT
    until grep -q 'Web page' greeting; do kill -0 $!; sleep 0.05; done
    iscsi-readcapacity16 --size "iscsi://127.0.0.1/$(grep -m 1 ^iqn greeting)/0"
    "$0" config reload
    "$0" volume list
    kill $!
    wait $!)";
  EXPECT_THAT(tool({"unshare", "--map-root-user", "--net", "/bin/bash", "-c", script, server.how.arguments[0]}),
              AllOf(HasSubstr("10737418240\n"), HasSubstr("No changes"), HasSubstr("disk0")));
  EXPECT_THAT(server.folder.read("greeting"),
              AllOf(HasSubstr("-p 127.0.0.1:3260 --login"), HasSubstr("127.0.0.1:8260")));
  EXPECT_TRUE(server.folder.has("coppice-data/pool.img") && server.folder.has("coppice-data/token"));
}

TEST_F(Serving, StopsCleanlyUnderLoad) {
  server.start(kOneLun);
  VerifiedLoad load(server, {}, 0, 1);
  load.start();
  load.wait_for_progress();
  load.expect_crash();
  restart();
  load.stop();
  load.start();
}

TEST_F(Serving, AWrongFileIsNamedWithItsLinesAndMakesNothing) {
  server.configure("volumes:\n  db: {sise: 1GiB}\n  logs: {size: many}");
  EXPECT_THAT(server.refused("serve", 2),
              AllOf(HasSubstr("coppice.yaml:2: volumes.db.sise"), HasSubstr("coppice.yaml:3: volumes.logs.size")));
  EXPECT_FALSE(server.folder.has("pool.img"));
}

TEST_F(Serving, AFileThatIsNoPoolIsFormattedOnlyOnRequest) {
  server.configure(kOneLun);
  for (const std::string& contents : {noise(kMiB, 1), zeros(kMiB), std::string()}) {
    server.folder.write("pool.img", contents);
    EXPECT_THAT(server.refused("serve"), HasSubstr("coppice pool format"));
    EXPECT_THAT(server.folder.read("pool.img"), SameBytes(contents));
  }
  server.ok("pool format");
  server.start();
  LunClient(server).write(0, noise(4096, 2));
  server.refused("pool format --force");
  EXPECT_THAT(server.refused("serve"), HasSubstr("pool.img"));
  server.stop();
  EXPECT_THAT(server.refused("pool format"), HasSubstr("--force"));
  server.start();
  EXPECT_EQ(LunClient(server).read(0, 4096), noise(4096, 2));
  server.stop();
  server.ok("pool format --force");
  server.start();
  EXPECT_EQ(LunClient(server).read(0, 4096), zeros(4096));
}

TEST_F(Serving, APoolBeyondReadingIsErasedOnlyByForce) {
  server.start("pool: {devices: [{path: pool.img, size: 32MiB}]}");
  server.stop();
  std::string ruin = server.folder.read("pool.img");
  for (const std::size_t superblock : {std::size_t{0}, 512 * kKiB}) ruin[superblock + 60] ^= 1;
  server.folder.write("pool.img", ruin);
  for (const char* command : {"serve", "pool format"}) EXPECT_THAT(server.refused(command), HasSubstr("superblock"));
  EXPECT_THAT(server.folder.read("pool.img"), SameBytes(ruin));
  server.ok("pool format --force");

  server.start();
  server.folder.write("other.img", ruin);
  EXPECT_THAT(server.refused("pool add other.img"), HasSubstr("superblock"));
  server.ok("pool add other.img --force");
  EXPECT_EQ(server.json("pool status").at("devices").as_array().size(), 2);
}

TEST_F(Serving, WaitsForALockThatOutlivesItsProcessButNotForARunningServer) {
  server.start(kOneLun);
  EXPECT_THAT(server.refused("serve"), AllOf(HasSubstr("in use"), Not(HasSubstr("waiting"))));
  server.stop();
  const int file = open((server.folder / "pool.img").c_str(), O_RDONLY | O_CLOEXEC);
  ASSERT_EQ(flock(file, LOCK_EX), 0);
  server.launch();
  EXPECT_TRUE(server.wait_for_log("to be released"));
  close(file);
  EXPECT_TRUE(server.wait_for_log("serving pool"));
}

TEST_F(Serving, NoBlankOrForeignPoolStandsInForAMissingOne) {
  server.start(kOneLun);
  server.stop();
  fs::rename(server.folder / "pool.img", server.folder / "away.img");
  EXPECT_THAT(server.refused("serve"), AllOf(HasSubstr("gone missing"), HasSubstr("pool.img")));
  EXPECT_FALSE(server.folder.has("pool.img"));

  TestServer other;
  other.configure("");
  other.ok("pool format");
  fs::rename(other.folder / "pool.img", server.folder / "pool.img");
  EXPECT_THAT(server.refused("serve"), HasSubstr("pool.img belongs to pool"));
  fs::rename(server.folder / "away.img", server.folder / "pool.img");
  server.start();
}

TEST_F(Serving, ACrashWhileThePoolIsFirstMadeDoesNotWedgeTheNextStart) {
  server.configure(std::string(kOneLun) + "pool: {devices: [{path: a.img, size: 64MiB}, {path: b.img, size: 64MiB}]}");
  for (const char* sign : {"a.img.creating", "a.img", "b.img", "token.pool-id", "token"}) {
    SCOPED_TRACE(sign);
    for (const char* name : {"a.img", "b.img", "token.pool-id", "token"}) fs::remove(server.folder / name);
    server.launch();
    while (!server.folder.has(sign) && !server.folder.has("token") && server.process().running()) usleep(100);
    server.kill();
    server.start();
    EXPECT_EQ(LunClient(server).capacity(), 64 * kMiB);
    EXPECT_FALSE(server.folder.has("a.img.creating") || server.folder.has("b.img.creating"));
    expect_sound_pool();
  }
}

TEST_F(Serving, OnlyAFileThatWasLeftHalfMadeIsTakenForOne) {
  server.configure(kOneLun);
  server.folder.write("pool.img", noise(kMiB, 1));
  server.folder.write("pool.img.creating", noise(kMiB, 1));
  EXPECT_THAT(server.refused("serve"), HasSubstr("is not a pool"));
  fs::remove(server.folder / "pool.img");
  fs::create_hard_link(server.folder / "pool.img.creating", server.folder / "pool.img");
  server.start();
  EXPECT_EQ(server.number("pool status", "size"), 256 * kMiB);
}

TEST_F(Serving, ACopyOfAPoolNeverUsesTheOriginalsDevices) {
  const auto file = [](const std::string& devices) {
    return std::string(kOneLun) + "pool: {devices: [" + devices + "]}";
  };
  server.start(file("{path: old/a, size: 32M}"));
  server.ok("pool add old/b 32M");
  LunClient(server).write(0, noise(kMiB, 1));
  server.stop();
  tool({"cp", "-r", "old", "new"});
  server.configure(file("new/a"));
  EXPECT_THAT(server.refused("serve"), AllOf(HasSubstr("old/b"), HasSubstr("list all its devices")));
  fs::remove(server.folder / "token.pool-id");
  EXPECT_THAT(server.refused("serve"), HasSubstr("list all its devices"));
  server.start(file("new/a, new/b"));
  EXPECT_THAT(changes("config plan"), IsEmpty());
  server.kill();
  fs::remove_all(server.folder / "old");
  server.start(file("new/a"));
  EXPECT_THAT(LunClient(server).read(0, kMiB), SameBytes(noise(kMiB, 1)));
}

TEST_F(Serving, AReadOnlyPoolServesItsDataAndIsLeftUntouched) {
  const std::string pool = "pool: {devices: [{path: pool.img, size: 32MiB}]";
  server.start(kOneLun + pool + "}");
  LunClient(server).write(0, noise(kMiB, 1));
  server.kill();
  const std::string before = server.folder.read("pool.img");
  server.start(kOneLun + pool + ", read_only: true}");
  LunClient client(server);
  EXPECT_THAT(client.read(0, kMiB), SameBytes(noise(kMiB, 1)));
  EXPECT_EQ(client.send(Request::write(0, zeros(512))).outcome, "07/27/00");
  server.refused("snapshot create db@one");
  server.stop();
  EXPECT_TRUE(server.folder.read("pool.img") == before);
}

// Counts wake-ups, which unlike time do not depend on what else the machine is doing.
TEST_F(Serving, AnIdleServerHardlyWakes) {
  server.start(
      "volumes: {db: {size: 64MiB, warn_at: 50%, snapshots: {every: 1w}}}\ntargets: {$TARGET: {luns: {0: db}}}");
  const LunClient client(server);
  const auto wakeups = [&] {
    std::uint64_t total = 0;
    for (const auto& thread : fs::directory_iterator("/proc/" + std::to_string(server.process().id()) + "/task")) {
      std::ifstream status(thread.path() / "status");
      for (std::string word; status >> word;) {
        if (word.ends_with("voluntary_ctxt_switches:") && status >> word) total += std::stoull(word);
      }
    }
    return total;
  };
  EXPECT_TRUE(wait_until([&] {
    const std::uint64_t before = wakeups();
    sleep(1);
    return wakeups() - before <= 6;
  }));
}

}  // namespace
}  // namespace coppice::testing
