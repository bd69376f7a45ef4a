#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <string>
#include <string_view>

#include "base/buffer.h"

namespace coppice::fuzz {

// Takes an input apart from its front. Past the end, everything is zeros.
class Input {
 public:
  explicit Input(std::string_view bytes) : rest_(bytes) {}

  bool empty() const { return rest_.empty(); }

  std::string bytes(std::size_t size) {
    std::string taken(rest_.substr(0, size));
    rest_.remove_prefix(taken.size());
    taken.resize(size);
    return taken;
  }

  // Big-endian.
  std::uint32_t number(std::size_t width) {
    std::uint32_t value = 0;
    for (const char byte : bytes(width)) value = value << 8 | static_cast<unsigned char>(byte);
    return value;
  }

  // A length of two bytes, and as much of that as there is.
  std::string counted() {
    const std::size_t size = number(2);
    return bytes(std::min(size, rest_.size()));
  }

 private:
  std::string_view rest_;
};

// What Input::counted() reads.
inline std::string counted(const std::string& bytes) {
  return std::string{static_cast<char>(bytes.size() >> 8), static_cast<char>(bytes.size())} + bytes;
}

// Leaves `fill` in the pooled memory that the next two Buffers of this size will get.
inline void soil_buffers(std::size_t size, char fill) {
  const Buffer first(std::bit_ceil(std::max(size, Buffer::kAlignment))), second(first.size());
  std::memset(first.data(), fill, first.size());
  std::memset(second.data(), fill, second.size());
}

}  // namespace coppice::fuzz
