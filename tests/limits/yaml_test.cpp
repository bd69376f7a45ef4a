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
    return verdict();
  }

  // For a file to which nothing is added.
  std::string exact_verdict(const std::string& yaml) {
    server.folder.write("coppice.yaml", yaml);
    return verdict();
  }

  std::string verdict() {
    const Output output = server.cli("config check");
    EXPECT_TRUE(output.status == 0 || output.status == 2)
        << server.folder.read("coppice.yaml").substr(0, 60) << ": " << output.status;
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
  std::string yaml = "pool: {devices: [{path: p, size: 1G}]}\n#";
  yaml.resize(kMiB, 'x');
  EXPECT_EQ(exact_verdict(yaml), "accepted");
  EXPECT_THAT(exact_verdict(yaml + "x"), HasSubstr("limit of 1 MiB"));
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

TEST_F(YamlLimits, TheWeightOfAliasesToTheByte) {
  constexpr std::size_t kNodes = 16 + 31, kShortTexts = 31, kShared = 520'000;
  const std::string yaml = "pool: {devices: [{path: p, size: 1G}]}\nx-a: &a " + std::string(kShared, 'a') + "\nx-b: [" +
                           repeated("*a,", 31) +
                           "]\nx-c: " + std::string(16 * kMiB - 32 * kNodes - kShortTexts - 32 * kShared, 'c');
  EXPECT_EQ(exact_verdict(yaml), "accepted");
  EXPECT_THAT(exact_verdict(yaml + "c"), HasSubstr("limit of 16 MiB"));
}

TEST_F(YamlLimits, Portals) {
  const std::deque<ReservedPort> ports(64);
  std::string list = "$PORTAL";
  for (std::size_t index = 1; index < 64; ++index) list += ", '" + ports[index].address() + "'";
  EXPECT_THAT(verdict("iscsi: {portals: [" + list + ", '" + ports[0].address() + "']}"), HasSubstr("limit of 64"));
  server.start("iscsi: {portals: [" + list + "]}\n" + kOneLun);
  raw::Client last(ports.back().address());
  last.target = kTestTarget;
  EXPECT_EQ(last.login(), 0U);
  expect_service();
}

TEST_F(YamlLimits, ALinksNameAndItsFiles) {
  const auto link = [&](std::size_t name, std::size_t token, std::size_t authorities) {
    server.folder.write("link.token", std::string(token, 't'));
    server.folder.write("ca.pem", "-----BEGIN CERTIFICATE-----\n");
    std::filesystem::resize_file(server.folder / "ca.pem", authorities);
    return verdict("replication: {" + std::string(name, 'n') +
                   ": {to: 'https://127.0.0.1:1', token_file: link.token, ca_file: ca.pem, volumes: [db], every: 1h}}");
  };
  EXPECT_EQ(link(64, 4 * kKiB, 16 * kMiB), "accepted");
  EXPECT_THAT(link(65, 32, kKiB), HasSubstr("at most 64 characters"));
  EXPECT_THAT(link(1, 4 * kKiB + 1, kKiB), HasSubstr("link.token is larger than the limit of 4 KiB"));
  EXPECT_THAT(link(1, 32, 16 * kMiB + 1), HasSubstr("ca.pem is larger than the limit of 16 MiB"));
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
  const std::string costliest = "x-a:\n- [" + repeated("a,", kNearlyAll / 2) + "]";
  for (const std::string& yaml : {"#" + std::string(kMiB, 'x'), "x-a: " + repeated("[", 9000), laughs(64), costliest}) {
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
