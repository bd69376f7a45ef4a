#include "config/settings.h"

#include <gmock/gmock.h>
#include <sys/stat.h>

#include <random>

#include "server/core/offline.h"
#include "tests/support/process.h"

namespace coppice::config {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::Not;

const std::string kPool = "pool: {devices: [pool.img]}\n";
const std::string kTarget = "iqn.2026-12.com.example:vms";

const std::string kEverything = R"(pool:
  devices:
    - {path: pool.img, size: 100GiB}
    - {path: /dev/nvme0n1}
  block_size: 8KiB
  journal: {size: 2%, mode: ordered}
  cache: 64MiB
  io: direct
  backend: threads
  warn_at: 75%
iscsi:
  portals: ["127.0.0.1:3260", "[::1]:3260"]
  advertise: ["192.0.2.7:3260", san.example.com]
  discovery_chap: {user: scout, secret_file: scout.secret}
  threads: 3
management:
  listen: 0.0.0.0:8443
  tls: {cert: tls/cert.pem, key: tls/key.pem}
volumes:
  vm1: {from: golden, size: 40GiB}  # Before its source.
  golden: {image: debian.raw}
  db:
    size: 50GB
    thick: true
    sector_size: 4096
    write_cache: false
    labels: {owner: Zoë 🌳}
    limits: {iops: 5000, bandwidth: 200MiB}
    snapshots: {every: 1h, keep: {last: 24, daily: 7, weekly: 4}}
targets:
  IQN.2026-12.com.example:VMs:
    allow: [iqn.1998-01.com.VMware:esx1, 192.0.2.0/24]
    chap: {user: Esx, secret: Twelve-to-16, mutual: {user: san, secret: another-secret}}
    luns:
      0: vm1
      1: {volume: db, read_only: true}
)";

std::string replaced(std::string text, const std::string& from, const std::string& to) {
  for (std::size_t at = text.find(from); at != std::string::npos; at = text.find(from, at + to.size())) {
    text.replace(at, from.size(), to);
  }
  return text;
}

std::string repeated(const std::string& text, std::size_t count) {
  std::string all;
  while (count-- > 0) all += text;
  return all;
}

class File : public ::testing::Test {
 protected:
  File() { folder.write("scout.secret", "\xef\xbb\xbfscout's secret \r\n"); }

  Result<Settings> load(const std::string& bytes) {
    folder.write("c.yaml", bytes);
    return server::load_configuration(folder / "c.yaml");
  }

  Settings good(const std::string& bytes) {
    const Result<Settings> settings = load(bytes);
    if (!settings) throw std::runtime_error(settings.error().message);
    return *settings;
  }

  std::string complaint(const std::string& bytes) {
    const Result<Settings> settings = load(bytes);
    if (settings) return "accepted";
    EXPECT_EQ(settings.error().code, ErrorCode::kInvalid);
    return replaced(settings.error().message, folder / "", "");
  }

  std::string encoded(const std::string& text, const std::string& encoding) {
    folder.write("plain", text);
    return testing::run({{"iconv", "-f", "UTF-8", "-t", encoding, folder / "plain"}}).out;
  }

