#include "config/units.h"

#include <gtest/gtest.h>

#include "base/bytes.h"

namespace coppice::config {
namespace {

using namespace std::chrono_literals;

template <class Value>
using Rows = std::initializer_list<std::pair<const char*, Value>>;

TEST(Units, SizesAreBinaryUnlessTheyEndInABareB) {
  for (const auto& [text, bytes] : Rows<std::uint64_t>{{"4096", 4096},
                                                       {"512 bytes", 512},
                                                       {"4k", 4096},
                                                       {"4KB", 4000},
                                                       {"4 kib", 4096},
                                                       {"10Gi", 10 * kGiB},
                                                       {"1.5G", 1536 * kMiB},
                                                       {"0.1 TB", 100'000'000'000},
                                                       {"500mb", 500'000'000},
                                                       {"16P", 16 * kPiB},
                                                       {"2\u00a0GiB", 2 * kGiB},
                                                       {".5M", 512 * kKiB},
                                                       {"0.001K", 2}}) {
    ASSERT_TRUE(parse_size(text)) << text;
    EXPECT_EQ(*parse_size(text), bytes) << text;
  }
  for (const char* text : {"", "G", "-1G", "1,5G", "1,000", "1.5", "1e9", "0x10", "10 Gbit", "1G1", "1.G", "9000P",
                           "99999999999999999999", "10GiB/s"}) {
    EXPECT_FALSE(parse_size(text)) << text;
  }
  EXPECT_EQ(*parse_bandwidth("200 MB/s"), 200'000'000U);
}

TEST(Units, SizesArePrintedShort) {
  for (const auto& [text, bytes] : Rows<std::uint64_t>{{"0 B", 0},
                                                       {"1023 B", 1023},
                                                       {"1.5 KiB", 1536},
                                                       {"1 MiB", kMiB - 1},
                                                       {"1000 MiB", 1000 * kMiB},
                                                       {"16 PiB", 16 * kPiB},
                                                       {"16 EiB", UINT64_MAX}}) {
    EXPECT_EQ(format_size(bytes), text);
  }
}

TEST(Units, DurationsNeedAnUnambiguousUnit) {
  for (const auto& [text, length] : Rows<std::chrono::seconds>{
           {"30s", 30s}, {"15 min", 15min}, {"1h30m", 90min}, {"1.5H", 90min}, {"2 days", 48h}, {"Weekly", 168h}}) {
    ASSERT_TRUE(parse_duration(text)) << text;
    EXPECT_EQ(*parse_duration(text), length) << text;
    EXPECT_EQ(*parse_duration(format_duration(length)), length);
  }
  for (const char* text : {"", "60", "1M", "1mo", "500ms", "0.5s", "1:30", "1h30", "9999999999999999999w"}) {
    EXPECT_FALSE(parse_duration(text)) << text;
  }
}

TEST(Units, PercentagesNeedTheirSign) {
  EXPECT_EQ(*parse_percent("0.5 %"), 0.5);
  for (const char* text : {"80", "0.8", "101%", "-1%", "%"}) EXPECT_FALSE(parse_percent(text)) << text;
}

TEST(Units, AddressesComeOutInOneSpelling) {
  for (const auto& [text, usual] : Rows<const char*>{{"localhost", "127.0.0.1:3260"},
                                                     {"0.0.0.0:0", "0.0.0.0:0"},
                                                     {"::", "[::]:3260"},
                                                     {"[0:0:0:0:0:0:0:1]:1", "[::1]:1"},
                                                     {"[2001:DB8::7]", "[2001:db8::7]:3260"}}) {
    ASSERT_TRUE(parse_endpoint(text, 3260)) << text;
    EXPECT_EQ(parse_endpoint(text, 3260)->to_string(), usual);
  }
  for (const char* text :
       {"", "3260", ":3260", "::1:3260", "127.0.0.1:", "127.0.0.1:65536", "010.0.0.1", "[::1", "host:1"}) {
    EXPECT_FALSE(parse_endpoint(text, 3260)) << text;
  }
}

}  // namespace
}  // namespace coppice::config
