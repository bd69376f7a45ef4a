#include "server/api/text.h"

#include <fmt/core.h>
#include <openssl/sha.h>

#include <array>
#include <boost/locale/utf.hpp>
#include <ctime>

#include "base/invariant.h"
#include "base/random.h"

namespace coppice::api {
namespace {

namespace utf = boost::locale::utf;

// Copies `text`, with `replace(code_point, first_byte)` in place of each character that is not `wanted`.
template <class Wanted, class Replace>
std::string rewrite(std::string_view text, Wanted wanted, Replace replace) {
  std::string result;
  result.reserve(text.size());
  const char* const end = text.data() + text.size();
  const char* copied = text.data();
  for (const char* at = copied; at != end;) {
    const char* const start = at;
    const utf::code_point point = utf::utf_traits<char>::decode(at, end);
    const bool valid = point != utf::illegal && point != utf::incomplete;
    if (valid && wanted(point)) continue;
    if (!valid) at = start + 1;
    result.append(copied, start).append(replace(valid ? point : static_cast<unsigned char>(*start)));
    copied = at;
  }
  return result.append(copied, end);
}

bool is_harmless(utf::code_point point) {
  const bool control = point < 0x20 || (point >= 0x7f && point < 0xa0);
  const bool layout = point == 0x61c || point == 0x200e || point == 0x200f || (point >= 0x2028 && point <= 0x202e) ||
                      (point >= 0x2066 && point <= 0x2069);
  return !control && !layout;
}

std::string spell_out(utf::code_point point) {
  if (point == '\n') return "\\n";
  if (point == '\t') return "\\t";
  return point < 0x100 ? fmt::format("\\x{:02x}", point) : fmt::format("\\u{:04x}", point);
}

}  // namespace

std::string valid_utf8(std::string_view text) {
  return rewrite(text, [](utf::code_point) { return true; }, [](utf::code_point) { return "\uFFFD"; });
}

std::string printable(std::string_view text) { return rewrite(text, is_harmless, spell_out); }

std::string hex(ConstBytes bytes) {
  std::string digits;
  for (const std::byte byte : bytes) digits += fmt::format("{:02x}", std::to_integer<unsigned>(byte));
  return digits;
}

std::string random_id() {
  std::array<std::byte, 16> bytes{};
  fill_random(bytes);
  return hex(bytes);
}

std::string digest(std::string_view text) {
  std::array<unsigned char, SHA256_DIGEST_LENGTH> sum{};
  const bool summed = SHA256(reinterpret_cast<const unsigned char*>(text.data()), text.size(), sum.data()) != nullptr;
  INVARIANT(summed);
  return {sum.begin(), sum.end()};
}

std::string format_time(std::chrono::system_clock::time_point time) {
  const std::time_t seconds = std::chrono::system_clock::to_time_t(time);
  std::tm parts{};
  gmtime_r(&seconds, &parts);
  std::array<char, 32> text{};
  return {text.data(), std::strftime(text.data(), text.size(), "%FT%TZ", &parts)};
}

}  // namespace coppice::api
