// The SCSI disk as libiscsi sees it through the real server and a real pool.
#include <gmock/gmock.h>

#include <filesystem>

#include "base/bytes.h"
#include "tests/scsi/cdb.h"
#include "tests/support/initiator.h"

namespace coppice::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

constexpr const char* kOneLun = "volumes: {db: {size: 64MiB}}\ntargets: {$TARGET: {luns: {0: db}}}\n";
constexpr const char* kRefusedByReservation = "status 18";

// Sends it again after a unit attention.
Answer call(LunClient& client, const Call& what) {
  return client.insist({{what.cdb.begin(), what.cdb.end()}, what.out, what.in});
}
std::string outcome(LunClient& client, const Call& what) { return call(client, what).outcome; }
std::string naa_of(LunClient& client) { return client.send(Request::vpd_page(0x83)).data.substr(8, 16); }

std::string token_for(LunClient& client, const std::vector<Span>& spans) {
  EXPECT_EQ(outcome(client, populate_token(spans)), "good");
  return token_in(call(client, token_information(1)).data);
}

// In MiB, from log page 0C.
std::uint64_t space_available(LunClient& client) {
  return number_at(call(client, ask("4d 00 4c 00 00 0000 1000 00")).data, 8, 4);
}
std::uint64_t space_used(LunClient& client) {
  return number_at(call(client, ask("4d 00 4c 00 00 0000 1000 00")).data, 20, 4);
}

// Writes a MiB after another from `offset` until there is no space, and returns where that was.
std::uint64_t fill(LunClient& client, std::uint64_t offset) {
  const std::string data = noise(kMiB, 1);
  Answer answer;
  while ((answer = client.insist(Request::write(offset, data))).good()) offset += kMiB;
  EXPECT_EQ(answer.outcome, "07/27/07");
  return offset;
}

class Wire : public ::testing::Test {
 protected:
  LunClient host(const std::string& name, int lun = 0) const {
    return LunClient(server_, {.lun = lun, .name = "iqn.2026-12.com.example:" + name});
  }

  std::uint64_t data_in_pool() const {
    server_.ok("pool gc");
    const boost::json::value status = server_.json("pool status");
    return status.at("used").to_number<std::uint64_t>() - status.at("metadata").to_number<std::uint64_t>();
  }

  // With the first `end` bytes written by fill() and no space left.
  static void expect_only_new_space_to_be_refused(LunClient& client, std::uint64_t end) {
    EXPECT_TRUE(client.read(end - kMiB, kMiB) == noise(kMiB, 1));
    EXPECT_EQ(outcome(client, block_16("93 00", {end / 512, 16384}, sectors_of('x'))), "07/27/07");
    client.write(0, noise(4 * kMiB, 2));
    EXPECT_TRUE(client.insist(Request::flush()).good());
    EXPECT_TRUE(client.read(0, 4 * kMiB) == noise(4 * kMiB, 2));
    EXPECT_TRUE(client.insist(Request::unmap(4 * kMiB, 12 * kMiB)).good());
    EXPECT_TRUE(client.read(4 * kMiB, kMiB) == zeros(kMiB));
  }

  TestServer server_;
};

TEST_F(Wire, AnAllRegistrantsReservationKeepsAHostOutUntilItRegisters) {
  server_.start(kOneLun);
  LunClient a = host("a");
  LunClient b = host("b");
  a.write(0, sectors_of('a', 8));
  EXPECT_EQ(outcome(a, register_key(0xA)), "good");
  EXPECT_EQ(outcome(a, reserve_out(kReserve, 8, 0xA)), "good");
  const std::vector<Call> attempts{read_16(0), write_16(0, sectors_of('b')), unmap({{0, 8}})};
  for (const Call& attempt : attempts) EXPECT_EQ(outcome(b, attempt), kRefusedByReservation);
  EXPECT_EQ(a.read(0, 4096), sectors_of('a', 8));

  EXPECT_EQ(outcome(b, register_key(0xB)), "good");
  for (const Call& attempt : attempts) EXPECT_EQ(outcome(b, attempt), "good");
}

TEST_F(Wire, LbaStatusCountsWholeSectorsWhereBlocksAreSmaller) {
  // Zeros are not imported, so of the second sector only the second block has data.
  server_.folder.write("db.raw", zeros(5 * kKiB) + noise(kKiB, 1) + zeros(58 * kKiB));
  server_.start(
      "pool: {devices: [{path: pool.img, size: 64MiB}], block_size: 1KiB}\n"
      "volumes: {db: {image: db.raw, sector_size: 4096}}\ntargets: {$TARGET: {luns: {0: db}}}");
  ASSERT_EQ(server_.number("volume show db", "used"), kKiB);
  LunClient a = host("a");
  EXPECT_EQ(call(a, ask("9e 12 0000000000000000 00001000 00 00")).data.substr(8),
            hex("0000000000000000 00000001 01 000000  0000000000000001 00000001 00 000000"
                "0000000000000002 0000000e 01 000000"));
}

