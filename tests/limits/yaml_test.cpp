#include <csignal>

#include "tests/limits/capped.h"

namespace coppice::testing {
namespace {

class YamlLimits : public Capped {
 protected:
  static constexpr std::size_t kNearlyAll = kMiB - 200;

  void SetUp() override { cap(192 * kMiB, 30); }

  // The start of what `config check` complains of, or "accepted".
  std::string verdict(const std::string& yaml) {
    server.configure(yaml);
    const Output output = server.cli("config check");
    EXPECT_TRUE(output.status == 0 || output.status == 2) << yaml.substr(0, 60) << ": " << output.status;
    return output.status == 0 ? "accepted" : output.err.substr(0, 400);
  }

  // `item` again and again, each with its own number for the #.
  static std::string fill(const std::string& item, std::size_t size = kNearlyAll) {
    std::string text;
    for (int number = 1; text.size() + 2 * item.size() < size; ++number) {
      text += item.substr(0, item.find('#')) + std::to_string(number) + item.substr(item.find('#') + 1);
    }
    return text;
  }

  static std::string laughs(int levels) {
    std::string text = "x-0: &0 {a: lol}\n";
    for (int level = 1; level <= levels; ++level) {
      const std::string own = std::to_string(level), alias = "*" + std::to_string(level - 1);
      text.append("x-")
          .append(own)
          .append(": &")
          .append(own)
          .append(" [")
          .append(alias)
          .append(", ")
          .append(alias)
          .append("]\n");
    }
    return text;
  }
};

TEST_F(YamlLimits, Size) {
  EXPECT_EQ(verdict("#" + std::string(kNearlyAll, 'x')), "accepted");
  EXPECT_THAT(verdict("#" + std::string(kMiB, 'x')), HasSubstr("limit of 1 MiB"));
  std::filesystem::resize_file(server.folder / "coppice.yaml", 64 * kGiB);
  EXPECT_THAT(server.refused("serve", 2), HasSubstr("limit of 1 MiB"));
}

TEST_F(YamlLimits, Nesting) {
  EXPECT_EQ(verdict("x-a: " + repeated("[", 31) + repeated("]", 31)), "accepted");
  for (const std::string opening : {"[", "{a: ", "- ", "? ", "[']',", "[ #]\n"}) {
    EXPECT_THAT(verdict("x-a:\n " + repeated(opening, kNearlyAll / opening.size())), HasSubstr("more than 32 deep"));
  }
}

TEST_F(YamlLimits, AliasExpansion) {
  EXPECT_EQ(verdict(laughs(15)), "accepted");
  EXPECT_THAT(verdict(laughs(64)), HasSubstr("limit of 16 MiB"));
  const std::string wide = "x-a: &a {" + fill("k#: v,", 100 * kKiB) + "}\n";
  EXPECT_THAT(verdict(wide + "x-b: {<<: [" + repeated("*a,", 100'000) + "]}"), HasSubstr("limit of 16 MiB"));
}

TEST_F(YamlLimits, TheLongestListsThatFit) {
  EXPECT_THAT(verdict("x-a: [" + repeated("a,", kNearlyAll / 2) + "]"), HasSubstr("limit of 16 MiB"));
  EXPECT_THAT(verdict("x-a:\n- [" + repeated("a,", kNearlyAll / 2) + "]"), HasSubstr("limit of 16 MiB"));
  EXPECT_THAT(verdict("pool: {devices: [" + fill("#,") + "]}"), HasSubstr("limit of 64"));
  EXPECT_THAT(verdict("iscsi: {portals: [" + fill("127.0.0.1:#,") + "]}"), HasSubstr("limit of 64"));
  EXPECT_THAT(verdict("targets: {$TARGET: {chap: [" + fill("{user: u#, secret: s},") + "]}}"),
              HasSubstr("at most 128"));
  EXPECT_THAT(verdict(fill("key#: 1\n")), HasSubstr("key1"));
  EXPECT_EQ(verdict("volumes: {" + fill("v#: {size: 1M},") + "}"), "accepted");
}

TEST_F(YamlLimits, AReloadPastOneLeavesTheServerAsItWas) {
  server.start(kOneLun);
  for (const std::string& yaml : {"#" + std::string(kMiB, 'x'), "x-a: " + repeated("[", 9000), laughs(64)}) {
    const std::size_t before = logged("the reload failed");
    server.configure(yaml);
    server.process().signal(SIGHUP);
    EXPECT_TRUE(wait_until([&] { return logged("the reload failed") > before; }));
  }
  server.configure(kOneLun);
  expect_service();
}

}  // namespace
}  // namespace coppice::testing
