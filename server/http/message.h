// HTTP messages as plain values, so that Beast stays inside wire.cpp.
#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <string_view>

namespace coppice::http {

// Names are in lower case. Repeated fields are joined with commas.
using Headers = std::map<std::string, std::string, std::less<>>;

// Empty if there is no such field.
inline std::string_view header(const Headers& headers, std::string_view name) {
  const auto found = headers.find(name);
  return found == headers.end() ? std::string_view() : std::string_view(found->second);
}

struct Request {
  std::string method;
  std::string target;  // The path and query, still percent-encoded.
  Headers headers;
  std::string body;
  std::string peer;  // On the server: the client's address and port.
};

enum class Code : std::uint16_t {
  kOk = 200,
  kCreated = 201,
  kAccepted = 202,
  kBadRequest = 400,
  kUnauthorized = 401,
  kForbidden = 403,
  kNotFound = 404,
  kMethodNotAllowed = 405,
  kRequestTimeout = 408,
  kConflict = 409,
  kContentTooLarge = 413,
  kHeadersTooLarge = 431,
  kInternalError = 500,
  kUnavailable = 503,
  kInsufficientStorage = 507,
};

struct Response {
  Code status = Code::kOk;
  Headers headers;
  std::string body;

  bool succeeded() const { return static_cast<int>(status) / 100 == 2; }
};

}  // namespace coppice::http