TEST_F(Wire, FullStatusShowsTheKeyAsRegistered) {
  server_.start(kOneLun);
  LunClient a = host("a");
  EXPECT_EQ(outcome(a, register_key(0x0102030405060708)), "good");
  const std::string status = call(a, read_full_status()).data;
  EXPECT_EQ(status.substr(8, 8), hex("01 02 03 04 05 06 07 08"));
  EXPECT_THAT(status, HasSubstr("iqn.2026-12.com.example:a,i,0x"));
  EXPECT_THAT(server_.ok("reservation show db"), HasSubstr("102030405060708"));
}

TEST_F(Wire, AFencedHostStaysFencedThroughACrash) {
  server_.start(kOneLun);
  LunClient a = host("a");
  LunClient b = host("b");
  EXPECT_EQ(outcome(a, register_key(0xA)), "good");
  EXPECT_EQ(outcome(b, register_key(0xB)), "good");
  EXPECT_EQ(outcome(a, reserve_out(kReserve, 5, 0xA)), "good");
  server_.ok("snapshot create db@before");
  EXPECT_EQ(outcome(b, reserve_out(kPreemptAndAbort, 5, 0xB, 0xA)), "good");
  server_.kill();
  server_.start();
  server_.ok("rollback db@before");

  LunClient again = host("a");
  EXPECT_EQ(outcome(again, write_16(0, sectors_of('a'))), kRefusedByReservation);
  EXPECT_EQ(call(again, read_keys()).data, hex("00000003 00000008 000000000000000b"));
  server_.ok("reservation clear db");
  EXPECT_EQ(outcome(again, write_16(0, sectors_of('a'))), "good");
}

TEST_F(Wire, ASnapshotCanBeReservedToo) {
  server_.start(kOneLun);
  server_.ok("snapshot create db@frozen");
  server_.ok("lun map $TARGET 1 db@frozen");
  LunClient a = host("a", 1);
  EXPECT_EQ(outcome(a, register_key(0xA)), "good");
  EXPECT_EQ(outcome(a, reserve_out(kReserve, 3, 0xA)), "good");
  LunClient of_snapshot = host("b", 1);
  LunClient of_volume = host("b", 0);
  EXPECT_EQ(outcome(of_snapshot, read_16(0)), kRefusedByReservation);
  EXPECT_EQ(outcome(of_volume, read_16(0)), "good");
}

TEST_F(Wire, EachSessionHearsOnceThatTheLunGrewAndCanWriteItsLastSector) {
  server_.start(kOneLun);
  std::array<LunClient, 2> clients{host("a"), host("b")};
  const Request last = Request::write(128 * kMiB - 512, sectors_of('z'));
  EXPECT_EQ(clients[0].send(last).outcome, "05/21/00");
  server_.ok("volume resize db 128MiB");
  for (LunClient& client : clients) {
    EXPECT_EQ(client.send(last).outcome, "06/2A/09");
    EXPECT_EQ(client.send(last).outcome, "good");
    EXPECT_EQ(client.capacity(), 128 * kMiB);
  }
}

TEST_F(Wire, AFullPoolWarnsAndThenRefusesOnlyWritesThatNeedSpace) {
  server_.start(
      "volumes: {db: {size: 128MiB}}\ntargets: {$TARGET: {luns: {0: db}}}\n"
      "pool: {devices: [{path: pool.img, size: 64MiB}], warn_at: 60%}");
  LunClient client = host("a");
  LunClient watcher = host("b");
  EXPECT_GT(space_available(client), 32);
  const std::uint64_t end = fill(client, 0);

  std::vector<std::string> heard;
  EXPECT_TRUE(wait_until([&] { return !(heard = watcher.attentions()).empty(); }));
  EXPECT_THAT(heard, ElementsAre("06/38/07"));
  EXPECT_EQ(space_used(watcher), end / kMiB);
  EXPECT_LE(space_available(watcher), 1);
  EXPECT_THAT(watcher.attentions(), IsEmpty());
  EXPECT_EQ(outcome(client, register_key(0xA)), "good");  // Fencing must work in a full pool.

  expect_only_new_space_to_be_refused(client, end);
  client.write(end, noise(8 * kMiB, 3));
  server_.stop();
  server_.ok("pool check");
}

