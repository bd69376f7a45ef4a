#include "config/units.h"

#include <arpa/inet.h>
#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <optional>

namespace coppice::config {
namespace {

using Wide = unsigned __int128;

constexpr std::string_view kDigits = "0123456789";
constexpr std::string_view kLetters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ";
constexpr std::size_t kMaxDigits = 19;
constexpr std::size_t kMaxIscsiName = 223;

Error invalid(std::string_view text, std::string_view why) {
  return {ErrorCode::kInvalid, fmt::format("\"{}\" {}", text.substr(0, 256), why)};
}

bool only(std::string_view text, std::string_view set) { return text.find_first_not_of(set) == std::string_view::npos; }
bool is_hex(std::string_view text) { return only(text, "0123456789abcdef"); }

// Removes and returns the characters of `set` that `text` starts with.
std::string_view take(std::string_view& text, std::string_view set) {
  const std::string_view head = text.substr(0, text.find_first_not_of(set));
  text.remove_prefix(head.size());
  return head;
}

// Word processors and web pages put a no-break space between a number and its unit.
void skip_spaces(std::string_view& text) {
  for (bool more = true; more;) {
    more = false;
    for (const std::string_view space : {" ", "\t", "\u00a0", "\u202f"}) {
      if (!text.starts_with(space)) continue;
      text.remove_prefix(space.size());
      more = true;
    }
  }
}

// A decimal number, kept exact: digits / scale.
struct Decimal {
  Wide times(std::uint64_t unit) const { return (digits * unit + scale - 1) / scale; }

