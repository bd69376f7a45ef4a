// The key=value text of login and text PDUs (RFC 7143, section 6.1).
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/bytes.h"
#include "base/result.h"

namespace coppice::iscsi {

// The most text in one request, over all its PDUs, and the most keys.
inline constexpr std::size_t kMaxText = 64 * kKiB;
inline constexpr std::size_t kMaxKeys = 256;

// The keys of one request, each to be taken by whoever understands it. Views into the parsed text.
class Keys {
 public:
  struct Pair {
    std::string_view key, value;
  };

  // Fails if a pair is malformed or a key is repeated.
  static Result<Keys> parse(std::string_view text);

  std::optional<std::string_view> take(std::string_view key);
  const std::vector<Pair>& remaining() const { return pairs_; }

 private:
  std::vector<Pair> pairs_;
};

// Text on its way out, a PDU at a time.
class Answer {
 public:
  void add(std::string_view key, std::string_view value);
  // Removes and returns at most `limit` bytes, ending with a whole pair where one fits.
  std::string take(std::size_t limit);
  bool empty() const { return taken_ == text_.size(); }

 private:
  std::string text_;
  std::size_t taken_ = 0;
};

// The values of a comma-separated list.
std::vector<std::string_view> split_list(std::string_view list);
// Decimal, or hexadecimal after 0x.
std::optional<std::uint32_t> parse_number(std::string_view text);
// Hexadecimal after 0x, or base64 after 0b.
std::optional<std::string> parse_binary(std::string_view text);
std::string to_hex(std::string_view bytes);

// An iSCSI name in lower case, unless it is empty, too long, not UTF-8, or has control characters.
std::optional<std::string> normal_name(std::string_view name);
// A peer's text in quotes, escaped and shortened so that it is fit for a log.
std::string quote(std::string_view text);

}  // namespace coppice::iscsi
