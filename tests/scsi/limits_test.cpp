// Each limit on a command, at its value and just past it.
#include <numeric>

#include "tests/scsi/one_host.h"

namespace coppice::testing {
namespace {

using namespace std::chrono_literals;

constexpr const char* kBadField = "05/24/00";
constexpr const char* kBadParameter = "05/26/00";

class CommandLimits : public OneHost {
 public:
  static constexpr std::uint32_t kSectorsInMiB = kMiB / 512;

  CommandLimits() { disk.resize(kGiB); }

  std::string token_for(const std::vector<Span>& spans, std::uint32_t timeout = 0) {
    EXPECT_EQ(a(populate_token(spans, timeout)), kGood);
    return token_in(a.fetch(token_information(1)));
  }
  std::string use(const std::string& token) { return a(write_using_token(token, {{kSectors, 1}})); }

  static Call with_list_id(Call call, std::uint32_t id) {
    call.cdb.replace(6, 4, big_endian(id, 4));
    return call;
  }

  // One registration for each of so many ports of the target.
  std::string register_on_ports(const std::string& name, std::size_t count) {
    constexpr int kOnEveryPort = 0x04;
    std::vector<std::uint16_t> groups(count);
    std::iota(groups.begin(), groups.end(), 1);
    target->set_portal_groups(groups);
    return host(name)(register_key(1, kOnEveryPort));
  }
};

TEST_F(CommandLimits, ReadWriteVerifyAndOrWrite) {
  constexpr std::uint32_t kMost = 32 * kSectorsInMiB;
  EXPECT_EQ(a(read_16(0, kMost)), kGood);
  EXPECT_EQ(a(read_16(0, kMost + 1)), kBadField);
  for (const char* start : {"8a 00", "8e 02", "8f 00", "8f 02", "8b 00"}) {
    EXPECT_EQ(a(block_16(start, {0, kMost}, sectors_of(0, kMost))), kGood) << start;
    EXPECT_EQ(a(block_16(start, {0, kMost + 1}, sectors_of('x', kMost + 1))), kBadField) << start;
  }
  EXPECT_EQ(disk.contents(0, 512), sectors_of(0));
}

TEST_F(CommandLimits, WriteAtomic) {
  EXPECT_EQ(a(block_16("9c 00", {0, kSectorsInMiB}, sectors_of('a', kSectorsInMiB))), kGood);
  EXPECT_EQ(a(block_16("9c 00", {0, kSectorsInMiB + 1}, sectors_of('b', kSectorsInMiB + 1))), kBadField);
  EXPECT_EQ(disk.contents(kMiB - 512, 1024), sectors_of('a') + sectors_of(0));
}

TEST_F(CommandLimits, CompareAndWrite) {
  EXPECT_EQ(a(block_16("89 00", {0, 256}, sectors_of(0, 256) + sectors_of('b', 256))), kBadField);
  EXPECT_EQ(a(block_16("89 00", {0, 255}, sectors_of(0, 255) + sectors_of('a', 255))), kGood);
  EXPECT_EQ(disk.contents(254 * 512, 1024), sectors_of('a') + sectors_of(0));
}

TEST_F(CommandLimits, WriteSame) {
  constexpr std::uint32_t kMost = 256 * kSectorsInMiB;
  EXPECT_EQ(a(block_16("93 00", {0, kMost + 1}, sectors_of('b'))), kBadField);
  EXPECT_EQ(a(block_16("93 00", {0, kMost}, sectors_of('a'))), kGood);
  EXPECT_EQ(disk.contents(256 * kMiB - 512, 1024), sectors_of('a') + sectors_of(0));
}

TEST_F(CommandLimits, Unmap) {
  a(write_16(0, sectors_of('a')));
  std::vector<Span> ranges(256, {0, 4096});
  ranges.emplace_back();
  EXPECT_EQ(a(unmap(ranges)), kBadParameter);
  ranges.pop_back();
  ++ranges.back().sectors;
  EXPECT_EQ(a(unmap(ranges)), kBadParameter);
  EXPECT_EQ(disk.contents(0, 512), sectors_of('a'));
  --ranges.back().sectors;
  EXPECT_EQ(a(unmap(ranges)), kGood);
  EXPECT_EQ(disk.space().used, 0);
}

TEST_F(CommandLimits, ExtendedCopy) {
  // A segment's count of 512-byte sectors cannot reach 32 MiB.
  const Volume large = make_volume(64 * kMiB, 4096);
  map(1, {large.unit});
  a.attentions(0);
  a.attentions(1);
  const auto copy = [&](std::size_t devices, std::size_t segments, std::uint32_t sectors) {
    std::string list = extended_copy(large.naa(), large.naa(), {segments, {{0, sectors}, 8192}}).out;
    const std::string device = list.substr(16, 32);
    for (std::size_t count = 2; count < devices; ++count) list.insert(16, device);
    return a(copy_out(0, 0, list.replace(2, 2, big_endian(32 * devices, 2))));
  };
  EXPECT_EQ(copy(17, 1, 1), "05/26/06");
  EXPECT_EQ(copy(2, 33, 1), "05/26/08");
  EXPECT_EQ(copy(2, 1, 8193), kBadParameter);
  EXPECT_EQ(copy(16, 32, 8192), kGood);
  EXPECT_EQ(a.fetch(ask("84 00 07 00000000000000 00001000 00 00")), hex("00000008 01 0020 00 40000000"));
}

TEST_F(CommandLimits, ATokenAndAWriteFromIt) {
  const std::vector<Span> most(64, {0, 4 * kSectorsInMiB}), elsewhere(64, {512 * kSectorsInMiB, 4 * kSectorsInMiB});
  const std::string token = token_for(most);
  EXPECT_EQ(a(write_using_token(token, elsewhere)), kGood);

  const std::vector<Span> too_many(65, {kSectors, 1}), too_long{{0, 256 * kSectorsInMiB + 1}};
  EXPECT_EQ(a(populate_token(too_many)), "05/26/08");
  EXPECT_EQ(a(write_using_token(token, too_many)), "05/26/08");
  EXPECT_EQ(a(populate_token(too_long)), kBadParameter);
  EXPECT_EQ(a(write_using_token(zero_token(), too_long)), kBadParameter);
}

TEST_F(CommandLimits, AFurtherTokenEndsTheOneLongestUnused) {
  std::vector<std::string> tokens;
  for (int count = 0; count < 128; ++count, pass(1ms)) tokens.push_back(token_for({{0, 8}}));
  EXPECT_EQ(use(tokens[0]), kGood);
  token_for({{0, 8}});
  for (std::size_t index = 0; index < tokens.size(); ++index) {
    EXPECT_EQ(use(tokens[index]), index == 1 ? "05/23/04" : kGood) << index;
  }
}

TEST_F(CommandLimits, ATokensLife) {
  for (const auto& [asked, life] : {std::pair(0, 60s), {600, 600s}}) {
    const std::string token = token_for({{0, 8}}, asked);
    pass(life);
    EXPECT_EQ(use(token), kGood);
    pass(life + 1ms);
    EXPECT_EQ(use(token), "05/23/07");
  }
  EXPECT_EQ(a(populate_token({{0, 8}}, 601)), kBadParameter);
}

TEST_F(CommandLimits, CopyResultsThatAreKept) {
  const Call zero = write_using_token(zero_token(), {{0, 8}});
  for (std::uint32_t id = 1; id <= 64; ++id) ASSERT_EQ(a(with_list_id(zero, id)), kGood);
  EXPECT_EQ(host("b")(with_list_id(zero, 65)), kGood);
  EXPECT_EQ(a(token_information(1)), kGood);
  EXPECT_EQ(a(with_list_id(zero, 65)), kGood);
  EXPECT_EQ(a(token_information(1)), kBadField);
  EXPECT_EQ(a(token_information(2)), kGood);
}

TEST_F(CommandLimits, CopiesAtOnce) {
  a(write_16(0, sectors_of('a', 8)));
  const Call copy = write_using_token(token_for({{0, 8}}), {{64, 8}});
  disk.hold_writes(true);
  std::vector<const Exchange*> running;
  for (std::uint32_t id = 1; id <= 64; ++id) running.push_back(&a.send(with_list_id(copy, id)));
  EXPECT_EQ(a(with_list_id(copy, 65)), "05/00/16");
  disk.hold_writes(false);
  settle();
  for (const Exchange* one : running) EXPECT_EQ(one->verdict, kGood);
  EXPECT_EQ(a(with_list_id(copy, 65)), kGood);
}

TEST_F(CommandLimits, Registrations) {
  EXPECT_EQ(register_on_ports("b", 1024), kGood);
  EXPECT_EQ(a(register_key(2)), "05/55/04");
  restart();
  EXPECT_EQ(number_at(host("a").fetch(read_keys()), 4, 4), 1024 * 8);
}

TEST_F(CommandLimits, RegistrationsWithTheLongestNames) {
  const std::string own_part(223 - std::string_view("iqn.2026-12.com.example:").size(), 'n');
  target = scsi::Target::create("iqn.2026-12.com.example:" + own_part);
  target->set_luns(luns);
  EXPECT_EQ(register_on_ports(own_part, 260), "05/55/04");
  EXPECT_EQ(register_on_ports(own_part.substr(1) + "2", 251), kGood);
  EXPECT_THAT(disk.load_state().size(), ::testing::AllOf(::testing::Gt(116 * kKiB), ::testing::Le(120 * kKiB)));
}

}  // namespace
}  // namespace coppice::testing
