#pragma once

#include <array>
#include <cstdint>

#include "base/bytes.h"

namespace coppice::iscsi {

// The CRC32C of a header or data segment that may come in parts.
class Digest {
 public:
  static constexpr std::size_t kSize = 4;

  Digest& add(ConstBytes bytes);
  // As sent.
  std::array<std::byte, kSize> value() const;

 private:
  std::uint32_t state_ = 0xffffffff;
};

}  // namespace coppice::iscsi
