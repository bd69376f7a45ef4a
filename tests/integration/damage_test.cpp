// A damaged pool file, as initiators and the administrator meet it.
#include <boost/json/parse.hpp>
#include <boost/json/serialize.hpp>
#include <fstream>

#include "tests/integration/scenario.h"

namespace coppice::testing {
namespace {

constexpr std::uint64_t kPoolBlock = 4096;
constexpr const char* kMediumError = "03/11/00";

class DamagedPool : public Scenario {
 protected:
  static std::string settings(const std::string& more = "") {
    return "pool: {devices: [{path: pool.img, size: 32MiB}]" + more + "}\n" +
           "volumes: {db: {size: 2MiB}}\ntargets: {$TARGET: {luns: {0: db}}}\n";
  }

  // Fills `db` with 'a', but for an 'x' in its third block and a 'y' in the first of its second leaf. Takes `db@s`.
  void SetUp() override {
    server.start(settings());
    expected.replace(2 * kPoolBlock, kPoolBlock, kPoolBlock, 'x');
    expected.replace(kMiB, kPoolBlock, kPoolBlock, 'y');
    LunClient(server).write(0, expected);
    server.ok("snapshot create db@s");
    server.stop();
  }

  // The block of the pool's file that starts with these bytes.
  std::uint64_t block_with(const std::string& start) const {
    std::ifstream file(server.folder.path() + "/pool.img", std::ios::binary);
    std::string block(kPoolBlock, '\0');
    for (std::uint64_t number = 0; file.read(block.data(), kPoolBlock); ++number) {
      if (block.starts_with(start)) return number;
    }
    throw std::runtime_error("there is no such block");
  }
  std::uint64_t data_block(char fill) const { return block_with(std::string(kPoolBlock, fill)); }
  std::uint64_t node_with(std::uint64_t first_child) const {
    return block_with(std::string(to_text(bytes_of(first_child)).substr(0, 6)));
  }

  void spoil(std::uint64_t block) const {
    std::fstream file(server.folder.path() + "/pool.img", std::ios::binary | std::ios::in | std::ios::out);
    file.seekp(static_cast<std::streamoff>(block * kPoolBlock + 1000)).put('!');
  }

  // The damage that a command finds, as "NAME OFFSET+LENGTH". It must exit 1.
  std::vector<std::string> damage_by(const std::string& command) const {
    const Output output = server.cli(command + " --json");
    EXPECT_EQ(output.status, 1) << output;
    const boost::json::value report = boost::json::parse(output.out);
    std::vector<std::string> lines;
    for (const boost::json::value& disk : report.at("damaged").as_array()) {
      for (const boost::json::value& range : disk.at("ranges").as_array()) {
        lines.push_back(std::string(disk.at("name").as_string()) + " " + serialize(range.at("offset")) + "+" +
                        serialize(range.at("length")));
      }
    }
    return lines;
  }

  boost::json::value last_scrub() const { return server.json("pool status").at("scrub").at("last"); }

  std::string expected = std::string(2 * kMiB, 'a');
};

TEST_F(DamagedPool, ABadBlockIsAMediumErrorAloneAndAWholeWriteHealsIt) {
  spoil(data_block('x'));
  server.start();
  LunClient client(server);
  EXPECT_EQ(client.send(Request::read(2 * kPoolBlock + 512, 512)).outcome, kMediumError);
  EXPECT_EQ(client.send(Request::read(0, 64 * kKiB)).outcome, kMediumError);
  EXPECT_EQ(client.read(kPoolBlock, kPoolBlock), std::string(kPoolBlock, 'a'));
  EXPECT_THAT(client.read(3 * kPoolBlock, kMiB), SameBytes(expected.substr(3 * kPoolBlock, kMiB)));
  EXPECT_THAT(client.send(Request::write(2 * kPoolBlock, std::string(512, 'p'))).outcome, ::testing::StartsWith("03/"));
  EXPECT_TRUE(server.wait_for_log("db, offset 8192"));
  EXPECT_THAT(damage_by("pool scrub"), ElementsAre("db 8192+4096", "db@s 8192+4096"));

  client.write(2 * kPoolBlock, std::string(kPoolBlock, 'x'));
  EXPECT_THAT(client.read(0, expected.size()), SameBytes(expected));
  EXPECT_THAT(server.cli("pool scrub").out, ::testing::ContainsRegex("DAMAGED.*\ndb@s +8192 +4096\nChecked"));
  server.ok("snapshot delete db@s");
  EXPECT_THAT(server.ok("pool scrub"), HasSubstr("The pool is sound."));
  expect_sound_pool();
}

TEST_F(DamagedPool, AScheduledScrubFindsDamageAndThePoolRemembersIt) {
  spoil(data_block('x'));
  server.start();
  EXPECT_TRUE(last_scrub().is_null());
  server.configure(settings(", scrub: {every: 1s}"));
  server.ok("config reload");  // Nothing else wakes a scrubber that has no schedule.
  ASSERT_TRUE(server.wait_for_log("scrub: db@s has 4 KiB damaged, from offset 8192"));

  server.configure(settings());
  restart();
  EXPECT_EQ(last_scrub().at("damaged_disks"), 2);
  EXPECT_EQ(last_scrub().at("damaged_bytes"), 2 * kPoolBlock);
  EXPECT_THAT(server.ok("pool status"), HasSubstr("damaged, as the last scrub found"));
  EXPECT_EQ(logged("scrub:"), 0);
}

TEST_F(DamagedPool, OneScrubRunsAtATimeAndCanBeCancelled) {
  server.start();
  const std::string job(server.json("pool scrub --bandwidth 64KiB --detach").at("id").as_string());
  EXPECT_EQ(server.json("pool status").at("scrub").at("running"), true);
  EXPECT_THAT(server.refused("pool scrub"), HasSubstr("a scrub is running"));
  server.ok("job cancel " + job);
  server.refused("job wait " + job);
  EXPECT_TRUE(last_scrub().is_null());
  server.ok("pool scrub --bandwidth 64KiB --detach");
  server.stop();
}

TEST_F(DamagedPool, DataIsCopiedOutReadOnlyAndARepairNamesWhatIsLost) {
  spoil(node_with(data_block('y')));
  const std::string before = tool({"cksum", "pool.img"});
  EXPECT_THAT(damage_by("pool check"), ElementsAre("db 1048576+1048576", "db@s 1048576+1048576"));
  server.start(settings(", read_only: true"));
  tool({"qemu-img", "convert", "--salvage", "-O", "raw", server.url(), "saved.raw"});
  EXPECT_THAT(tool({"head", "-c", "1M", "saved.raw"}), SameBytes(expected.substr(0, kMiB)));
  server.stop();
  EXPECT_EQ(tool({"cksum", "pool.img"}), before);

  server.configure(settings());
  const Output repaired = server.cli("pool check --repair");
  EXPECT_EQ(repaired.status, 1);
  EXPECT_THAT(repaired.out, AllOf(HasSubstr("mended: gave up the tree node"), HasSubstr("freed 256 leaked blocks"),
                                  ::testing::ContainsRegex("db +1048576 +1048576"), Not(HasSubstr("problem"))));
  server.start();
  LunClient client(server);
  EXPECT_EQ(client.send(Request::read(kMiB, 512)).outcome, kMediumError);
  client.write(kMiB, expected.substr(kMiB));
  EXPECT_THAT(client.read(0, expected.size()), SameBytes(expected));
  server.ok("snapshot delete db@s");
  server.ok("pool gc");
  expect_sound_pool();
  server.ok("pool check --repair");
}

}  // namespace
}  // namespace coppice::testing
