#pragma once

#include <array>
#include <cstdint>

#include "base/bytes.h"

namespace coppice::engine {

// Mixed into a block's checksum, so that one kind cannot pass for another. A node's salt is its level, from 1 up.
enum class Salt : std::uint32_t { kData = 0, kMap = 0x100, kCatalog = 0x101 };

constexpr Salt salt_of(int level) { return static_cast<Salt>(level); }

// XXH3, keyed by a pool's seed.
class Checksum {
 public:
  explicit Checksum(std::uint64_t seed);

  // Never zero.
  std::uint32_t of_block(ConstBytes block, Salt salt) const;
  std::uint64_t wide(ConstBytes bytes) const;

 private:
  alignas(64) std::array<unsigned char, 192> secret_{};
};

}  // namespace coppice::engine
