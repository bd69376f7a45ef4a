#include "engine/store/node_memory.h"

#include <sys/mman.h>

#include "base/invariant.h"

namespace coppice::engine {
namespace {

constexpr std::size_t kSmallestSlab = 64 * kKiB;  // Holds a node of any size.
constexpr std::size_t kHugePage = 2 * kMiB;

}  // namespace

std::span<Pointer> NodeMemory::take() {
  if (rest_.empty()) {
    const std::size_t size = std::clamp(total_, kSmallestSlab, kHugePage);
    slabs_.emplace_back(static_cast<Pointer*>(std::aligned_alloc(size == kHugePage ? size : kPageSize, size)));
    INVARIANT(slabs_.back() != nullptr);
    if (size == kHugePage) madvise(slabs_.back().get(), size, MADV_HUGEPAGE);
    rest_ = {slabs_.back().get(), size / sizeof(Pointer)};
    total_ += size;
  }
  const std::span<Pointer> node = rest_.first(node_size_ / sizeof(Pointer));
  rest_ = rest_.subspan(node.size());
  return node;
}

}  // namespace coppice::engine
