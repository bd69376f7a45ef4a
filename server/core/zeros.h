#pragma once

#include <algorithm>
#include <vector>

#include "engine/types.h"

namespace coppice::server {

// Cuts `data`, which belongs at `offset` of a disk, into runs of blocks that are all zeros, or of which none is.
inline std::vector<engine::Extent> split_at_zeros(std::uint64_t offset, ConstBytes data, std::size_t block_size) {
  std::vector<engine::Extent> runs;
  while (!data.empty()) {
    const std::size_t length = std::min(block_size - offset % block_size, data.size());
    const bool zero = all_zero(data.first(length));
    if (runs.empty() || runs.back().zero != zero) runs.push_back({offset, 0, zero});
    runs.back().length += length;
    offset += length;
    data = data.subspan(length);
  }
  return runs;
}

}  // namespace coppice::server