  void expect_everything(const Settings& settings) {
    const PoolSettings& pool = settings.pool;
    ASSERT_EQ(pool.devices.size(), 2U);
    EXPECT_EQ(std::tie(pool.devices[0].path, pool.devices[0].size), std::tuple(folder / "pool.img", 100 * kGiB));
    EXPECT_EQ(std::tie(pool.devices[1].path, pool.devices[1].size), std::tuple("/dev/nvme0n1", std::nullopt));
    EXPECT_EQ(std::tie(pool.block_size, pool.journal_percent, pool.ordered_journal, pool.cache, pool.direct,
                       pool.backend, pool.warn_at),
              std::tuple(8192U, 2, true, 64 * kMiB, true, Backend::kThreads, 75));
    EXPECT_THAT(settings.iscsi.portals, ElementsAre(Endpoint{"127.0.0.1", 3260}, Endpoint{"::1", 3260}));
    EXPECT_THAT(settings.iscsi.advertise, ElementsAre("192.0.2.7:3260", "san.example.com"));
    EXPECT_THAT(settings.iscsi.discovery_chap, ElementsAre(Chap{"scout", "scout's secret "}));
    EXPECT_EQ(settings.iscsi.threads, 3U);
    EXPECT_EQ(settings.management.tls, (TlsSettings{folder / "tls/cert.pem", folder / "tls/key.pem"}));
    EXPECT_EQ(settings.management.token_file, folder / "token");

    ASSERT_EQ(settings.volumes.size(), 3U);
    EXPECT_EQ(settings.volumes[0].image, folder / "debian.raw");
    EXPECT_EQ(std::tie(settings.volumes[1].from, settings.volumes[1].size), std::tuple("golden", 40 * kGiB));
    const VolumeSettings& db = settings.volumes[2];
    EXPECT_EQ(std::tie(db.size, db.thick, db.sector_size), std::tuple(50'000'003'072U, true, 4096U));
    EXPECT_EQ(db.labels.at("owner"), "Zoë 🌳");
    const Schedule schedule{std::chrono::hours(1), {.last = 24, .daily = 7, .weekly = 4}};
    EXPECT_EQ(db.options, (VolumeOptions{WriteCache::kOff, Limits{5000, 200 * kMiB}, schedule}));

    ASSERT_EQ(settings.targets.size(), 1U);
    const TargetSettings& target = settings.targets[0];
    EXPECT_EQ(target.name, kTarget);
    EXPECT_THAT(target.allow, ElementsAre("iqn.1998-01.com.vmware:esx1", "192.0.2.0/24"));
    EXPECT_THAT(target.chap, ElementsAre(Chap{"Esx", "Twelve-to-16", "san", "another-secret"}));
    EXPECT_EQ(std::tie(target.luns.at(0).volume, target.luns.at(0).read_only), std::tuple("vm1", false));
    EXPECT_EQ(std::tie(target.luns.at(1).volume, target.luns.at(1).read_only), std::tuple("db", true));
  }

  const testing::TempFolder folder;
};

TEST_F(File, GivesTheSameSettingsHoweverItWasSaved) {
  const std::string mark = "\xef\xbb\xbf";
  std::vector<std::string> forms{kEverything,
                                 mark + kEverything,
                                 replaced(kEverything, "\n", "\r"),
                                 replaced(kEverything, "\n", "\r\r\n"),
                                 replaced(kEverything, "\n", " \t\n\t\n"),
                                 replaced(kEverything, ": ", ":\t"),
                                 "%YAML 1.2\n---\n# Caf\xe9, in Latin-1.\n" + kEverything + "...\n---\n",
                                 kEverything.substr(0, kEverything.size() - 1),
                                 kEverything + "\x1a"};
  for (const char* encoding : {"UTF-16LE", "UTF-16BE", "UTF-32LE", "UTF-32BE"}) {
    forms.push_back(encoded(kEverything, encoding));
    forms.push_back(encoded(mark + replaced(kEverything, "\n", "\r\n"), encoding));
  }
  for (std::size_t index = 0; index < forms.size(); ++index) {
    SCOPED_TRACE(index);
    expect_everything(good(forms[index]));
  }
}

TEST_F(File, AnchorsAndMergeKeysFollowYamlsPrecedence) {
  const Settings settings = good(kPool + R"(x-small: &small {size: 1G, thick: true}
x-large: &large {<<: *small, size: 9G, sector_size: 4096}
volumes:
  a: *small
  b: {size: 2G, <<: *large}
  c: {<<: [*small, *large], thick: no}
)");
  const auto shape = [&](std::size_t index) {
    const VolumeSettings& volume = settings.volumes.at(index);
    return std::tuple(volume.size / kGiB, *volume.thick, volume.sector_size.value_or(0));
  };
  EXPECT_EQ(shape(0), std::tuple(1U, true, 0U));
  EXPECT_EQ(shape(1), std::tuple(2U, true, 4096U));
  EXPECT_EQ(shape(2), std::tuple(1U, false, 4096U));
}

TEST_F(File, TextStaysExactlyAsTyped) {
  const std::string form = kPool + "volumes:\n  W:\n    size: 1G\n    serial: W # Comment\n    labels: {W: W}\n" +
                           "targets:\n  " + kTarget + ": {chap: {user: W, secret: W}, luns: {0: W}}";
  for (const std::string word :
       {"007", "1.10", "1e3", "0x1F", "no", "On", "null", "NULL", "2026-12-21", "12:30:45", "nullable"}) {
    const Settings settings = good(replaced(form, "W", word));
    const VolumeSettings& volume = settings.volumes.at(0);
    EXPECT_EQ(std::tie(volume.name, volume.options.serial, volume.labels.at(word)), std::tie(word, word, word));
    EXPECT_THAT(settings.targets.at(0).chap, ElementsAre(Chap{word, word}));
    EXPECT_EQ(settings.targets.at(0).luns.at(0).volume, word);
  }
}

TEST_F(File, EmptySectionsAreNoFault) {
  EXPECT_TRUE(good(kPool + "iscsi:\nmanagement: ~\nvolumes: null\ntargets:\n  " + kTarget + ":\n").volumes.empty());
}

TEST_F(File, EveryFaultIsReportedInOneRunWithItsLineKeyAndFix) {
  const std::string text = R"(pool:
  devices: [{path: pool.img, size: 100}]
  blocksize: 4K
	cache: 1,5G
volumes:
  db: {size: 1G, thick: maybe}
  db: {size: 2G}
)";
  const std::string expected =
      R"(c.yaml:2: pool.devices[0].size: 100 would mean 100 bytes; add a unit, as in 100MiB or 100GiB
c.yaml:3: pool.blocksize: unknown key; did you mean block_size? The keys here are devices, block_size, journal, cache, io, backend, read_only, warn_at, failover, scrub
c.yaml:4: indented with a tab, which YAML forbids; use spaces
c.yaml:4: pool.cache: "1,5G" is ambiguous: leave out commas between thousands, and write a fraction as in 1.5GiB
c.yaml:6: volumes.db.thick: "maybe" is neither true nor false
c.yaml:7: volumes.db: repeats the key on line 6; keep one of them)";
  EXPECT_EQ(complaint(text), expected);
  EXPECT_EQ(complaint(encoded(replaced(text, "\n", "\r\n"), "UTF-16")), expected);
}

