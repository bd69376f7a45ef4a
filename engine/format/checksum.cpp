#include "engine/format/checksum.h"

#define XXH_STATIC_LINKING_ONLY
#include <xxhash.h>
#if defined(__x86_64__) && __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h>  // Redirects the calls below to the widest vector code that the processor has.
#endif

namespace coppice::engine {

Checksum::Checksum(std::uint64_t seed) {
  static_assert(sizeof secret_ == XXH3_SECRET_DEFAULT_SIZE);
  XXH3_generateSecret_fromSeed(secret_.data(), seed);
}

std::uint32_t Checksum::of_block(ConstBytes block, Salt salt) const {
  const std::uint32_t sum = static_cast<std::uint32_t>(wide(block)) ^ static_cast<std::uint32_t>(salt);
  return sum == 0 ? 1 : sum;
}

std::uint64_t Checksum::wide(ConstBytes bytes) const {
  return XXH3_64bits_withSecret(bytes.data(), bytes.size(), secret_.data(), secret_.size());
}

}  // namespace coppice::engine
