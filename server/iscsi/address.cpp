#include "server/iscsi/address.h"

#include <arpa/inet.h>

#include <algorithm>
#include <cstring>

#include "base/bytes.h"

namespace coppice::server {
namespace {

constexpr std::array<std::uint8_t, 12> kV4Prefix = {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff};

}  // namespace

IpAddress IpAddress::from_v4(const void* bytes) {
  IpAddress address;
  std::memcpy(std::ranges::copy(kV4Prefix, address.bytes_.data()).out, bytes, sizeof(in_addr));
  return address;
}

std::optional<IpAddress> IpAddress::parse(std::string_view text) {
  if (text.find('\0') != std::string_view::npos) return std::nullopt;
  if (in_addr v4{}; inet_pton(AF_INET, std::string(text).c_str(), &v4) == 1) return from_v4(&v4);
  if (text.starts_with('[') && text.ends_with(']')) text = text.substr(1, text.size() - 2);
  IpAddress address;
  if (inet_pton(AF_INET6, std::string(text).c_str(), address.bytes_.data()) != 1) return std::nullopt;
  return address;
}

IpAddress IpAddress::of(const sockaddr_storage& address) {
  if (address.ss_family == AF_INET) {
    const auto v4 = load<sockaddr_in>(bytes_of(address));
    return from_v4(&v4.sin_addr);
  }
  const auto v6 = load<sockaddr_in6>(bytes_of(address));
  return load<IpAddress>(bytes_of(v6.sin6_addr));
}

bool IpAddress::is_v4() const { return std::equal(kV4Prefix.begin(), kV4Prefix.end(), bytes_.begin()); }

bool IpAddress::is_loopback() const {
  return is_v4() ? bytes_[kV4Prefix.size()] == IN_LOOPBACKNET : *this == load<IpAddress>(bytes_of(in6addr_loopback));
}

bool IpAddress::is_wildcard() const { return all_zero(bytes_of(bytes_).subspan(is_v4() ? kV4Prefix.size() : 0)); }

bool IpAddress::shares_prefix(const IpAddress& other, unsigned bits) const {
  const std::size_t whole = bits / 8;
  if (!std::equal(bytes_.begin(), bytes_.begin() + whole, other.bytes_.begin())) return false;
  return bits % 8 == 0 || (bytes_[whole] ^ other.bytes_[whole]) >> (8 - bits % 8) == 0;
}

std::string IpAddress::text() const {
  std::array<char, INET6_ADDRSTRLEN> text{};
  if (is_v4()) return inet_ntop(AF_INET, &bytes_[kV4Prefix.size()], text.data(), text.size());
  return std::string("[") + inet_ntop(AF_INET6, bytes_.data(), text.data(), text.size()) + "]";
}

Endpoint Endpoint::of(const sockaddr_storage& address) {
  static_assert(offsetof(sockaddr_in, sin_port) == offsetof(sockaddr_in6, sin6_port));
  return {IpAddress::of(address), ntohs(load<sockaddr_in>(bytes_of(address)).sin_port)};
}

}  // namespace coppice::server
