#include "server/replication/stream.h"

#include <gmock/gmock.h>

#include "tests/support/process.h"

namespace coppice::replication {
namespace {

using ::testing::HasSubstr;

const std::string kIdentity = engine::to_string(engine::Uuid{7});
const Header kHeader{.name = "a", .identity = kIdentity, .lineage = kIdentity, .size = kMiB, .masks = {{8192, 512}}};

// Builds a stream a step at a time.
struct Draft {
  explicit Draft(const Header& header = kHeader, std::uint32_t version = kStreamVersion) {
    encoder.begin(bytes, version);
    encoder.add(bytes, header);
  }
  Draft& add(const Changes& changes) {
    encoder.add(bytes, changes);
    return *this;
  }
  Draft& frame(int type, std::uint16_t flags, const std::string& content, std::size_t size) {
    encoder.frame(bytes, static_cast<RecordType>(type), flags, compress(content), static_cast<std::uint32_t>(size));
    return *this;
  }
  std::string end() {
    encoder.end(bytes);
    return bytes;
  }

  Encoder encoder;
  std::string bytes;
};

std::string verdict(std::string_view stream) {
  Decoder decoder;
  decoder.feed(stream);
  Result<std::optional<Decoder::Item>> item = decoder.next();
  while (item && *item) item = decoder.next();
  const Status status = item ? decoder.finish() : item.error();
  return status ? "whole" : status.error().message;
}

TEST(StreamTest, EveryCutAndEveryFlippedBitIsNoticed) {
  const std::string stream = Draft().add({{{0, 64}, {512, 512, true}}, testing::noise(64, 1)}).end();
  ASSERT_EQ(verdict(stream), "whole");
  for (std::size_t at = 1; at < stream.size(); ++at) EXPECT_THAT(verdict(stream.substr(0, at)), HasSubstr("cut short"));
  for (std::size_t bit = 0; bit < 8 * stream.size(); ++bit) {
    std::string damaged = stream;
    damaged[bit / 8] = static_cast<char>(damaged[bit / 8] ^ (1 << bit % 8));
    EXPECT_THAT(verdict(damaged), HasSubstr(bit < 64 ? "not a stream" : "damaged")) << bit;
  }
}

TEST(StreamTest, ARecordThatIsLostOrFromAnotherStreamIsNoticed) {
  Draft draft;
  const std::size_t first = draft.bytes.size();
  const std::size_t second = draft.add({{{0, 1}}, "x"}).bytes.size();
  const std::string stream = draft.add({{{1, 1}}, "y"}).end();
  EXPECT_THAT(verdict(stream.substr(0, first) + stream.substr(second)), HasSubstr("fails its checksum"));
  EXPECT_THAT(verdict(Draft().add({{{0, 1}}, "z"}).bytes + stream.substr(second)), HasSubstr("fails its checksum"));
}

TEST(StreamTest, WhatANewerReleaseAddsIsRefusedUnlessItIsOptional) {
  EXPECT_THAT(verdict(Draft(kHeader, 2).end()),
              HasSubstr("newer release of Coppice wrote the stream, which has version 2"));
  EXPECT_THAT(verdict(Draft().frame(9, 0, "new", 3).end()), HasSubstr("newer release"));
  EXPECT_THAT(verdict(Draft().frame(2, 2, "new", 3).end()), HasSubstr("newer release"));
  EXPECT_EQ(verdict(Draft().frame(9, kOptionalRecord, "new", 3).end()), "whole");
  const Result<Header> header = decode_header(R"({"new": [1], )" + encode_header(kHeader).substr(1));
  EXPECT_TRUE(header && *header == kHeader);
}

TEST(StreamTest, ARecordHoldsFourMebibytesPackedOrNot) {
  const auto unpacked = [](std::size_t size) {
    return verdict(Draft().frame(9, kOptionalRecord, std::string(size, 'r'), size).end());
  };
  EXPECT_EQ(unpacked(4 * kMiB), "whole");
  EXPECT_THAT(unpacked(4 * kMiB + 1), HasSubstr("too large"));

  const auto packed = [](std::size_t size) {
    Draft draft;
    draft.encoder.frame(draft.bytes, RecordType{9}, kOptionalRecord, std::string(size, 'p'), 1);
    return verdict(draft.end());
  };
  EXPECT_EQ(packed(4 * kMiB), "whole");
  EXPECT_THAT(packed(4 * kMiB + 1), HasSubstr("too large"));
}

TEST(StreamTest, ABombIsNotUnpacked) {
  const std::string zeros(4 * kMaxRecordSize, '\0');
  EXPECT_THAT(verdict(Draft().frame(2, 0, zeros, zeros.size()).end()), HasSubstr("too large"));
  EXPECT_THAT(verdict(Draft().frame(2, 0, zeros, 4).end()), HasSubstr("does not decompress to its size"));
  EXPECT_THAT(verdict(Draft().frame(2, 0, "\xff\xff\xff\xff", 4).end()), HasSubstr("too short for its extents"));
}

TEST(StreamTest, ExtentsThatNoSenderWouldWriteAreRefused) {
  const auto holes = [](std::vector<engine::Extent> extents) {
    for (engine::Extent& extent : extents) extent.zero = true;
    return verdict(Draft().add({extents}).end());
  };
  EXPECT_EQ(holes({{0, 8192}, {8704, kMiB - 8704}}), "whole");
  EXPECT_THAT(holes({{0, 8193}}), HasSubstr("masked"));
  EXPECT_THAT(holes({{8703, 1}}), HasSubstr("masked"));
  EXPECT_THAT(holes({{0, 2}, {1, 2}}), HasSubstr("out of order"));
  EXPECT_THAT(holes({{kMiB, 1}}), HasSubstr("not within"));
  EXPECT_THAT(holes({{kMiB - 1, UINT64_MAX}}), HasSubstr("not within"));
  EXPECT_THAT(verdict(Draft().add({{{0, 2}}, "x"}).end()), HasSubstr("does not match"));
  const std::string header = encode_header(kHeader);
  EXPECT_THAT(verdict(Draft().frame(1, 0, header, header.size()).end()), HasSubstr("one header"));
}

TEST(StreamTest, AHeaderThatNoPoolCouldHoldIsRefused) {
  const std::vector<std::pair<std::string, std::function<void(Header&)>>> faults{
      {"name", [](Header& header) { header.name = "a@b\n"; }},
      {"identity", [](Header& header) { header.lineage = "x"; }},
      {"time", [](Header& header) { header.created = engine::Time::max(); }},
      {"sector size", [](Header& header) { header.sector_size = 0; }},
      {"size", [](Header& header) { header.size = engine::kMaxVolumeSize + 512; }},
      {"start", [](Header& header) { header.start = 2 * kMiB; }},
      {"mask", [](Header& header) { header.masks.push_back({0, 512}); }},
      {"base", [](Header& header) { header.base = {"db", kIdentity}; }},
      {"label", [](Header& header) { header.labels["a"] = "\x1b[2J"; }},
  };
  for (const auto& [what, spoil] : faults) {
    Header header = kHeader;
    spoil(header);
    EXPECT_THAT(verdict(Draft(header).end()), HasSubstr("impossible " + what));
  }
}

}  // namespace
}  // namespace coppice::replication
