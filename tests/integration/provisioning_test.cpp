// The file as the description of what must exist.
#include <csignal>

#include "tests/integration/scenario.h"

namespace coppice::testing {
namespace {

class Provisioning : public Scenario {
 protected:
  static std::string lun(int number) { return std::string("lun ") + kTestTarget + "/" + std::to_string(number); }
  std::vector<std::string> reload(const std::string& yaml) {
    server.configure(yaml);
    return changes("config reload");
  }
};

TEST_F(Provisioning, OneFileImportsAnImageAndServesFiftyClonesThroughAReloadUnderLoad) {
  const std::string image = noise(kMiB, 1) + zeros(kMiB) + noise(kMiB + 512, 2);
  server.folder.write("debian.raw", image);
  const auto fleet = [](int first, int last, const std::string& seventh) {
    std::string volumes = "volumes:\n";
    std::string luns = "targets:\n  $TARGET:\n    luns:\n      0: db\n";
    for (int number = first; number <= last; ++number) {
      const std::string name = "vm" + std::to_string(number);
      volumes += "  " + name + ": {from: golden, size: " + (number == 7 ? seventh : "1GiB") + "}\n";
      luns += "      " + std::to_string(number) + ": " + name + "\n";
    }
    return volumes + "  golden: {image: debian.raw}\n  db: {size: 16MiB}\n" + luns;
  };
  server.start(fleet(1, 50, "1GiB"));
  EXPECT_EQ(server.number("volume show golden", "used"), 2 * kMiB + 4096);
  EXPECT_LT(server.number("pool status", "used") - server.number("pool status", "metadata"), 3 * kMiB);
  for (int number = 1; number <= 50; ++number) {
    LunClient vm(server, {.lun = number});
    ASSERT_EQ(vm.capacity(), kGiB);
    ASSERT_THAT(vm.read(0, image.size()), SameBytes(image));
    vm.write(0, noise(4096, 100U + static_cast<unsigned>(number)));
  }

  VerifiedLoad load(server, {}, 0, 1);
  load.start();
  load.wait_for_progress();
  LunClient seventh(server, {.lun = 7});
  std::filesystem::remove(server.folder / "debian.raw");
  server.configure(fleet(2, 51, "2GiB"));
  const std::vector<std::string> expected{"grow volume vm7", "clone volume vm51", "unmap " + lun(1), "map " + lun(51)};
  EXPECT_EQ(changes("config plan"), expected);
  EXPECT_THAT(seventh.attentions(), IsEmpty());
  EXPECT_EQ(changes("config reload"), expected);
  load.wait_for_progress();
  EXPECT_THAT(changes("config plan"), IsEmpty());

  EXPECT_THAT(seventh.attentions(), ::testing::UnorderedElementsAre("06/2A/09", "06/3F/0E"));
  EXPECT_EQ(seventh.capacity(), 2 * kGiB);
  EXPECT_EQ(seventh.read(0, 4096), noise(4096, 107));
  EXPECT_THAT(seventh.luns(), AllOf(Contains(51), Not(Contains(1))));
  EXPECT_THAT(LunClient(server, {.lun = 51}).read(0, image.size()), SameBytes(image));
  EXPECT_THAT(server.column("volume list"), Contains("vm1"));
  load.stop();
  restart();
  EXPECT_THAT(changes("config plan"), IsEmpty());
  load.start();
}

TEST_F(Provisioning, OnlyAnInitiatorThatLosesAccessLosesItsSession) {
  const auto file = [](const std::string& allow, const std::string& secret) {
    return "volumes: {db: {size: 8MiB}}\ntargets:\n  $TARGET: {allow: [" + allow + "], luns: {0: db}}\n" +
           (secret.empty()
                ? ""
                : "  IQN.2026-12.com.example:Locked: {chap: {user: u, secret: " + secret + "}, luns: {0: db}}");
  };
  const std::string both = "iqn.2026-12.com.example:host, iqn.2026-12.com.example:leaver";
  server.start(file(both, "first-secret"));
  LunClient stayer(server);
  LunClient leaver(server, {.name = "iqn.2026-12.com.example:leaver"});
  Login locked{.target = "iqn.2026-12.com.example:locked", .user = "u", .secret = "first-secret"};
  LunClient old_secret(server, locked);
  ASSERT_TRUE(leaver.connected() && old_secret.connected());

  reload(file("iqn.2026-12.com.example:HOST", "other-secret"));
  EXPECT_EQ(leaver.send(Request::test_unit_ready()).outcome, "lost");
  EXPECT_EQ(old_secret.send(Request::test_unit_ready()).outcome, "lost");
  locked.secret = "other-secret";
  LunClient new_secret(server, locked);
  new_secret.write(0, noise(512, 1));

  EXPECT_THAT(reload(file(both, "")), Contains("delete target " + locked.target));
  EXPECT_EQ(new_secret.send(Request::test_unit_ready()).outcome, "lost");
  EXPECT_EQ(stayer.send(Request::read(0, 512)).data, noise(512, 1));
}

TEST_F(Provisioning, AFileWithAnyErrorChangesNothing) {
  server.start(kOneLun);
  server.ok("volume create mine 1MiB");
  server.ok("lun map $TARGET 5 mine");
  tool({"qemu-img", "create", "-f", "qcow2", "disk.qcow2", "1M"});
  LunClient client(server);
  server.configure(R"(volumes:
  db: {size: 128MiB, sector_size: 4096}
  fine: {size: 1MiB}
  orphan: {from: nobody}
  absent: {image: absent.raw}
  packed: {image: disk.qcow2}
  itself: {image: pool.img}
  huge: {size: 1TiB, thick: true}
targets:
  $TARGET: {luns: {1: fine, 2: db@never, 5: db}}
pool: {devices: [{path: pool.img, size: 512MiB}, disk.qcow2], block_size: 8KiB})");
  const std::string complaint = server.refused("config reload", 2);
  for (const char* part : {":2: volumes.db.sector_size", ":4: volumes.orphan.from", ":5: volumes.absent.image",
                           "qemu-img convert -f qcow2 -O raw", ":7: volumes.itself.image", ":8: volumes.huge.thick",
                           "luns.2", "luns.5", ":11: pool.devices", ":11: pool.block_size"}) {
    EXPECT_THAT(complaint, HasSubstr(part));
  }
  server.process().signal(SIGHUP);
  EXPECT_TRUE(server.wait_for_log("SIGHUP: the reload failed"));

  server.folder.write("big.raw", "x");
  for (std::uint64_t piece = 0; piece < 10; ++piece)
    server.folder.patch("big.raw", piece * 4 * kMiB, noise(4 * kMiB, piece));
  server.configure(kOneLun);
  server.ok("volume create ballast " +
            std::to_string(round_down(server.number("pool status", "free") - 24 * kMiB, kMiB)) + " --thick");
  server.configure("volumes: {db: {size: 128MiB}, fine: {size: 1MiB}, big: {image: big.raw}}");
  EXPECT_THAT(server.refused("config reload"), HasSubstr("volumes.big"));

  server.ok("pool gc");
  server.folder.write("big.raw", noise(16 * kMiB, 1));
  server.configure("volumes: {db: {size: 128MiB}, big: {image: big.raw}, copy: {from: big, thick: true}}");
  EXPECT_THAT(server.refused("config reload", 2), HasSubstr("volumes.copy"));

  EXPECT_THAT(server.column("volume list"), ElementsAre("ballast", "db", "mine"));
  EXPECT_EQ(server.number("pool status", "size"), 256 * kMiB);
  EXPECT_THAT(client.attentions(), ::testing::IsSubsetOf({"06/38/07"}));
  EXPECT_EQ(client.capacity(), 64 * kMiB);
  server.ok("volume create fine 1MiB");
}

TEST_F(Provisioning, ASettingThatNeedsARestartSaysSoUntilThereIsOne) {
  server.start(kOneLun);
  EXPECT_THAT(reload(std::string(kOneLun) + "pool: {devices: [pool.img], cache: 8MiB, warn_at: 90%}"),
              ElementsAre("restart pool.cache", "update pool.warn_at"));
  EXPECT_THAT(changes("config plan"), ElementsAre("restart pool.cache"));
  restart();
  EXPECT_THAT(changes("config plan"), IsEmpty());
}

TEST_F(Provisioning, TheFileNeverDeletesShrinksOrRecreates) {
  server.start(kOneLun);
  LunClient(server).write(0, noise(4096, 1));
  server.ok("volume resize db 96MiB");
  server.folder.write("other.raw", noise(4096, 2));
  EXPECT_THAT(reload("volumes: {db: {size: 8MiB, image: other.raw}}\ntargets: {$TARGET: {luns: {0: db}}}"), IsEmpty());
  reload("");
  EXPECT_FALSE(LunClient(server).connected());
  reload(kOneLun);
  LunClient client(server);
  EXPECT_EQ(client.capacity(), 96 * kMiB);
  EXPECT_EQ(client.read(0, 4096), noise(4096, 1));
}

TEST_F(Provisioning, TheApiLeavesAloneWhatIsTheFilesUntilItsLinesGo) {
  server.start("");
  server.ok("volume create borrowed 1MiB");
  reload(
      "volumes: {db: {size: 8MiB, limits: {iops: 100}, labels: {owner: billing, tier: gold}}}\n"
      "targets: {$TARGET: {luns: {0: db, 1: borrowed}}}");
  for (const char* command :
       {"volume rename db other", "volume delete db", "volume limit db --iops 5", "volume label db owner=x",
        "volume rename borrowed other", "volume delete borrowed", "lun unmap $TARGET 0",
        "target update $TARGET --allow any", "target delete $TARGET --force"}) {
    EXPECT_THAT(server.refused(command), HasSubstr("configuration file")) << command;
  }
  server.ok("volume label db mine=yes");
  server.ok("lun map $TARGET 2 db --read-only");

  EXPECT_THAT(reload("volumes: {db: {size: 8MiB, labels: {owner: sales}}}\ntargets: {$TARGET: {}}"),
              ElementsAre("update volume db", "unmap " + lun(0), "unmap " + lun(1)));
  restart();
  EXPECT_EQ(server.json("volume show db").at("labels"), boost::json::value({{"mine", "yes"}, {"owner", "sales"}}));
  EXPECT_THAT(server.column("lun list", "volume"), ElementsAre("db"));
  server.ok("volume limit db --iops 5");

  reload("");
  server.ok("volume delete db");
  reload("targets: {$TARGET: {}}");
  EXPECT_THAT(server.column("lun list", "volume"), IsEmpty());
}

TEST_F(Provisioning, TheFileTakesOverATargetWithoutDisturbingItsSessions) {
  server.start("");
  server.ok("volume create db 64MiB");
  server.ok("target create $TARGET");
  server.ok("lun map $TARGET 0 db");
  LunClient client(server);
  EXPECT_THAT(reload(kOneLun), ElementsAre(std::string("update target ") + kTestTarget, "update " + lun(0)));
  EXPECT_EQ(client.send(Request::test_unit_ready()).outcome, "good");
  server.stop();
  server.start("");
  EXPECT_THAT(server.column("target list"), IsEmpty());
}

TEST_F(Provisioning, AGivenIdentityIsServedAndOutlastsItsLines) {
  const std::string naa = "\x60\x01\x40\x5a\xbc\xde\xf1\x23\x45\x67\x89\xab\xcd\xef\x11\x22";
  server.start(
      "volumes: {db: {size: 8MiB, naa: naa.6001405ABCDEF123456789ABCDEF1122, serial: 0012e5}}\n"
      "targets: {$TARGET: {luns: {0: db}}}");
  for (int round = 0; round < 2; ++round) {
    LunClient client(server);
    EXPECT_THAT(client.send(Request::vpd_page(0x83)).data, HasSubstr(naa));
    EXPECT_EQ(client.send(Request::vpd_page(0x80)).data.substr(4), "0012e5");
    server.stop();
    server.start(kOneLun);
  }
  server.configure("volumes: {twin: {size: 8MiB, serial: 0012e5}}");
  EXPECT_THAT(server.refused("config reload", 2), HasSubstr("volume db has that naa or serial"));
}

TEST_F(Provisioning, AnImportThatIsCutShortNeverAppears) {
  server.folder.write("big.raw", "");
  for (std::uint64_t piece = 0; piece < 24; ++piece)
    server.folder.patch("big.raw", piece * 8 * kMiB, noise(2 * kMiB, piece));
  server.configure("volumes: {golden: {image: big.raw}}\ntargets: {$TARGET: {luns: {0: golden}}}");
  for (const bool crash : {false, true}) {
    server.launch();
    ASSERT_TRUE(wait_until([&] { return logged("importing") + logged("serving pool") > 0; }));
    crash ? server.kill() : server.stop();
  }
  server.start();
  tool({"qemu-img", "compare", "-f", "raw", "-F", "raw", "big.raw", server.url()});
  server.ok("pool gc");
  EXPECT_EQ(server.number("pool status", "used") - server.number("pool status", "metadata"), 48 * kMiB);
}

// The other targets' changes come between that of its LUN and that of its access, and keep the gap open.
TEST_F(Provisioning, AHostThatIsShutOutNeverWritesToALunThatTheSameReloadMakesWritable) {
  const auto configure = [&](const std::string& allowed, const char* read_only) {
    const std::string access = ": {allow: [iqn.2026-12.com.example:" + allowed + "]";
    std::string yaml = "volumes: {db: {size: 1MiB}}\ntargets:\n  $TARGET" + access;
    yaml.append(", luns: {0: {volume: db, read_only: ").append(read_only).append("}}}\n");
    for (int other = 0; other < 2000; ++other) yaml += "  $TARGET" + std::to_string(other) + access + "}\n";
    server.configure(yaml);
  };
  configure("host", "true");
  server.start();
  LunClient leaving(server);
  ASSERT_TRUE(leaving.connected());
  configure("heir", "false");
  server.process().signal(SIGHUP);
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::minutes(2);
  while (leaving.connected() && std::chrono::steady_clock::now() < deadline) {
    ASSERT_FALSE(leaving.send(Request::write(0, noise(512, 1))).good());
  }
  ASSERT_TRUE(server.wait_for_log("SIGHUP: reloaded"));
  LunClient heir(server, {.name = "iqn.2026-12.com.example:heir"});
  EXPECT_EQ(heir.read(0, 512), zeros(512));
  heir.write(0, noise(512, 2));
}

TEST_F(Provisioning, ThePlanRefusesAThickCloneOrLabelsThatThePoolWouldRefuse) {
  server.start(kOneLun);
  LunClient(server).write(0, noise(32 * kMiB, 1));
  server.ok("clone db copy");
  const std::uint64_t ballast = round_down(server.number("pool status", "free") - 48 * kMiB, kMiB);
  server.ok("volume create ballast " + std::to_string(ballast) + " --thick");
  server.configure("volumes: {db: {size: 128MiB}, copy: {from: db, thick: true}}");
  EXPECT_THAT(server.refused("config reload", 2), HasSubstr("volumes.copy.thick"));

  std::string own, declared;  // Either would fit alone.
  for (int key = 0; key < 10; ++key) {
    own += " own" + std::to_string(key) + "=" + std::string(1000, 'v');
    declared += "declared" + std::to_string(key) + ": " + std::string(1000, 'v') + ", ";
  }
  server.ok("volume label copy" + own);
  server.configure("volumes: {db: {size: 128MiB}, copy: {from: db, labels: {" + declared + "}}}");
  EXPECT_THAT(server.refused("config reload", 2), HasSubstr("volumes.copy.labels"));
  EXPECT_EQ(server.number("volume show db", "size"), 64 * kMiB);
}

TEST_F(Provisioning, AMistypedPoolPathAddsNoDevice) {
  server.start("pool: {devices: [{path: a.img, size: 40MB}]}");
  server.configure("pool: {devices: [{path: typo.img, size: 40MB}]}");
  EXPECT_THAT(server.refused("config reload", 2), HasSubstr("lists none of the pool's devices"));
  EXPECT_FALSE(std::filesystem::exists(server.folder / "typo.img"));
}

TEST_F(Provisioning, ARetentionThatTheFileReplacedDoesNotComeBack) {
  server.start("volumes: {db: {size: 1MiB}}");
  server.ok("volume schedule db 1h --keep-hourly 2 --keep-weekly 3 --keep-monthly 4");
  EXPECT_THAT(server.ok("volume show db"), AllOf(HasSubstr("hourly 2"), HasSubstr("weekly 3"), HasSubstr("monthly 4")));
  reload("volumes: {db: {size: 1MiB, snapshots: {every: 1h, keep: {last: 100}}}}");
  reload("volumes: {db: {size: 1MiB}}");
  EXPECT_THAT(server.ok("volume show db"), ::testing::Not(HasSubstr("hourly")));
}

TEST_F(Provisioning, DevicesGrowAndJoinOnlineAndAreFoundInAnyOrder) {
  const auto file = [](const std::string& devices) {
    return std::string(kOneLun) + "pool: {devices: [" + devices + "]}";
  };
  server.start(file("{path: a.img, size: 40MB}"));
  VerifiedLoad load(server, {}, 0, 1);
  load.start();
  EXPECT_THAT(changes("config plan"), IsEmpty());
  EXPECT_THAT(reload(file("{path: a.img, size: 50MB}, {path: b.img, size: 33MB}")),
              ElementsAre("grow device " + (server.folder / "a.img"), "add device " + (server.folder / "b.img")));
  EXPECT_THAT(changes("config plan"), IsEmpty());
  server.ok("pool add c.img 32MiB");
  EXPECT_THAT(server.refused("pool grow 64MiB"), HasSubstr("say which"));
  server.ok("pool grow 48MiB --device c.img");
  EXPECT_THAT(server.refused("pool grow 16MiB --device c.img"), HasSubstr("cannot shrink"));
  EXPECT_THAT(server.refused("pool add b.img"), HasSubstr("already"));
  server.folder.write("data.img", noise(16 * kMiB, 1));
  EXPECT_THAT(server.refused("pool add data.img"), HasSubstr("--force"));
  EXPECT_THAT(server.folder.read("data.img"), SameBytes(noise(16 * kMiB, 1)));
  const std::uint64_t size = server.number("pool status", "size");
  EXPECT_GT(size, 120 * kMiB);
  LunClient(server).write(4 * kMiB, noise(56 * kMiB, 2));
  load.stop();
  server.kill();

  server.configure(file("{path: b.img, size: 33MB}, {path: a.img, size: 50MB}"));
  for (const char* name : {"a.img", "b.img", "c.img"}) {
    std::filesystem::rename(server.folder / name, server.folder / "away");
    EXPECT_THAT(server.refused("serve"), HasSubstr(name));
    EXPECT_FALSE(server.folder.has(name));
    std::filesystem::rename(server.folder / "away", server.folder / name);
  }
  server.start();
  EXPECT_EQ(server.number("pool status", "size"), size);
  EXPECT_THAT(LunClient(server).read(4 * kMiB, 56 * kMiB), SameBytes(noise(56 * kMiB, 2)));
  load.start();
}

}  // namespace
}  // namespace coppice::testing