TEST_F(File, EachFaultNamesItsCause) {
  const auto target = [](const std::string& body) { return "targets: {" + kTarget + ": {" + body + "}}"; };
  const auto volume = [](const std::string& body) { return "volumes: {db: {size: 1G, " + body + "}}"; };
  for (const auto& [line, cause] : std::initializer_list<std::pair<std::string, const char*>>{
           {"Volumes: {}", "did you mean volumes?"},
           {"management: {listen: 0.0.0.0}", "add tls"},
           {"management: {token_file: ~/token}", "~ is not expanded"},
           {"management: {read_only_token_file: token}", "a file of its own"},
           {"management: {token_file: \"C:\\data\"}", "use single quotes"},
           {"management: {token_file: \"token}", "never closed"},
           {"management: {token_file: token", "do not match"},
           {"iscsi: {portals: [[::1]:3260]}", "quote"},
           {"iscsi: {portals: [localhost, 127.0.0.1:3260]}", "listed twice"},
           {"iscsi: {advertise: 0.0.0.0}", "can connect to"},
           {"iscsi: {discovery_chap: {user: a, secret_file: absent}}", "absent: No such file"},
           {"\u00a0 x: 1", "no-break space"},
           {"iscsi:\u00a0{}", "no-break space follows the colon"},
           {volume("serial: a\u00a0"), "ends with a no-break space"},
           {"```", "Markdown fence"},
           {"volumes: {db: 1G}", "{size: 10GiB}"},
           {"volumes: {db: {}}", "needs a size"},
           {"volumes: {db: {size:1G}}", "a space after each colon"},
           {"volumes: {a/b: {size: 1G}}", "volumes.a/b"},
           {"volumes: {a: {from: b}, b: {from: a@x}}", "cloned from itself"},
           {"volumes: {a: {size: 1G, serial: x}, b: {size: 1G, serial: x}}", "one disk"},
           {"volumes: {db: *nothing}", "no such anchor"},
           {"volumes: &self {db: *self}", "part of"},
           {"volumes: {<<: text}", "only maps"},
           {volume("from: a, image: b"), "keep one"},
           {volume("labels: {a: }"), "has no value"},
           {volume("labels: {a: caf\xe9}"), "save the file as UTF-8"},
           {volume("labels: {a: \u201cb\u201d}"), "curly quote"},
           {volume("limits: {iops: 010}"), "octal"},
           {volume("limits: {bandwidth: 200}"), "stall"},
           {volume("snapshots: {every: 1M}"), "minutes or months"},
           {volume("snapshots: {every: 1h, keep: 0}"), "keeps nothing"},
           {volume("naa: 1234"), "not an NAA"},
           {"targets: {vms: {}}", "not an iSCSI name"},
           {"targets: {" + kTarget + ": {}, IQN.2026-12.com.example:VMS: {}}", "letter case"},
           {target("allow: []"), "nobody or anybody"},
           {target("allow: [192.0.2.0/33]"), "allow[0]"},
           {target("luns: [db]"), "number each LUN"},
           {target("luns: {1: a, 01: b}"), "repeats the LUN"},
           {target("luns: {16384: db}"), "0 to 16383"},
           {target("chap: "), "is empty"},
           {target("chap: {user: a, secret: hunter2, mutual: {user: b, secret: hunter2}}"), "use two secrets"},
           {target("chap: {user: a, secret: !hunter2 x}"), "in quotes"},
           {target("chap: {user: a, secret: *hunter2}"), "use quotes"},
           {target("chap: {user: a, secret: x,hunter2}"), "quote values with commas"},
           {target("chap: {user: a, secret: x,hunter2,hunter2}"), "repeats the key"},
           {target(R"(chap: {user: a, secret: "x\Udeadbeef"})"), "use single quotes"},
           {"%volumes: {}", "starts with %"},
           {"--- {volumes: {}}", "second document"},
           {"x-a: \x04", "control character"}}) {
    const std::string message = complaint(kPool + line + "\n");
    EXPECT_THAT(message, ::testing::AllOf(HasSubstr("c.yaml:2: "), HasSubstr(cause), Not(HasSubstr("hunter2"))))
        << line;
  }
  EXPECT_THAT(complaint(""), HasSubstr("c.yaml:1: pool: is missing"));
  EXPECT_THAT(complaint("pool: {devices: [{rbd: rbd/disk}]}"), HasSubstr("needs both rbd and ceph_conf"));
  EXPECT_THAT(complaint("pool: {devices: [a.img, {rbd: rbd/a, ceph_conf: c}]}"), HasSubstr("no other device"));
  EXPECT_THAT(complaint("pool: {devices: [a.img], failover: {lease: 2s}}"), HasSubstr("to be on Ceph"));
}

