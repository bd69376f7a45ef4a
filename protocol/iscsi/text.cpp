#include "protocol/iscsi/text.h"

#include <openssl/evp.h>

#include <algorithm>
#include <boost/nowide/utf/utf.hpp>
#include <charconv>

namespace coppice::iscsi {
namespace {

constexpr std::size_t kMaxKeyLength = 63;
constexpr std::size_t kMaxNameLength = 223;

char lower(char letter) { return letter >= 'A' && letter <= 'Z' ? static_cast<char>(letter - 'A' + 'a') : letter; }

bool has_prefix(std::string_view text, char radix) {
  return text.size() > 2 && text[0] == '0' && lower(text[1]) == radix;
}

std::optional<std::uint32_t> parse_digits(std::string_view digits, int base) {
  std::uint32_t number = 0;
  const auto [end, error] = std::from_chars(digits.begin(), digits.end(), number, base);
  if (error != std::errc{} || end != digits.end()) return std::nullopt;
  return number;
}

std::optional<std::string> parse_hex(std::string_view digits) {
  std::string bytes;
  while (!digits.empty()) {
    const std::size_t width = 2 - digits.size() % 2;  // An odd number of digits has an implied leading zero.
    const auto byte = parse_digits(digits.substr(0, width), 16);
    if (!byte) return std::nullopt;
    bytes += static_cast<char>(*byte);
    digits.remove_prefix(width);
  }
  return bytes;
}

std::optional<std::string> parse_base64(std::string_view digits) {
  const std::size_t padding = digits.size() - (digits.find_last_not_of('=') + 1);
  if (digits.size() % 4 != 0 || padding > 2) return std::nullopt;
  std::string bytes(digits.size() / 4 * 3, '\0');
  const int size =
      EVP_DecodeBlock(reinterpret_cast<unsigned char*>(bytes.data()),
                      reinterpret_cast<const unsigned char*>(digits.data()), static_cast<int>(digits.size()));
  if (size != std::ssize(bytes)) return std::nullopt;
  bytes.resize(bytes.size() - padding);
  return bytes;
}

}  // namespace

Result<Keys> Keys::parse(std::string_view text) {
  Keys keys;
  while (!text.empty()) {
    const std::size_t end = text.find('\0');
    if (end == std::string_view::npos) return Error(ErrorCode::kInvalid, "its last key=value pair is not terminated");
    const std::string_view pair = text.substr(0, end);
    text.remove_prefix(end + 1);
    if (pair.empty()) continue;  // Some initiators count their padding as text.

    const std::size_t equals = pair.find('=');
    if (equals == 0 || equals > kMaxKeyLength) return Error(ErrorCode::kInvalid, "it sent text that is not key=value");
    const std::string_view key = pair.substr(0, equals);
    if (std::ranges::count(keys.pairs_, key, &Pair::key) != 0) {
      return Error(ErrorCode::kInvalid, "it repeated the key " + quote(key));
    }
    if (keys.pairs_.size() == kMaxKeys) return Error(ErrorCode::kInvalid, "it sent too many keys");
    keys.pairs_.push_back({key, pair.substr(equals + 1)});
  }
  return keys;
}

std::optional<std::string_view> Keys::take(std::string_view key) {
  const auto found = std::ranges::find(pairs_, key, &Pair::key);
  if (found == pairs_.end()) return std::nullopt;
  const std::string_view value = found->value;
  pairs_.erase(found);
  return value;
}

void Answer::add(std::string_view key, std::string_view value) {
  text_.append(key).append(1, '=').append(value).append(1, '\0');
}

std::string Answer::take(std::size_t limit) {
  std::string part = text_.substr(taken_, limit);
  if (const std::size_t end = part.rfind('\0'); end != std::string::npos) part.resize(end + 1);
  taken_ += part.size();
  if (empty()) *this = {};
  return part;
}

std::vector<std::string_view> split_list(std::string_view list) {
  std::vector<std::string_view> values;
  for (;;) {
    const std::size_t comma = list.find(',');
    values.push_back(list.substr(0, comma));
    if (comma == std::string_view::npos) return values;
    list.remove_prefix(comma + 1);
  }
}

std::optional<std::uint32_t> parse_number(std::string_view text) {
  return has_prefix(text, 'x') ? parse_digits(text.substr(2), 16) : parse_digits(text, 10);
}

std::optional<std::string> parse_binary(std::string_view text) {
  if (has_prefix(text, 'x')) return parse_hex(text.substr(2));
  if (has_prefix(text, 'b')) return parse_base64(text.substr(2));
  return std::nullopt;
}

std::string to_hex(std::string_view bytes) {
  constexpr std::string_view kDigits = "0123456789abcdef";
  std::string text;
  for (const char letter : bytes) {
    const auto byte = static_cast<unsigned char>(letter);
    text += {kDigits[byte >> 4], kDigits[byte & 15]};
  }
  return text;
}

std::optional<std::string> normal_name(std::string_view name) {
  namespace utf = boost::nowide::utf;
  if (name.empty() || name.size() > kMaxNameLength) return std::nullopt;
  for (const char* next = name.begin(); next != name.end();) {
    const utf::code_point point = utf::utf_traits<char>::decode(next, name.end());
    if (!utf::is_valid_codepoint(point) || point < 0x20 || (point >= 0x7f && point < 0xa0)) return std::nullopt;
  }
  std::string normal(name);
  std::ranges::transform(normal, normal.begin(), lower);
  return normal;
}

std::string quote(std::string_view text) {
  std::string quoted = "\"";
  for (const char& letter : text.substr(0, kMaxNameLength)) {
    if (letter >= ' ' && letter <= '~' && letter != '"' && letter != '\\') {
      quoted += letter;
    } else {
      quoted += "\\x" + to_hex({&letter, 1});
    }
  }
  return quoted + (text.size() > kMaxNameLength ? "\"..." : "\"");
}

}  // namespace coppice::iscsi
