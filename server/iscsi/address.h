#pragma once

#include <sys/socket.h>

#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace coppice::server {

// An IPv4 or IPv6 address, without a zone. Every spelling of one address compares equal, IPv4-mapped ones included.
class IpAddress {
 public:
  // IPv6 may be in brackets.
  static std::optional<IpAddress> parse(std::string_view text);
  static IpAddress of(const sockaddr_storage& address);

  bool is_v4() const;
  bool is_loopback() const;
  bool is_wildcard() const;
  // Whether the first `bits` of the 128 are equal. An IPv4 address has the last 32.
  bool shares_prefix(const IpAddress& other, unsigned bits) const;
  // IPv6 in brackets.
  std::string text() const;

  auto operator<=>(const IpAddress&) const = default;

 private:
  static IpAddress from_v4(const void* bytes);

  std::array<std::uint8_t, 16> bytes_{};
};

struct Endpoint {
  static Endpoint of(const sockaddr_storage& address);
  std::string text() const { return address.text() + ":" + std::to_string(port); }

  IpAddress address;
  std::uint16_t port = 0;
};

}  // namespace coppice::server
