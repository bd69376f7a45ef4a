#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>
#include <string_view>
#include <type_traits>

namespace coppice {

using Bytes = std::span<std::byte>;
using ConstBytes = std::span<const std::byte>;

inline constexpr std::uint64_t kKiB = 1ULL << 10;
inline constexpr std::uint64_t kMiB = 1ULL << 20;
inline constexpr std::uint64_t kGiB = 1ULL << 30;
inline constexpr std::uint64_t kTiB = 1ULL << 40;
inline constexpr std::uint64_t kPiB = 1ULL << 50;

constexpr std::uint64_t divide_up(std::uint64_t value, std::uint64_t unit) {
  return value / unit + (value % unit != 0 ? 1 : 0);
}
constexpr std::uint64_t round_up(std::uint64_t value, std::uint64_t unit) { return divide_up(value, unit) * unit; }
constexpr std::uint64_t round_down(std::uint64_t value, std::uint64_t unit) { return value - value % unit; }

inline ConstBytes to_bytes(std::string_view text) { return std::as_bytes(std::span(text)); }
inline std::string_view to_text(ConstBytes bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

inline bool all_zero(ConstBytes bytes) {
  return bytes.empty() ||
         (bytes[0] == std::byte{0} && std::memcmp(bytes.data(), bytes.data() + 1, bytes.size() - 1) == 0);
}

// The bytes of a wire or disk layout.
template <class Layout>
  requires std::is_trivially_copyable_v<Layout>
ConstBytes bytes_of(const Layout& layout) {
  return std::as_bytes(std::span(&layout, 1));
}

// The layout at the start of `bytes`. Whatever they are too short for is zero.
template <class Layout>
  requires std::is_trivially_copyable_v<Layout>
Layout load(ConstBytes bytes) {
  Layout layout{};
  std::copy_n(bytes.data(), std::min(bytes.size(), sizeof layout), reinterpret_cast<std::byte*>(&layout));
  return layout;
}

}  // namespace coppice
