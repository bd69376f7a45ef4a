// The stream of a snapshot. However it is cut into pieces it gets one verdict, and what it yields keeps its rules.
//
// No mutation would survive the checksums, so most inputs are lists of records that are framed here.
//
// Links: coppice_server
#include "server/replication/stream.h"
#include "tests/fuzz/input.h"
#include "tests/fuzz/target.h"

namespace coppice::fuzz {
namespace {

using namespace replication;

enum class Form : std::uint8_t { kRaw, kContents, kPacked, kCount };

std::string stream_of(std::string_view bytes) {
  Input input(bytes);
  const auto form = static_cast<Form>(input.number(1) % static_cast<unsigned>(Form::kCount));
  if (form == Form::kRaw) return std::string(bytes.substr(bytes.empty() ? 0 : 1));
  std::string stream;
  Encoder encoder;
  encoder.begin(stream);
  for (int count = 0; count < 32 && !input.empty(); ++count) {
    const RecordType type{static_cast<std::uint16_t>(input.number(1))};
    const auto flags = static_cast<std::uint16_t>(input.number(1));
    const std::string body = input.counted();
    if (form == Form::kContents) encoder.frame(stream, type, flags, compress(body), body.size());
    if (form == Form::kPacked) encoder.frame(stream, type, flags, body, input.number(3));
  }
  return stream;
}

struct Reading {
  std::optional<Header> header;
  std::vector<engine::Extent> extents;
  std::size_t data = 0;
  bool ended = false;
  std::string verdict;

  bool operator==(const Reading&) const = default;
};

void check_changes(const Changes& changes, Reading& reading) {
  ASSERT_TRUE(reading.header);
  std::uint64_t size = 0;
  for (const engine::Extent& extent : changes.extents) {
    const engine::Extent last =
        reading.extents.empty() ? engine::Extent{reading.header->start} : reading.extents.back();
    const std::uint64_t end = extent.offset + extent.length;
    EXPECT_TRUE(last.offset + last.length <= extent.offset && extent.offset < end && end <= reading.header->size);
    for (const engine::Range& mask : reading.header->masks)
      EXPECT_TRUE(end <= mask.offset || mask.end() <= extent.offset);
    if (!extent.zero) size += extent.length;
    reading.extents.push_back(extent);
  }
  EXPECT_EQ(size, changes.data.size());
  EXPECT_LE(size, kMaxRecordSize);
  reading.data = reading.data * 31 + std::hash<std::string>()(changes.data);
}

void check_item(const Decoder::Item& item, Reading& reading) {
  EXPECT_FALSE(reading.ended);
  if (const Header* header = std::get_if<Header>(&item)) {
    EXPECT_FALSE(std::exchange(reading.header, *header));
    EXPECT_TRUE(header->size > 0 && header->size <= engine::kMaxVolumeSize && header->size % header->sector_size == 0);
    const Result<Header> again = decode_header(encode_header(*header));
    EXPECT_TRUE(again && *again == *header);
  } else if (const Changes* changes = std::get_if<Changes>(&item)) {
    check_changes(*changes, reading);
  } else {
    EXPECT_TRUE(reading.header);
    reading.ended = true;
  }
}

Reading read(std::string_view stream, std::size_t piece) {
  Reading reading;
  Decoder decoder;
  for (std::size_t at = 0; at < stream.size(); at += piece) {
    decoder.feed(stream.substr(at, piece));
    for (;;) {
      const Result<std::optional<Decoder::Item>> item = decoder.next();
      if (!item) {
        EXPECT_TRUE(item.error().code == ErrorCode::kInvalid || item.error().code == ErrorCode::kUnsupported);
        reading.verdict = item.error().message;
        return reading;
      }
      if (!*item) break;
      check_item(**item, reading);
    }
  }
  const Status whole = decoder.finish();
  EXPECT_EQ(static_cast<bool>(whole), reading.ended);
  if (!whole) reading.verdict = whole.error().message;
  return reading;
}

}  // namespace

std::vector<std::string> seeds() {
  const std::string identity = engine::to_string(engine::Uuid{1, 2, 3});
  const Header header{.name = "tuesday",
                      .identity = identity,
                      .lineage = identity,
                      .size = kMiB,
                      .masks = {{4096, 512}, {8192, 4096}},
                      .labels = {{"owner", "billing"}},
                      .base = Header::Base{"db@monday", identity}};
  // Two extents: four bytes of data at offset 0, and 512 zeros at offset 512.
  std::string changes(4 + 2 * 17, '\0');
  changes[0] = changes[22] = changes[30] = 2;
  changes[12] = 4;
  changes[37] = 1;
  const std::vector<std::pair<std::string, std::string>> records{
      {{1, 0}, encode_header(header)}, {{2, 0}, changes + "data"}, {{9, 1}, "optional"}, {{3, 0}, ""}};
  std::string contents(1, static_cast<char>(Form::kContents));
  std::string packed(1, static_cast<char>(Form::kPacked));
  for (const auto& [head, body] : records) {
    contents += head + counted(body);
    packed += head + counted(compress(body)) + '\0' + counted(body).substr(0, 2);
  }
  const std::string raw = static_cast<char>(Form::kRaw) + stream_of(contents);
  for (const std::string& seed : {contents, packed, raw}) EXPECT_EQ(read(stream_of(seed), 1).verdict, "");
  return {contents, packed, raw};
}

void check(std::string_view input) {
  const std::string stream = stream_of(input);
  const Reading whole = read(stream, SIZE_MAX / 2);
  EXPECT_TRUE(whole == read(stream, 1 + input.size() % 61));
  EXPECT_TRUE(std::ranges::all_of(whole.verdict, [](char letter) { return letter >= ' ' && letter <= '~'; }));
}

}  // namespace coppice::fuzz
