#include "config/text.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <boost/locale/utf.hpp>
#include <cerrno>
#include <iterator>

#include "config/units.h"

namespace coppice::config {
namespace {

namespace utf = boost::locale::utf;
using namespace std::string_view_literals;

constexpr std::string_view kByteOrderMark = "\xef\xbb\xbf";

bool broken(utf::code_point point) { return point == utf::illegal || point == utf::incomplete; }
bool is_control(utf::code_point point) { return point < 0x20 || (point >= 0x7f && point < 0xa0); }

template <class Unit>
std::string to_utf8(std::string_view bytes, bool big_endian) {
  std::basic_string<Unit> units(bytes.size() / sizeof(Unit), 0);
  for (std::size_t index = 0; index < units.size() * sizeof(Unit); ++index) {
    const std::size_t place = big_endian ? sizeof(Unit) - 1 - index % sizeof(Unit) : index % sizeof(Unit);
    units[index / sizeof(Unit)] |=
        static_cast<Unit>(utf::code_point{static_cast<unsigned char>(bytes[index])} << (8 * place));
  }
  std::string text;
  for (auto next = units.begin(); next != units.end();) {
    const utf::code_point point = utf::utf_traits<Unit>::decode(next, units.end());
    if (broken(point)) {
      text += '\xff';
    } else {
      utf::utf_traits<char>::encode(point, std::back_inserter(text));
    }
  }
  if (bytes.size() % sizeof(Unit) != 0) text += '\xff';
  return text;
}

// YAML 1.2, 5.2: without a byte-order mark, the zero bytes of the first character tell the encoding.
std::string to_utf8(std::string_view bytes) {
  if (bytes.starts_with("\0\0"sv)) return to_utf8<char32_t>(bytes, true);
  if (bytes.size() >= 4 && bytes.substr(2, 2) == "\0\0"sv) return to_utf8<char32_t>(bytes, false);
  if (bytes.starts_with("\xfe\xff") || bytes.starts_with('\0')) return to_utf8<char16_t>(bytes, true);
  if (bytes.starts_with("\xff\xfe") || (bytes.size() >= 2 && bytes[1] == '\0')) return to_utf8<char16_t>(bytes, false);
  return std::string(bytes);
}

// Calls `visit` with each character and its bytes; a byte that is not UTF-8 comes alone, as utf::illegal.
template <class Visit>
void for_each_character(std::string_view text, Visit visit) {
  while (!text.empty()) {
    const auto* next = text.begin();
    const utf::code_point point = utf::utf_traits<char>::decode(next, text.end());
    const std::size_t length = broken(point) ? 1 : static_cast<std::size_t>(next - text.begin());
    visit(broken(point) ? utf::illegal : point, text.substr(0, length));
    text.remove_prefix(length);
  }
}

}  // namespace

Result<std::string> read_file(const std::string& path, std::size_t limit) {
  const int file = open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK);
  if (file < 0) return system_error("cannot read " + path, errno);
  fcntl(file, F_SETFL, 0);
  std::string bytes;
  std::array<char, 16384> piece{};
  int failure = 0;
  while (bytes.size() <= limit && failure == 0) {
    const ssize_t count = read(file, piece.data(), piece.size());
    if (count == 0) break;
    if (count > 0) bytes.append(piece.data(), static_cast<std::size_t>(count));
    if (count < 0 && errno != EINTR) failure = errno;
  }
  close(file);
  if (failure != 0) return system_error("cannot read " + path, failure);
  if (bytes.size() > limit) {
    return Error(ErrorCode::kInvalid, fmt::format("{} is larger than the limit of {}", path, format_size(limit)));
  }
  return bytes;
}

std::string decode_text(std::string_view bytes) {
  const std::string utf8 = to_utf8(bytes);
  std::string_view rest = utf8;
  while (rest.starts_with(kByteOrderMark)) rest.remove_prefix(kByteOrderMark.size());
  if (rest.ends_with('\x1a')) rest.remove_suffix(1);  // DOS marks the end of a file so.
  std::string text;
  for (std::size_t index = 0; index < rest.size(); ++index) {
    if (rest[index] != '\r') {
      text += rest[index];
    } else if (!rest.substr(index + 1).starts_with('\n') && !rest.substr(index + 1).starts_with("\r\n")) {
      text += '\n';
    }
  }
  return text;
}

bool is_utf8(std::string_view text) {
  bool good = true;
  for_each_character(text, [&](utf::code_point point, std::string_view /*bytes*/) { good = good && !broken(point); });
  return good;
}

bool has_control_character(std::string_view text) {
  bool found = false;
  for_each_character(text,
                     [&](utf::code_point point, std::string_view /*bytes*/) { found = found || is_control(point); });
  return found;
}

std::string printable(std::string_view text) {
  std::string shown;
  for_each_character(text, [&](utf::code_point point, std::string_view bytes) {
    if (!broken(point) && !is_control(point)) {
      shown += bytes;
      return;
    }
    for (const char byte : bytes) shown += fmt::format("\\x{:02x}", static_cast<unsigned char>(byte));
  });
  return shown;
}

}  // namespace coppice::config
