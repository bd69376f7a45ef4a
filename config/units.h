// Sizes, durations and addresses as people type them, in a file or on the command line. Errors are kInvalid.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>

#include "base/result.h"

namespace coppice::config {

// "4096", "10G", "1.5 GiB", "500mb". K, M, G, T, P and KiB... are binary; KB, MB, GB... are decimal.
Result<std::uint64_t> parse_size(std::string_view text);
// A size, which may end in "/s".
Result<std::uint64_t> parse_bandwidth(std::string_view text);
// "30s", "15m", "1h30m", "2 days", "1w", "hourly". A bare number is refused.
Result<std::chrono::seconds> parse_duration(std::string_view text);
// "80%", "0.5 %": from 0 to 100. A bare number is refused.
Result<double> parse_percent(std::string_view text);

// For people, to three or four digits: "512 B", "1.5 GiB".
std::string format_size(std::uint64_t bytes);
// Exact, and fit for parse_duration(): "1h30m".
std::string format_duration(std::chrono::seconds duration);

struct Endpoint {
  std::string host;  // An IP address in its usual spelling, without brackets.
  std::uint16_t port = 0;

  bool loopback() const;
  bool wildcard() const;
  std::string to_string() const;  // IPv6 in brackets.
  bool operator==(const Endpoint&) const = default;
};

// "192.0.2.7:3260", "[::1]:3260", "localhost:3260", or any of them without the port.
Result<Endpoint> parse_endpoint(std::string_view text, std::uint16_t default_port);

// An iqn., eui. or naa. name, in lower case.
Result<std::string> parse_iscsi_name(std::string_view text);
// 16 or 32 hexadecimal digits, perhaps after "naa." or "0x", as bare digits in lower case.
Result<std::string> parse_naa(std::string_view text);

std::string to_lower(std::string_view text);

}  // namespace coppice::config
