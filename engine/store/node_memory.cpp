#include "engine/store/node_memory.h"

#include <sys/mman.h>

#include "base/invariant.h"

namespace coppice::engine {
namespace {

constexpr std::size_t kSmallestSlab = 64 * kKiB;  // Holds a node of any size.
constexpr std::size_t kHugePage = 2 * kMiB;

}  // namespace

NodeMemory::Slab NodeMemory::allocate(std::size_t size) {
  Slab slab(static_cast<Pointer*>(std::aligned_alloc(size == kHugePage ? size : kPageSize, size)));
  INVARIANT(slab != nullptr);
  if (size == kHugePage) madvise(slab.get(), size, MADV_HUGEPAGE);
  return slab;
}

std::size_t NodeMemory::next_size() const { return std::clamp(total_, kSmallestSlab, kHugePage); }

std::span<Pointer> NodeMemory::take() {
  if (rest_.empty()) {
    const std::size_t size = next_size();
    slabs_.push_back(next_.valid() ? next_.get() : allocate(size));
    rest_ = {slabs_.back().get(), size / sizeof(Pointer)};
    total_ += size;
    if (next_size() == kHugePage) {  // Deferred if no thread is to be had.
      next_ = std::async(std::launch::async | std::launch::deferred, [] {
        Slab slab = allocate(kHugePage);
        std::fill_n(slab.get(), kHugePage / sizeof(Pointer), Pointer());
        return slab;
      });
    }
  }
  const std::span<Pointer> node = rest_.first(node_size_ / sizeof(Pointer));
  rest_ = rest_.subspan(node.size());
  return node;
}

}  // namespace coppice::engine