TEST_F(File, PastALimitComesAClearRefusal) {
  EXPECT_THAT(complaint(kPool + repeated("#\n", kMiB / 2)), HasSubstr("limit of 1 MiB"));
  EXPECT_THAT(server::load_configuration("/dev/zero").error().message, HasSubstr("limit of 1 MiB"));
  EXPECT_EQ(complaint(kPool + "x-a: " + repeated("[", 31) + repeated("]", 31)), "accepted");
  for (const std::string& deep :
       {repeated("[", 32) + repeated("]", 32), repeated("[", 900'000), "\n" + repeated("- ", 5000)}) {
    EXPECT_THAT(complaint("x-a: " + deep), HasSubstr("more than 32 deep"));
  }
  std::string laughs = kPool + "x-0: &0 {a: lol}\n";
  for (int level = 1; level < 40; ++level) {
    laughs += replaced(replaced("x-N: &N {a: *P, b: *P, <<: *P}\n", "N", std::to_string(level)), "P",
                       std::to_string(level - 1));
  }
  EXPECT_THAT(complaint(laughs), HasSubstr("aliases expand"));
  EXPECT_THAT(complaint(","), HasSubstr("not YAML"));
  EXPECT_THAT(complaint(kPool + "iscsi: {advertise: [" + repeated("_,", 500) + "]}"), HasSubstr("and 400 more"));
  ASSERT_EQ(mkfifo((folder / "pipe").c_str(), 0600), 0);
  EXPECT_FALSE(read_secret_file(folder / "pipe"));
}

TEST_F(File, AClientFindsTheServerDespiteFaultsElsewhere) {
  folder.write("c.yaml", "volumes: {db: {size: huge}}\nmanagement: {listen: 127.0.0.1:9000}\n");
  const Result<ManagementSettings> management = load_management(folder / "c.yaml");
  ASSERT_TRUE(management);
  EXPECT_EQ(management->listen.port, 9000);
}

TEST_F(File, RandomDamageIsAcceptedOrRefusedWithALine) {
  const std::string signs = std::string("{}[]:,-&*!|>'\"#%?~\\\t\n \xff<") + '\0';
  for (unsigned seed = 0; seed < 300; ++seed) {
    std::mt19937 random(seed);
    std::string text = kEverything;
    for (unsigned edit = 0; edit <= seed % 4; ++edit) {
      text.replace(random() % text.size(), random() % 3, random() % 3, signs[random() % signs.size()]);
    }
    EXPECT_THAT(complaint(text), ::testing::ContainsRegex("^(accepted|c.yaml:[0-9]+: )")) << "seed " << seed;
  }
}

TEST_F(File, CephFailoverAndScrubbingAreRead) {
  const PoolSettings pool =
      good(
          "pool:\n  devices: {rbd: fast/disk, ceph_conf: /c.conf, ceph_user: client.san, size: 1G}\n"
          "  failover: {lease: 3s, port_group: 2}\n  scrub: {every: Never, bandwidth: 1M/s}\n")
          .pool;
  EXPECT_EQ(pool.devices.at(0).rbd, (RbdSettings{"fast", "disk", "/c.conf", "san"}));
  EXPECT_EQ(pool.failover->lease, std::chrono::seconds(3));
  EXPECT_EQ(pool.failover->port_group, 2);
  EXPECT_EQ(pool.scrub, (ScrubSettings{{}, kMiB}));
  EXPECT_THAT(complaint("pool: {devices: {rbd: disk, ceph_conf: c}}"), HasSubstr("a Ceph pool and an image"));
}

TEST_F(File, ALinkIsReadAndNeverLeaksItsToken) {
  const auto link = [](const std::string& to, const std::string& more = "") {
    return kPool + "replication:\n  a: {to: '" + to + "', token_file: scout.secret, volumes: db, every: 15m" + more +
           "}\n";
  };
  const LinkSettings expected{
      "a", "https://backup:8260", "scout's secret ", "", {"db"}, "x-", std::chrono::minutes(15), kMiB, {.last = 3}};
  EXPECT_THAT(good(link("HTTPS://backup:8260/", ", prefix: x-, bandwidth: 1M, keep: 3")).replication,
              ElementsAre(expected));
  EXPECT_EQ(complaint(link("http://[::1]:8260")), "accepted");
  EXPECT_THAT(complaint(link("http://192.0.2.7:8260")), HasSubstr("in the clear"));
  for (const char* to : {"backup:8260", "https://", "https://backup/v1", "ftp://backup", "https://me:hunter2@backup"}) {
    EXPECT_THAT(complaint(link(to)), ::testing::AllOf(HasSubstr("as in https://"), Not(HasSubstr("hunter2")))) << to;
  }
  EXPECT_THAT(complaint(link("https://b", ", ca_file: scout.secret")), HasSubstr("no certificate"));
  EXPECT_THAT(complaint(link("https://b", ", prefix: a/")), HasSubstr("a bad name"));
  EXPECT_THAT(
      complaint(link("https://b") + "  b: {to: 'https://b', token_file: scout.secret, volumes: db, every: 1h}\n"),
      HasSubstr("another link fills db"));
}

}  // namespace
}  // namespace coppice::config
