#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.h"

namespace coppice::http {

// A request's target, decoded.
struct Target {
  std::vector<std::string> segments;  // None for "/".
  std::map<std::string, std::string> query;
};

// Where a server is.
struct Origin {
  bool tls = false;
  std::string host;  // A name or an address, without brackets.
  std::uint16_t port = 0;

  std::string authority() const;
  std::string url() const { return (tls ? "https://" : "http://") + authority(); }
};

// Refuses a query that names one parameter twice.
Result<Target> parse_target(std::string_view text);
// Takes "http://HOST[:PORT]" or "https://HOST[:PORT]".
Result<Origin> parse_origin(std::string_view url);
// Makes `text` one path segment or query value.
std::string percent_encode(std::string_view text);

}  // namespace coppice::http