TEST_F(Wire, AFullFileSystemUnderThePoolRefusesOnlyWritesThatNeedSpace) {
  const Launch plain = server_.how;
  std::filesystem::create_directory(server_.folder / "small");
  const std::vector<std::string> in_small_file_system{
      "unshare", "--map-root-user",
      "--mount", "sh",
      "-c",      "mount -t tmpfs -o size=160m none small && fallocate -l 64M small/ballast && exec \"$@\"",
      "sh"};
  server_.how.arguments.insert(server_.how.arguments.begin(), in_small_file_system.begin(), in_small_file_system.end());
  server_.start(
      "volumes: {db: {size: 256MiB}}\ntargets: {$TARGET: {luns: {0: db}}}\n"
      "pool: {devices: [{path: small/pool.img, size: 512MiB}]}");
  server_.how = plain;
  LunClient client = host("a");
  const std::uint64_t end = fill(client, 0);
  ASSERT_GE(end, 16 * kMiB);
  EXPECT_LT(end, 96 * kMiB);
  expect_only_new_space_to_be_refused(client, end);

  const std::uint64_t full_again = fill(client, end);
  ASSERT_TRUE(std::filesystem::remove("/proc/" + std::to_string(server_.process().id()) + "/cwd/small/ballast"));
  client.write(full_again, noise(24 * kMiB, 3));
  EXPECT_TRUE(client.insist(Request::flush()).good());
  EXPECT_TRUE(client.read(full_again, 24 * kMiB) == noise(24 * kMiB, 3));
}

TEST_F(Wire, SpaceComesBackAfterEachRoundARestartAndTheDeletion) {
  server_.start("targets: {$TARGET: {}}");
  const std::uint64_t empty = data_in_pool();
  server_.ok("volume create db 64MiB");
  server_.ok("lun map $TARGET 0 db");
  LunClient client = host("a");
  const std::array<std::string, 2> data{noise(16 * kMiB, 1), noise(16 * kMiB, 2)};
  for (int round = 0; round < 10; ++round) {
    client.write(0, data[0]);
    server_.ok("snapshot create db@round");
    server_.ok("snapshot delete db@round");
    client.write(0, data[1]);
    ASSERT_EQ(data_in_pool(), empty + 16 * kMiB) << round;
  }
  server_.stop();
  server_.start();
  EXPECT_EQ(data_in_pool(), empty + 16 * kMiB);
  server_.ok("lun unmap $TARGET 0");
  server_.ok("volume delete db");
  EXPECT_EQ(data_in_pool(), empty);
}

TEST_F(Wire, CopiesKeepHolesAndNeverCrossAMask) {
  server_.start("volumes: {db: {size: 8MiB}, out: {size: 8MiB}}\ntargets: {$TARGET: {luns: {0: db, 2: out}}}");
  host("a").write(0, noise(2 * kMiB, 1));
  server_.ok("clone db masked --mask 1MiB:512 --mask 6MiB:4KiB");
  server_.ok("lun map $TARGET 1 masked");
  LunClient masked = host("a", 1);
  LunClient out = host("a", 2);
  const std::string from = naa_of(masked);
  const std::string to = naa_of(out);
  out.write(0, sectors_of('o', 8192));

  for (const Span hidden : {Span{2040, 16}, {12280, 16}}) {
    EXPECT_EQ(outcome(out, extended_copy(from, to, {{hidden, 0}})), "07/20/02");
    EXPECT_EQ(outcome(out, write_using_token(token_for(masked, {hidden}), {{0, 16}})), "07/20/02");
    EXPECT_EQ(outcome(out, extended_copy(to, from, {{{0, 16}, hidden.lba}})), "07/20/02");
    EXPECT_EQ(outcome(masked, write_using_token(zero_token(), {hidden})), "07/20/02");
    EXPECT_EQ(outcome(masked, block_16("8f 02", hidden, zeros(8192))), "07/20/02");
  }
  EXPECT_EQ(outcome(masked, ask("48 02 0000000000 0000 00")), "07/20/02");
  EXPECT_TRUE(out.read(0, 4 * kMiB) == sectors_of('o', 8192));

  EXPECT_EQ(outcome(out, extended_copy(from, to, {{{0, 2048}, 0}, {{4096, 2048}, 2048}})), "good");
  EXPECT_EQ(outcome(out, write_using_token(token_for(masked, {{8192, 2048}, {0, 2048}}), {{4096, 4096}})), "good");
  EXPECT_TRUE(out.read(0, 4 * kMiB) == noise(2 * kMiB, 1).substr(0, kMiB) + zeros(2 * kMiB) + masked.read(0, kMiB));
  EXPECT_EQ(space_used(out), 2);
}

TEST_F(Wire, SanitizeSparesSnapshots) {
  server_.start(kOneLun);
  LunClient volume = host("a");
  const std::string data = noise(32 * kMiB, 1);
  EXPECT_TRUE(volume.send(Request::write(512, data)).good());
  server_.ok("snapshot create db@kept");
  server_.ok("lun map $TARGET 1 db@kept");
  EXPECT_EQ(outcome(volume, ask("48 02 0000000000 0000 00")), "good");
  EXPECT_EQ(space_used(volume), 0);
  EXPECT_TRUE(host("a", 1).send(Request::read(512, data.size())).data == data);
}

}  // namespace
}  // namespace coppice::testing
