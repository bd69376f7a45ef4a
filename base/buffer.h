#pragma once

#include <cstddef>
#include <utility>

#include "base/bytes.h"

namespace coppice {

// Page-aligned memory from a bounded per-thread pool, fit for direct I/O. It starts with whatever its last user left
// in it, so fill every byte before sending any. It may be destroyed on any thread.
class Buffer {
 public:
  static constexpr std::size_t kAlignment = 4096;

  Buffer() = default;
  explicit Buffer(std::size_t size);
  Buffer(Buffer&& other) noexcept { swap(other); }
  Buffer& operator=(Buffer&& other) noexcept {
    Buffer(std::move(other)).swap(*this);
    return *this;
  }
  ~Buffer();

  static Buffer zeroed(std::size_t size);
  static Buffer copy_of(ConstBytes bytes);

  std::byte* data() const { return data_; }
  std::size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }
  Bytes bytes() const { return {data_, size_}; }

  // Keeps at most the first `size` bytes.
  void truncate(std::size_t size) { size_ = std::min(size_, size); }

 private:
  void swap(Buffer& other) noexcept {
    std::swap(data_, other.data_);
    std::swap(size_, other.size_);
    std::swap(capacity_, other.capacity_);
  }

  std::byte* data_ = nullptr;
  std::size_t size_ = 0;
  std::size_t capacity_ = 0;
};

}  // namespace coppice
