#pragma once

#include <cstdlib>
#include <memory>
#include <span>
#include <vector>

#include "engine/format/layout.h"

namespace coppice::engine {

// The memory of tree nodes, which it keeps for as long as it lives. It comes in slabs that grow to the size of a huge
// page: a page fault for each new node would cost more than the write that makes it.
class NodeMemory {
 public:
  explicit NodeMemory(std::size_t node_size) : node_size_(node_size) {}

  // The contents are undefined.
  std::span<Pointer> take();

 private:
  struct Free {
    void operator()(Pointer* slab) const { std::free(slab); }
  };

  std::size_t node_size_;
  std::size_t total_ = 0;
  std::vector<std::unique_ptr<Pointer, Free>> slabs_;
  std::span<Pointer> rest_;
};

}  // namespace coppice::engine
