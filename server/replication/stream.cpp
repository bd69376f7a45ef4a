#include "server/replication/stream.h"

#include <fmt/core.h>
#include <xxhash.h>
#include <zstd.h>

#include <algorithm>
#include <array>
#include <boost/endian/buffers.hpp>

namespace coppice::replication {
namespace {

using U16 = boost::endian::little_uint16_buf_t;
using U32 = boost::endian::little_uint32_buf_t;
using U64 = boost::endian::little_uint64_buf_t;

constexpr std::string_view kMagic =
    "\x89"
    "CPSEND\n";
constexpr int kCompressionLevel = 3;

struct Preamble {
  std::array<char, 8> magic;
  U32 version;
  U32 check;
};
static_assert(sizeof(Preamble) == 16);

// It has a check of its own, so that a damaged length is not taken for a stream that was cut short.
struct RecordHead {
  U16 type;
  U16 flags;
  U32 packed_size;
  U32 size;
  U32 check;
};
static_assert(sizeof(RecordHead) == 16);

struct ExtentEntry {
  U64 offset;
  U64 length;
  std::uint8_t zero;
};
static_assert(sizeof(ExtentEntry) == 17);

std::uint64_t checksum(std::string_view bytes, std::uint64_t seed) {
  return XXH3_64bits_withSeed(bytes.data(), bytes.size(), seed);
}

// Of a Preamble or a RecordHead.
std::uint32_t check_of(const auto& layout) {
  return static_cast<std::uint32_t>(checksum(to_text(bytes_of(layout).first(sizeof layout - sizeof(U32))), 0));
}

void append(std::string& out, const auto& layout) { out += to_text(bytes_of(layout)); }

// Into memory of the size that was declared, whatever the frame claims.
std::optional<std::string> decompress(std::string_view packed, std::size_t size) {
  std::string content(size, '\0');
  if (ZSTD_decompress(content.data(), content.size(), packed.data(), packed.size()) != size) return std::nullopt;
  return content;
}

Error too_new(std::string_view what) {
  return {ErrorCode::kUnsupported,
          fmt::format("a newer release of Coppice wrote the stream, which has {}; upgrade the receiver", what)};
}

}  // namespace

std::string compress(std::string_view content) {
  std::string packed(ZSTD_compressBound(content.size()), '\0');
  const std::size_t size =
      ZSTD_compress(packed.data(), packed.size(), content.data(), content.size(), kCompressionLevel);
  INVARIANT(!ZSTD_isError(size));
  packed.resize(size);
  return packed;
}

void Encoder::begin(std::string& out, std::uint32_t version) {
  Preamble preamble{.version = U32(version)};
  std::ranges::copy(kMagic, preamble.magic.begin());
  preamble.check = check_of(preamble);
  append(out, preamble);
  chain_ = checksum(to_text(bytes_of(preamble)), 0);
}

void Encoder::add(std::string& out, const Header& header) { record(out, RecordType::kHeader, encode_header(header)); }

void Encoder::add(std::string& out, const Changes& changes) {
  std::string content;
  append(content, U32(static_cast<std::uint32_t>(changes.extents.size())));
  for (const engine::Extent& extent : changes.extents) {
    append(content, ExtentEntry{U64(extent.offset), U64(extent.length), extent.zero});
  }
  record(out, RecordType::kChanges, content += changes.data);
}

void Encoder::end(std::string& out) { record(out, RecordType::kEnd, ""); }

void Encoder::record(std::string& out, RecordType type, std::string_view content) {
  INVARIANT(ZSTD_compressBound(content.size()) <= kMaxRecordSize);
  frame(out, type, 0, compress(content), static_cast<std::uint32_t>(content.size()));
}

void Encoder::frame(std::string& out, RecordType type, std::uint16_t flags, std::string_view packed,
                    std::uint32_t size) {
  RecordHead head{U16(static_cast<std::uint16_t>(type)), U16(flags), U32(static_cast<std::uint32_t>(packed.size())),
                  U32(size)};
  head.check = check_of(head);
  const std::size_t start = out.size();
  append(out, head);
  out += packed;
  chain_ = checksum(std::string_view(out).substr(start), chain_);
  append(out, U64(chain_));
}

void Decoder::feed(std::string_view bytes) {
  buffer_.erase(0, std::exchange(used_, 0));
  buffer_ += bytes;
}

void Decoder::consume(std::size_t size) {
  used_ += size;
  consumed_ += size;
}

Error Decoder::damaged(std::string_view why) const {
  return {ErrorCode::kInvalid, fmt::format("the stream is damaged after {} bytes: {}", consumed_, why)};
}

Status Decoder::take_preamble() {
  if (!kMagic.starts_with(unread().substr(0, kMagic.size()))) {
    return Error(ErrorCode::kInvalid, "this is not a stream that `coppice send` wrote");
  }
  if (unread().size() < sizeof(Preamble)) return {};
  const auto preamble = load<Preamble>(to_bytes(unread()));
  if (preamble.check.value() != check_of(preamble) || preamble.version.value() == 0) {
    return damaged("its version fails its checksum");
  }
  if (preamble.version.value() > kStreamVersion) return too_new(fmt::format("version {}", preamble.version.value()));
  chain_ = checksum(unread().substr(0, sizeof preamble), 0);
  consume(sizeof preamble);
  return {};
}

Result<std::optional<Decoder::Item>> Decoder::next() {
  if (consumed_ == 0) TRY(take_preamble());
  while (consumed_ > 0 && !unread().empty()) {
    if (ended_) return damaged("more follows its end; receive one stream at a time");
    if (unread().size() < sizeof(RecordHead)) break;
    const auto head = load<RecordHead>(to_bytes(unread()));
    if (head.check.value() != check_of(head)) return damaged("a record's head fails its checksum");
    if (std::max(head.packed_size.value(), head.size.value()) > kMaxRecordSize) return damaged("a record is too large");
    const std::string_view framed = unread().substr(0, sizeof head + head.packed_size.value());
    if (unread().size() < sizeof head + head.packed_size.value() + sizeof(U64)) break;
    chain_ = checksum(framed, chain_);
    if (load<U64>(to_bytes(unread().substr(framed.size()))).value() != chain_) {
      return damaged("a record fails its checksum");
    }

    const RecordType type{head.type.value()};
    const bool known = type >= RecordType::kHeader && type <= RecordType::kEnd;
    if ((head.flags.value() & ~kOptionalRecord) != 0 || (!known && head.flags.value() == 0)) {
      return too_new(fmt::format("a record of type {} with flags {}", head.type.value(), head.flags.value()));
    }
    Result<std::optional<Item>> item = std::nullopt;
    if (known) {
      std::optional<std::string> content = decompress(framed.substr(sizeof head), head.size.value());
      if (!content) return damaged("a record does not decompress to its size");
      item = open(type, std::move(*content));
    }
    consume(framed.size() + sizeof(U64));
    if (known) return item;
  }
  return std::nullopt;
}

Result<std::optional<Decoder::Item>> Decoder::open(RecordType type, std::string content) {
  if (header_.has_value() == (type == RecordType::kHeader)) return damaged("it must have one header, at its start");
  if (type == RecordType::kHeader) {
    Result<Header> header = decode_header(content);
    if (!header) return damaged(header.error().message);
    header_ = *header;
    position_ = header->start;
    return Item(std::move(*header));
  }
  if (type == RecordType::kEnd) {
    ended_ = true;
    return Item(End{});
  }
  Result<Changes> changes = open_changes(std::move(content));
  TRY(changes);
  return Item(std::move(*changes));
}

Result<Changes> Decoder::open_changes(std::string content) {
  const std::uint64_t table_end = sizeof(U32) + load<U32>(to_bytes(content)).value() * sizeof(ExtentEntry);
  if (table_end > content.size()) return damaged("a record is too short for its extents");
  Changes changes;
  std::uint64_t data_size = 0;
  for (std::size_t at = sizeof(U32); at < table_end; at += sizeof(ExtentEntry)) {
    const auto entry = load<ExtentEntry>(to_bytes(content).subspan(at));
    const engine::Extent extent{entry.offset.value(), entry.length.value(), entry.zero == 1};
    if (entry.zero > 1 || extent.length == 0 || extent.offset < position_ || extent.offset > header_->size ||
        extent.length > header_->size - extent.offset) {
      return damaged("an extent is out of order, or not within the disk");
    }
    position_ = extent.offset + extent.length;
    const auto mask = std::ranges::upper_bound(header_->masks, extent.offset, {}, &engine::Range::end);
    if (mask != header_->masks.end() && mask->offset < position_) return damaged("an extent is masked");
    if (!extent.zero) data_size += extent.length;
    changes.extents.push_back(extent);
  }
  if (data_size != content.size() - table_end) return damaged("a record's data does not match its extents");
  changes.data = std::move(content.erase(0, table_end));
  return changes;
}

Status Decoder::finish() const {
  if (ended_) return {};
  const std::uint64_t size = consumed_ + unread().size();
  return Error(ErrorCode::kInvalid,
               size == 0 ? "the stream is empty" : fmt::format("the stream is cut short, after {} bytes", size));
}

}  // namespace coppice::replication
