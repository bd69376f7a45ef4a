#pragma once

#include <cstdlib>
#include <future>
#include <memory>
#include <span>
#include <vector>

#include "engine/format/layout.h"

namespace coppice::engine {

// The memory of tree nodes, which it keeps for as long as it lives. It comes in slabs that grow to the size of a huge
// page: a page fault for each new node would cost more than the write that makes it. Clearing a huge page takes
// milliseconds, so another thread does that for the next slab while this one is used up.
class NodeMemory {
 public:
  explicit NodeMemory(std::size_t node_size) : node_size_(node_size) {}

  // The contents are undefined.
  std::span<Pointer> take();

 private:
  struct Free {
    void operator()(Pointer* slab) const { std::free(slab); }
  };
  using Slab = std::unique_ptr<Pointer, Free>;

  static Slab allocate(std::size_t size);
  std::size_t next_size() const;

  std::size_t node_size_;
  std::size_t total_ = 0;
  std::vector<Slab> slabs_;
  std::future<Slab> next_;
  std::span<Pointer> rest_;
};

}  // namespace coppice::engine
