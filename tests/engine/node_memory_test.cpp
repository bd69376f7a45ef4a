#include "engine/store/node_memory.h"

#include <gtest/gtest.h>

#include <algorithm>

namespace coppice::engine {
namespace {

// Far enough for several slabs that another thread has cleared.
TEST(NodeMemory, NoNodeSharesMemoryOrIsClearedAfterItWasTaken) {
  constexpr std::size_t kNodeSize = 4096;
  std::vector<Bytes> nodes(12 * kMiB / kNodeSize);
  const auto fill_of = [](std::size_t index) { return static_cast<std::byte>(1 + index % 251); };
  NodeMemory memory(kNodeSize);
  for (std::size_t index = 0; index < nodes.size(); ++index) {
    nodes[index] = std::as_writable_bytes(memory.take());
    std::ranges::fill(nodes[index], fill_of(index));
  }
  for (std::size_t index = 0; index < nodes.size(); ++index) {
    ASSERT_EQ(std::ranges::count(nodes[index], fill_of(index)), kNodeSize) << index;
  }
}

}  // namespace
}  // namespace coppice::engine
