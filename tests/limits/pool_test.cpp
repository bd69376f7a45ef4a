// The limits on devices, volumes, snapshots and targets, as an administrator meets them.
#include <boost/json/parse.hpp>

#include "tests/limits/capped.h"

namespace coppice::testing {
namespace {

using ::testing::StartsWith;

MATCHER_P(IsRefusalWith, reason, "") { return arg.starts_with("400") && arg.find(reason) != std::string::npos; }

class PoolLimits : public Capped {
 protected:
  void SetUp() override { cap(48 * kMiB, 20); }
  void TearDown() override { expect_service(); }
};

TEST_F(PoolLimits, Devices) {
  const auto pool_of = [](int count) {
    return "pool: {devices: [" + numbered("{path: d#.img, size: 16MiB}", count) + "]}\n" + kOneLun;
  };
  server.configure(pool_of(65));
  EXPECT_THAT(server.refused("serve", 2), HasSubstr("limit of 64"));
  server.start(pool_of(64));
  EXPECT_THAT(server.refused("pool add " + server.folder / "more.img" + " 8MiB"), HasSubstr("1 to 64 devices"));
  EXPECT_FALSE(server.folder.has("more.img"));
  restart();
  EXPECT_EQ(server.json("pool status").at("devices").as_array().size(), 64U);
}

TEST_F(PoolLimits, TheSizeOfAVolume) {
  const std::string past = std::to_string(16 * kPiB + 512);
  server.start(kOneLun);
  server.ok("volume create huge 16PiB");
  EXPECT_THAT(server.refused("volume create larger " + past), HasSubstr("16 PiB"));
  EXPECT_THAT(server.refused("volume resize huge " + past), HasSubstr("16 PiB"));
  EXPECT_THAT(server.refused("clone huge larger --size " + past), HasSubstr("16 PiB"));
  server.configure("volumes: {larger: {size: " + past + "B}}");
  EXPECT_THAT(server.refused("config check", 2), HasSubstr("at most 16PiB"));
}

TEST_F(PoolLimits, Names) {
  const std::string longest(128, 'n');
  server.start(kOneLun);
  server.ok("volume create " + longest + " 1MiB");
  server.ok("snapshot create " + longest + "@" + longest);
  EXPECT_THAT(server.refused("volume create " + longest + "n 1MiB"), HasSubstr("1 to 128"));
  EXPECT_THAT(server.refused("volume rename " + longest + " " + longest + "n"), HasSubstr("1 to 128"));
  EXPECT_THAT(server.refused("snapshot create db@" + longest + "n"), HasSubstr("1 to 128"));
  crash_and_restart();
  EXPECT_THAT(server.column("snapshot list"), ElementsAre(longest + "@" + longest));
}

TEST_F(PoolLimits, Labels) {
  const auto label = [](std::size_t key, std::size_t value) {
    return "volume label tagged " + std::string(key, 'k') + "=" + std::string(value, 'v');
  };
  server.start(kOneLun);
  server.ok("volume create tagged 1MiB");
  EXPECT_THAT(server.refused(label(129, 1)), HasSubstr("1 to 128 bytes"));
  EXPECT_THAT(server.refused(label(1, 1025)), HasSubstr("at most 1024 bytes"));
  std::size_t left = 16 * kKiB;
  for (std::size_t key = 128; left > key + kKiB; left -= key-- + kKiB) server.ok(label(key, kKiB));
  server.ok(label(1, left - 1));
  EXPECT_THAT(server.refused(label(1, left)), HasSubstr("16384 bytes in all"));
}

TEST_F(PoolLimits, MasksWithThoseThatAreInherited) {
  const auto masks = [](int count) {
    std::string options;
    while (count-- > 0) options += " --mask " + std::to_string(8 * count) + "K:4K";
    return options;
  };
  server.start(kOneLun);
  EXPECT_THAT(server.refused("clone db masked" + masks(257)), HasSubstr("256"));
  server.ok("clone db masked" + masks(256));
  server.ok("clone masked heir");
  EXPECT_THAT(server.refused("clone heir more --mask 32M:4K"), HasSubstr("may have 256 masks"));
}

TEST_F(PoolLimits, SnapshotsAtOneInstantAndAFullPageOfThem) {
  const auto take = [&](int volumes, const std::string& name) {
    return answer_to("POST /v1/snapshots", R"({"names":[)" + numbered("\"v#@" + name + "\"", volumes) + "]}");
  };
  const auto count_listed = [&](const std::string& query) {
    const std::string answer = answer_to("GET /v1/snapshots" + query);
    return boost::json::parse(answer.substr(answer.find("\r\n\r\n"))).as_array().size();
  };
  server.start("volumes: {db: {size: 64MiB}, " + numbered("v#: {size: 1MiB}", 1025) +
               "}\ntargets: {$TARGET: {luns: {0: db}}}");
  EXPECT_THAT(take(1025, "one"), IsRefusalWith("1 to 1024 items"));
  ASSERT_THAT(take(1024, std::string(128, 's')), StartsWith("201"));
  crash_and_restart();
  EXPECT_EQ(count_listed("?limit=10000"), 1024U);
  for (int round = 0; round < 9; ++round) ASSERT_THAT(take(1024, std::to_string(round)), StartsWith("201"));
  EXPECT_EQ(count_listed("?limit=10000"), 10'000U);
}

TEST_F(PoolLimits, LunNumbers) {
  constexpr int kFlatAddress = 0x4000;
  server.start(kOneLun);
  const std::string other = "iqn.2026-12.com.example:other";
  server.ok("target create " + other);
  EXPECT_THAT(server.refused("lun map " + other + " 16384 db", 2), HasSubstr("0 to 16383"));
  server.ok("lun map " + other + " 16383 db");
  EXPECT_EQ(LunClient(server, {.lun = kFlatAddress | 16383, .target = other}).capacity(), 64 * kMiB);
}

TEST_F(PoolLimits, ChapAccountsAndTheAllowList) {
  const std::string name = "iqn.2026-12.com.example:guarded", stem(252, 'u'), secret(255, 's');
  const auto create = [&](const std::string& key, const std::string& items) {
    return answer_to("POST /v1/targets", R"({"name":")" + name + R"(",")" + key + R"(":[)" + items + "]}");
  };
  const auto account = [](const std::string& user, const std::string& key) {
    return R"({"user":")" + user + R"(","secret":")" + key + R"("})";
  };
  server.start(kOneLun);
  EXPECT_THAT(create("chap", numbered(account("u#", secret), 129)), IsRefusalWith("to 128 items"));
  EXPECT_THAT(create("chap", account(stem + "1234", secret)), IsRefusalWith("user is one line of 1 to 255 bytes"));
  EXPECT_THAT(create("chap", account("u", secret + "s")), IsRefusalWith("secret is one line of 1 to 255 bytes"));
  EXPECT_THAT(create("allow", numbered(R"("iqn.2026-12.test:h#")", 1025)), IsRefusalWith("to 1024 items"));
  ASSERT_THAT(create("chap", numbered(account(stem + "#", secret), 128)), StartsWith("201"));
  const std::string allow = R"({"allow":[)" + numbered(R"("iqn.2026-12.test:h#")", 1024) + "]}";
  ASSERT_THAT(answer_to("PATCH /v1/targets/" + name, allow), StartsWith("200"));
  crash_and_restart();
  raw::Client& host = caller(name);
  host.name = "iqn.2026-12.test:h1024";
  EXPECT_EQ(host.login_with({stem + "128", secret}), 0U);
}

TEST_F(PoolLimits, IscsiNames) {
  std::string longest = "iqn.2026-12.com.example:";
  longest.resize(223, 'n');
  server.start(kOneLun);
  EXPECT_THAT(server.refused("target create " + longest + "n"), HasSubstr("at most 223"));
  server.ok("target create " + longest);
  for (const std::string& initiator : {longest, longest + "n"}) {
    raw::Client& host = caller(longest);
    host.name = initiator;
    EXPECT_EQ(host.login(), initiator == longest ? 0U : 0x0200U);
  }
}

}  // namespace
}  // namespace coppice::testing