  Wide digits = 0;
  Wide scale = 1;
};

std::optional<Decimal> take_number(std::string_view& text) {
  skip_spaces(text);
  const std::string_view whole = take(text, kDigits);
  std::string_view fraction;
  if (text.starts_with('.')) {
    text.remove_prefix(1);
    fraction = take(text, kDigits);
    if (fraction.empty()) return std::nullopt;
  }
  const std::size_t count = whole.size() + fraction.size();
  if (count == 0 || count > kMaxDigits) return std::nullopt;
  Decimal number;
  for (const char digit : whole) number.digits = number.digits * 10 + static_cast<unsigned>(digit - '0');
  for (const char digit : fraction) {
    number.digits = number.digits * 10 + static_cast<unsigned>(digit - '0');
    number.scale *= 10;
  }
  skip_spaces(text);
  return number;
}

std::optional<std::uint64_t> size_unit(std::string_view unit) {
  if (unit.empty() || unit == "b" || unit == "byte" || unit == "bytes") return 1;
  const std::size_t power = std::string_view("kmgtp").find(unit.front());
  const std::string_view rest = unit.substr(1);
  if (power == std::string_view::npos || !(rest.empty() || rest == "i" || rest == "ib" || rest == "b")) return {};
  std::uint64_t factor = 1;
  for (std::size_t step = 0; step <= power; ++step) factor *= rest == "b" ? 1000 : 1024;
  return factor;
}

struct TimeUnit {
  std::uint64_t seconds;
  std::array<std::string_view, 5> names;  // The shortest first.
};

constexpr std::array<TimeUnit, 5> kTimeUnits{{
    {604'800, {"w", "wk", "wks", "week", "weeks"}},
    {86'400, {"d", "day", "days"}},
    {3'600, {"h", "hr", "hrs", "hour", "hours"}},
    {60, {"m", "min", "mins", "minute", "minutes"}},
    {1, {"s", "sec", "secs", "second", "seconds"}},
}};

std::optional<std::string> usual_address(const std::string& host) {
  std::array<unsigned char, sizeof(in6_addr)> binary{};
  std::array<char, INET6_ADDRSTRLEN> text{};
  for (const int family : {AF_INET, AF_INET6}) {
    if (inet_pton(family, host.c_str(), binary.data()) == 1) {
      return inet_ntop(family, binary.data(), text.data(), text.size());
    }
  }
  return std::nullopt;
}

bool is_iqn(std::string_view name) {
  const bool dated = name.size() > 12 && only(name.substr(4, 4), kDigits) && name[8] == '-' &&
                     only(name.substr(9, 2), kDigits) && name[11] == '.';
  return dated && only(name, "abcdefghijklmnopqrstuvwxyz0123456789.-:_");
}

}  // namespace

Result<std::uint64_t> parse_size(std::string_view text) {
  if (text.find(',') != std::string_view::npos) {
    return invalid(text, "is ambiguous: leave out commas between thousands, and write a fraction as in 1.5GiB");
  }
  std::string_view rest = text;
  const std::optional<Decimal> number = take_number(rest);
  const std::optional<std::uint64_t> unit = size_unit(to_lower(take(rest, kLetters)));
  skip_spaces(rest);
  if (!number || !unit || !rest.empty() || (*unit == 1 && number->scale != 1)) {
    return invalid(text, "is not a size: write a number and a unit, such as 512MiB, 10G or 1.5TB");
  }
  const Wide bytes = number->times(*unit);
  if (bytes > INT64_MAX) return invalid(text, "is too large");
  return static_cast<std::uint64_t>(bytes);
}

Result<std::uint64_t> parse_bandwidth(std::string_view text) {
  if (text.ends_with("/s") || text.ends_with("/S")) text.remove_suffix(2);
  return parse_size(text);
}

Result<std::chrono::seconds> parse_duration(std::string_view text) {
  constexpr std::uint64_t kLongest = 100ULL * 365 * 86'400;
  const std::string lower = to_lower(text);
  if (lower == "hourly") return std::chrono::hours(1);
  if (lower == "daily") return std::chrono::days(1);
  if (lower == "weekly") return std::chrono::weeks(1);
  Wide total = 0;
  std::string_view rest = text;
  do {
    const std::optional<Decimal> number = take_number(rest);
    const std::string_view typed = take(rest, kLetters);
    if (typed == "M") return invalid(text, "could mean minutes or months: write m for minutes, or d for days");
    const std::string name = to_lower(typed);
    const auto* unit = std::ranges::find_if(
        kTimeUnits, [&](const TimeUnit& row) { return std::ranges::find(row.names, name) != row.names.end(); });
    if (!number || name.empty() || unit == kTimeUnits.end() || number->digits * unit->seconds % number->scale != 0) {
      return invalid(text, "is not a duration: write whole seconds or more with a unit, such as 30s, 15m, 1h or 7d");
    }
    total += number->times(unit->seconds);
    if (total > kLongest) return invalid(text, "is too long");
    skip_spaces(rest);
  } while (!rest.empty());
  return std::chrono::seconds(static_cast<std::int64_t>(total));
}

Result<double> parse_percent(std::string_view text) {
  std::string_view rest = text;
  const std::optional<Decimal> number = take_number(rest);
  if (!number || rest != "%" || number->digits > 100 * number->scale) {
    return invalid(text, "is not a percentage: write one from 0% to 100%, with its sign");
  }
  return static_cast<double>(number->digits) / static_cast<double>(number->scale);
}

std::string format_size(std::uint64_t bytes) {
  if (bytes < 1024) return fmt::format("{} B", bytes);
  auto value = static_cast<double>(bytes) / 1024;
  const char* prefix = "KMGTPE";
  for (; value >= 1023.5; ++prefix) value /= 1024;
  if (value >= 100) return fmt::format("{:.0f} {}iB", value, *prefix);
  return fmt::format("{:.3g} {}iB", value, *prefix);
}

std::string format_duration(std::chrono::seconds duration) {
  auto left = static_cast<std::uint64_t>(duration.count());
  std::string text;
  for (const TimeUnit& unit : kTimeUnits) {
    if (left >= unit.seconds) text += fmt::format("{}{}", left / unit.seconds, unit.names.front());
    left %= unit.seconds;
  }
  return text.empty() ? "0s" : text;
}

bool Endpoint::loopback() const { return host.starts_with("127.") || host == "::1"; }
bool Endpoint::wildcard() const { return host == "0.0.0.0" || host == "::"; }

std::string Endpoint::to_string() const {
  return host.find(':') == std::string::npos ? fmt::format("{}:{}", host, port) : fmt::format("[{}]:{}", host, port);
}

Result<Endpoint> parse_endpoint(std::string_view text, std::uint16_t default_port) {
  std::string_view host = text;
  std::uint16_t port = default_port;
  const bool bare_ipv6 = !text.starts_with('[') && std::ranges::count(text, ':') > 1;
  if (bare_ipv6 && text != "::" && text != "::1") {
    return invalid(text, "is ambiguous: put an IPv6 address in brackets, as in \"[::1]:3260\"");
  }
  if (const std::size_t colon = text.rfind(':'); colon != std::string_view::npos && !bare_ipv6 && text.back() != ']') {
    host = text.substr(0, colon);
    const char* end = text.data() + text.size();
    const auto [stop, error] = std::from_chars(text.data() + colon + 1, end, port);
    if (error != std::errc() || stop != end) return invalid(text, "needs a port from 0 to 65535 after its colon");
  }
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);
  const std::string lower = to_lower(host);
  const std::optional<std::string> address = usual_address(lower == "localhost" ? "127.0.0.1" : lower);
  if (!address) {
    return invalid(text,
                   fmt::format("is not an IP address and port, such as 127.0.0.1:{0} or 0.0.0.0:{0}", default_port));
  }
  return Endpoint{*address, port};
}

Result<std::string> parse_iscsi_name(std::string_view text) {
  std::string name = to_lower(text);
  const std::string_view digits = std::string_view(name).substr(std::min<std::size_t>(4, name.size()));
  const bool good = (name.starts_with("iqn.") && is_iqn(name) && name.size() <= kMaxIscsiName) ||
                    (name.starts_with("eui.") && is_hex(digits) && digits.size() == 16) ||
                    (name.starts_with("naa.") && is_hex(digits) && (digits.size() == 16 || digits.size() == 32));
  if (good) return name;
  return invalid(text,
                 "is not an iSCSI name: write one like iqn.2026-12.com.example:disks, of at most 223 letters, digits "
                 "and \".-:_\"");
}

Result<std::string> parse_naa(std::string_view text) {
  std::string digits = to_lower(text);
  if (digits.starts_with("naa.")) digits.erase(0, 4);
  if (digits.starts_with("0x")) digits.erase(0, 2);
  const bool fits = digits.size() == 32 ? digits[0] == '6' : digits.size() == 16 && only(digits.substr(0, 1), "235");
  if (fits && is_hex(digits)) return digits;
  return invalid(text, "is not an NAA: write 32 hexadecimal digits that start with 6, or 16 that start with 2, 3 or 5");
}

std::string to_lower(std::string_view text) {
  std::string lower(text);
  for (char& letter : lower) {
    if (letter >= 'A' && letter <= 'Z') letter = static_cast<char>(letter - 'A' + 'a');
  }
  return lower;
}

}  // namespace coppice::config
