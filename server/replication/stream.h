// The stream of a snapshot, as docs/backup.md describes it: bytes in, checked values out, and the reverse.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include "server/replication/header.h"

namespace coppice::replication {

inline constexpr std::uint32_t kStreamVersion = 1;
inline constexpr std::size_t kMaxRecordSize = 4 * kMiB;  // Compressed or not.

enum class RecordType : std::uint16_t { kHeader = 1, kChanges = 2, kEnd = 3 };
// A flag of a record: a reader that does not know its type may pass over it.
inline constexpr std::uint16_t kOptionalRecord = 1;

struct Changes {
  std::vector<engine::Extent> extents;  // In order.
  std::string data;                     // Of those that are not holes, one after another.
};

struct End {};

// Each call appends to `out`.
class Encoder {
 public:
  // `chain` is that of an encoder whose stream this one carries on.
  explicit Encoder(std::uint64_t chain = 0) : chain_(chain) {}

  void begin(std::string& out, std::uint32_t version = kStreamVersion);
  void add(std::string& out, const Header& header);
  void add(std::string& out, const Changes& changes);
  void end(std::string& out);
  // Frames bytes as they are, as a record that claims to hold `size` once it is decompressed.
  void frame(std::string& out, RecordType type, std::uint16_t flags, std::string_view packed, std::uint32_t size);

  std::uint64_t chain() const { return chain_; }

 private:
  void record(std::string& out, RecordType type, std::string_view content);

  std::uint64_t chain_;
};

std::string compress(std::string_view content);

// Takes a stream in pieces of any size. It gives a Header, Changes and the End, in that order, with extents that
// ascend, lie within the disk and avoid its masks. Beside what it was fed, it never holds more than one record.
class Decoder {
 public:
  using Item = std::variant<Header, Changes, End>;

  void feed(std::string_view bytes);
  // Nothing if it needs more bytes. Fails with kInvalid, or with kUnsupported for the stream of a newer release; the
  // decoder is then of no more use.
  Result<std::optional<Item>> next();
  // Whether the stream is whole, once next() has given all that was fed.
  Status finish() const;

 private:
  std::string_view unread() const { return std::string_view(buffer_).substr(used_); }
  void consume(std::size_t size);
  Error damaged(std::string_view why) const;
  Status take_preamble();
  Result<std::optional<Item>> open(RecordType type, std::string content);
  Result<Changes> open_changes(std::string content);

  std::string buffer_;
  std::size_t used_ = 0;
  std::uint64_t consumed_ = 0;
  std::uint64_t chain_ = 0;
  std::optional<Header> header_;
  std::uint64_t position_ = 0;  // In the disk.
  bool ended_ = false;
};

}  // namespace coppice::replication
