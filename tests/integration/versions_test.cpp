// Snapshots, clones and space, as initiators see them.
#include "tests/integration/scenario.h"

namespace coppice::testing {
namespace {

class Versions : public Scenario {
 protected:
  // Maps `disk` as LUN 9 for as long as it takes to check it.
  void expect_holds(const std::string& disk, const VerifiedLoad& load, const VerifiedLoad::Bounds& bounds) {
    SCOPED_TRACE(disk);
    server.ok("lun map $TARGET 9 " + disk);
    LunClient copy(server, {.lun = 9});
    load.expect_copy(copy, bounds);
    server.ok("lun unmap $TARGET 9");
  }

  std::uint64_t data_in_pool() {
    server.ok("pool gc");
    const boost::json::value status = server.json("pool status");
    return status.at("used").to_number<std::uint64_t>() - status.at("metadata").to_number<std::uint64_t>();
  }
};

TEST_F(Versions, EveryOperationWorksUnderVerifiedLoadAndEveryBlockComesBack) {
  server.start("targets: {$TARGET: {}}");
  server.ok("volume create db 16MiB");
  server.ok("volume create logs 16MiB --thick");
  server.ok("lun map $TARGET 0 db");
  server.ok("lun map $TARGET 1 logs");
  VerifiedLoad db(server, {.lun = 0}, 0, 1);
  VerifiedLoad logs(server, {.lun = 1}, 0, 2);
  db.start();
  logs.start();
  const auto under_load = [&](const std::string& command) {
    db.wait_for_progress();
    return db.during([&] { server.ok(command); });
  };

  VerifiedLoad::Bounds first;
  const auto logs_first = logs.during([&] { first = under_load("snapshot create db@first logs@first"); });
  const auto second = under_load("snapshot create db@second");
  const auto live = under_load("clone db live");
  for (const char* command :
       {"clone db@first child --size 32MiB", "snapshot create child@one", "clone child@one grandchild",
        "snapshot delete db@first", "volume delete child --with-snapshots", "volume resize db 64MiB",
        "snapshot create db@third", "snapshot delete db@third --erase", "volume rename db main",
        "volume label main tier=gold", "diff main@second main", "history main 0:1MiB", "tree", "pool gc",
        "pool compact", "pool grow 320MiB", "pool add more.img 32MiB"}) {
    under_load(command);
  }
  const auto exported = under_load("volume export main main.raw");
  under_load("volume import imported main.raw");
  under_load("snapshot create live@kept");
  under_load("volume delete live --keep-snapshots");

  expect_holds("grandchild", db, first);
  expect_holds("logs@first", logs, logs_first);
  expect_holds("main@second", db, second);
  expect_holds("live@kept", db, live);
  expect_holds("imported", db, exported);
  db.stop();
  logs.stop();
  crash_and_restart();
  db.start();
  db.stop();

  server.ok("lun unmap $TARGET 0");
  server.ok("lun unmap $TARGET 1");
  for (const char* name : {"main", "logs", "live", "grandchild", "imported"}) {
    server.ok(std::string("volume delete --with-snapshots ") + name);
  }
  EXPECT_EQ(data_in_pool(), 0U);
  expect_sound_pool();
}

TEST_F(Versions, ARollbackGoesEitherWayAndTellsTheInitiator) {
  server.start(kOneLun);
  LunClient client(server);
  client.write(0, noise(kMiB, 1));
  server.ok("snapshot create db@small");
  server.ok("volume resize db 128MiB");
  client.write(0, noise(kMiB, 2));
  EXPECT_THAT(server.refused("rollback db@small"),
              AllOf(HasSubstr("iqn.2026-12.com.example:host"), HasSubstr("--force")));
  EXPECT_THAT(client.read(0, kMiB), SameBytes(noise(kMiB, 2)));

  server.ok("rollback db@small --force");
  EXPECT_THAT(client.attentions(), Contains("06/2A/09"));
  EXPECT_EQ(client.capacity(), 64 * kMiB);
  EXPECT_THAT(client.read(0, kMiB), SameBytes(noise(kMiB, 1)));

  const std::vector<std::string> snapshots = server.column("snapshot list db");
  ASSERT_THAT(snapshots, ElementsAre("db@small", ::testing::StartsWith("db@before-rollback-20")));
  server.ok("rollback --force --discard " + snapshots[1]);
  EXPECT_EQ(client.capacity(), 128 * kMiB);
  EXPECT_THAT(client.read(0, kMiB), SameBytes(noise(kMiB, 2)));
  EXPECT_EQ(server.column("snapshot list db"), snapshots);
}

TEST_F(Versions, EachSessionHearsOfAResizeOnce) {
  server.start(kOneLun);
  std::array<LunClient, 2> clients{LunClient(server), LunClient(server)};
  server.ok("volume resize db 128MiB");
  for (LunClient& client : clients) {
    EXPECT_THAT(client.attentions(), ElementsAre("06/2A/09"));
    EXPECT_EQ(client.capacity(), 128 * kMiB);
    client.write(128 * kMiB - 512, noise(512, 1));
  }
}

TEST_F(Versions, BadRequestsAreRefusedWithTheReasonAndChangeNothing) {
  server.start("targets: {$TARGET: {}}");
  for (const char* command : {"volume create db 8MiB", "volume create idle 8MiB", "snapshot create db@a idle@a",
                              "lun map $TARGET 0 db", "lun map $TARGET 1 idle@a"}) {
    server.ok(command);
  }
  const auto state = [&] {
    return server.ok("volume list --json") + server.ok("snapshot list --json") + server.ok("lun list");
  };
  const std::string before = state();
  for (const auto& [command, reason] : std::initializer_list<std::pair<const char*, const char*>>{
           {"volume delete nobody", "nobody"},
           {"snapshot create idle@b nobody@b", "nobody"},
           {"snapshot create idle@b db@a", "db@a"},
           {"clone db idle", "idle"},
           {"volume rename idle db", "db"},
           {"volume resize db 4MiB", "cannot shrink"},
           {"volume delete db --with-snapshots", "db is LUN 0"},
           {"volume delete idle", "--keep-snapshots"},
           {"volume delete idle --with-snapshots", "idle@a is LUN 1"},
           {"snapshot delete idle@a", "idle@a is LUN 1"},
           {"snapshot delete idle@a --erase", "idle@a is LUN 1"},
           {"rollback db@never", "never"},
           {"lun map $TARGET 0 idle", "is db already"},
           {"lun unmap $TARGET 7", "no LUN 7"}}) {
    const Output output = server.cli(command);
    EXPECT_NE(output.status, 0) << command;
    EXPECT_THAT(output.err, HasSubstr(reason)) << command;
  }
  EXPECT_EQ(state(), before);
}

TEST_F(Versions, AMaskHoldsInDescendantsCopiesAndExports) {
  server.start(kOneLun);
  const std::string data = noise(3 * kMiB, 1);
  LunClient(server).write(0, data);
  server.ok("clone db masked --mask 1MiB:512");
  server.ok("clone masked heir");
  server.ok("lun map $TARGET 1 heir");
  LunClient heir(server, {.lun = 1});
  EXPECT_THAT(heir.send(Request::read(kMiB - 512, 1024)).outcome, ::testing::StartsWith("07/"));
  EXPECT_THAT(heir.send(Request::write(kMiB, zeros(512))).outcome, ::testing::StartsWith("07/"));
  EXPECT_EQ(heir.read(kMiB + 512, 4096), data.substr(kMiB + 512, 4096));
  EXPECT_NE(run({{"qemu-img", "convert", "-f", "raw", server.url(1), server.folder / "copy.raw"}}).status, 0);
  server.ok("volume export heir heir.raw");
  EXPECT_THAT(server.folder.read("heir.raw").substr(0, data.size()),
              SameBytes(std::string(data).replace(kMiB, 512, zeros(512))));
  EXPECT_THAT(server.refused("volume import leak pool.img"), HasSubstr("Coppice pool"));
  EXPECT_THAT(server.refused("volume export heir pool.img --force"), HasSubstr("Coppice pool"));
}

TEST_F(Versions, QemuSeesHolesAsHolesOnAHugeVolume) {
  server.start("volumes: {db: {size: 1TiB}}\ntargets: {$TARGET: {luns: {0: db}}}");
  LunClient client(server);
  client.write(5 * kGiB, noise(2 * kMiB, 1));
  client.write(kTiB - 512, noise(512, 2));
  EXPECT_TRUE(client.send(Request::unmap(5 * kGiB, kMiB)).good());
  const std::string map = tool({"qemu-img", "map", "-f", "raw", "--output=json", "--max-length=512G", server.url()});
  EXPECT_THAT(map, ::testing::ContainsRegex("\"start\": 5369757696, \"length\": 1048576[^}]*\"data\": true"));
  EXPECT_EQ(map.find("\"data\": true"), map.rfind("\"data\": true")) << map;
  EXPECT_EQ(client.read(kTiB - 512, 512), noise(512, 2));
}

TEST_F(Versions, AFullPoolStaysUsableAndWarnsOncePerCrossing) {
  server.start(
      "volumes: {db: {size: 128MiB}, safe: {size: 4MiB, thick: true}}\ntargets: {$TARGET: {luns: {0: db, 1: safe}}}\n"
      "pool: {devices: [{path: pool.img, size: 64MiB}], warn_at: 90%}");
  const std::string chunk = noise(kMiB, 1);
  std::uint64_t end = 0;
  const auto fill = [&](LunClient& client) {
    Answer answer;
    while ((answer = client.insist(Request::write(end, chunk))).good()) end += kMiB;
    EXPECT_EQ(answer.outcome, "07/27/07");
  };
  LunClient bystander(server, {.lun = 1});
  LunClient client(server);
  fill(client);
  EXPECT_GT(end, 32 * kMiB);
  ASSERT_TRUE(server.wait_for_log("% full, with"));
  server.ok("pool status");  // Answered by the thread that warns, so only when it has told every LUN.
  EXPECT_THAT(bystander.attentions(), ElementsAre("06/38/07"));
  bystander.write(0, noise(4 * kMiB, 2));
  client.write(0, noise(8 * kMiB, 3));
  EXPECT_THAT(client.read(0, 8 * kMiB), SameBytes(noise(8 * kMiB, 3)));

  EXPECT_TRUE(client.insist(Request::unmap(end - 24 * kMiB, 24 * kMiB)).good());
  end -= 24 * kMiB;
  ASSERT_TRUE(server.wait_for_log("below its threshold again"));
  EXPECT_EQ(logged("% full, with"), 1U);
  fill(client);
  EXPECT_TRUE(wait_until([&] { return logged("% full, with") == 2; }));

  crash_and_restart();
  LunClient again(server);
  EXPECT_THAT(again.read(0, 8 * kMiB), SameBytes(noise(8 * kMiB, 3)));
  server.ok("pool grow 128MiB");
  again.write(end, noise(8 * kMiB, 4));
  expect_sound_pool();
}

TEST_F(Versions, AFullFileSystemUnderASparsePoolIsNoSpaceUntilItHasRoomAgain) {
  const Launch plain = server.how;
  server.how.arguments = {
      "unshare",
      "--map-root-user",
      "--mount",
      "/bin/bash",
      "-c",
      R"(mkdir small && mount -t tmpfs -o size=160m none small && fallocate -l 80M small/filler && exec "$0" "$@")",
      plain.arguments[0]};
  server.start(
      "volumes: {db: {size: 512MiB}}\ntargets: {$TARGET: {luns: {0: db}}}\n"
      "pool: {devices: [{path: small/pool.img, size: 1GiB}]}");
  server.how = plain;
  LunClient client(server);
  const std::string chunk = noise(kMiB, 1);
  std::uint64_t end = 0;
  Answer answer;
  while ((answer = client.insist(Request::write(end, chunk))).good()) end += kMiB;
  EXPECT_EQ(answer.outcome, "07/27/07");
  EXPECT_TRUE(client.insist(Request::flush()).good());
  EXPECT_THAT(client.read(end - kMiB, kMiB), SameBytes(chunk));
  client.write(0, noise(kMiB, 2));
  EXPECT_TRUE(client.insist(Request::unmap(kMiB, kMiB)).good());

  ASSERT_TRUE(std::filesystem::remove("/proc/" + std::to_string(server.process().id()) + "/cwd/small/filler"));
  for (const std::uint64_t goal = end + 8 * kMiB; end < goal; end += kMiB) {
    ASSERT_TRUE(wait_until([&] { return client.insist(Request::write(end, chunk)).good(); }));
  }
  EXPECT_THAT(client.read(0, kMiB), SameBytes(noise(kMiB, 2)));
}

TEST_F(Versions, SpaceComesBackRoundAfterRound) {
  server.start("targets: {$TARGET: {}}");
  server.ok("volume create db 64MiB");
  server.ok("lun map $TARGET 0 db");
  LunClient client(server);
  const std::string data = noise(16 * kMiB, 1);
  client.write(0, data);
  for (int round = 0; round < 10; ++round) {
    server.ok("snapshot create db@round");
    if (round % 2 == 0) server.ok("snapshot delete db@round");
    client.write(0, data);
    if (round % 2 != 0) server.ok("snapshot delete db@round");
    ASSERT_EQ(data_in_pool(), 16 * kMiB) << round;
  }
  restart();
  EXPECT_EQ(data_in_pool(), 16 * kMiB);
  server.ok("lun unmap $TARGET 0");
  server.ok("volume delete db");
  EXPECT_EQ(data_in_pool(), 0U);
}

TEST_F(Versions, AVolumeWarnsItsOwnInitiatorsAtItsThreshold) {
  server.start(
      "volumes: {db: {size: 8MiB, warn_at: 50%}, other: {size: 8MiB}}\ntargets: {$TARGET: {luns: {0: db, 1: other}}}");
  LunClient watcher(server);
  LunClient other(server, {.lun = 1});
  other.write(0, noise(8 * kMiB, 1));
  LunClient(server).write(0, noise(4 * kMiB, 1));
  ASSERT_TRUE(server.wait_for_log("volume db holds 4 MiB of its 8 MiB"));
  server.ok("pool status");
  EXPECT_THAT(watcher.attentions(), ElementsAre("06/38/07"));
  EXPECT_THAT(other.attentions(), IsEmpty());
}

TEST_F(Versions, AScheduleSparesNamedSnapshotsAndLuns) {
  server.start(kOneLun);
  server.ok("snapshot create db@named");
  server.ok("snapshot create db");
  server.ok("volume schedule db 1s");
  ASSERT_TRUE(server.wait_for_log("schedule: took"));
  const std::vector<std::string> spared = server.column("snapshot list db");
  server.ok("lun map $TARGET 1 " + spared.at(2));
  server.ok("volume schedule db 1s --keep-last 1");
  crash_and_restart();
  ASSERT_TRUE(server.wait_for_log("schedule: deleted"));
  server.ok("volume schedule db off");
  EXPECT_THAT(server.column("snapshot list db"),
              ElementsAre("db@named", spared[1], spared[2], ::testing::StartsWith("db@auto-20")));
}

// A loaded machine can only make these slower, so the bounds are one-sided.
TEST_F(Versions, LimitsDelayCommandsAcrossSessionsAndFailNone) {
  using Clock = std::chrono::steady_clock;
  server.start("volumes: {db: {size: 8MiB, limits: {iops: 100}}}\ntargets: {$TARGET: {luns: {0: db, 1: db}}}");
  const auto milliseconds_for = [&](std::size_t count, std::size_t size) {
    const Clock::time_point start = Clock::now();
    const auto work = [&](int lun) {
      for (const Answer& answer :
           LunClient(server, {.lun = lun}).send_all(std::vector(count / 2, Request::read(0, size)))) {
        EXPECT_EQ(answer.outcome, "good");
      }
    };
    std::jthread other(work, 1);
    work(0);
    other.join();
    return (Clock::now() - start) / std::chrono::milliseconds(1);
  };
  EXPECT_GE(milliseconds_for(60, 4096), 480);
  server.configure(
      "volumes: {db: {size: 8MiB, limits: {bandwidth: 4MiB/s}}}\ntargets: {$TARGET: {luns: {0: db, 1: db}}}");
  server.ok("config reload");
  EXPECT_GE(milliseconds_for(12, 256 * kKiB), 580);
}

}  // namespace
}  // namespace coppice::testing
