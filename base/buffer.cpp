#include "base/buffer.h"

#include <array>
#include <bit>
#include <cstdlib>
#include <vector>

#include "base/invariant.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(memory, size) static_cast<void>(0)
#define ASAN_UNPOISON_MEMORY_REGION(memory, size) static_cast<void>(0)
#endif

namespace coppice {
namespace {

constexpr std::size_t kLargestPooled = 2 * kMiB;
constexpr std::size_t kIdleBytesPerThread = 16 * kMiB;

thread_local bool shelves_gone = false;  // Buffers can outlive their thread's pool.

// Idle memory, one shelf for each power of two.
class Shelves {
 public:
  ~Shelves() {
    shelves_gone = true;
    for (const auto& shelf : shelves_) {
      for (std::byte* memory : shelf) std::free(memory);
    }
  }

  // Null if there is none, and the caller must allocate it.
  std::byte* lend(std::size_t capacity) {
    ++lent_[std::countr_zero(capacity)];
    return take(capacity);
  }

  // Keeps no more than it has lent, or a thread that destroys another's buffers would slowly fill up with them.
  void put(std::byte* memory, std::size_t capacity) {
    std::size_t& lent = lent_[std::countr_zero(capacity)];
    if (lent == 0) return std::free(memory);
    --lent;
    shelve(memory, capacity);
  }

 private:
  std::byte* take(std::size_t capacity) {
    auto& shelf = shelves_[std::countr_zero(capacity)];
    if (shelf.empty()) return nullptr;
    std::byte* memory = shelf.back();
    shelf.pop_back();
    idle_ -= capacity;
    ASAN_UNPOISON_MEMORY_REGION(memory, capacity);
    return memory;
  }

  void shelve(std::byte* memory, std::size_t capacity) {
    for (std::size_t size = kLargestPooled; idle_ + capacity > kIdleBytesPerThread;) {
      std::byte* surplus = take(size);
      if (surplus == nullptr) size /= 2;
      std::free(surplus);
    }
    ASAN_POISON_MEMORY_REGION(memory, capacity);
    shelves_[std::countr_zero(capacity)].push_back(memory);
    idle_ += capacity;
  }

  std::array<std::vector<std::byte*>, std::bit_width(kLargestPooled)> shelves_;
  std::array<std::size_t, std::bit_width(kLargestPooled)> lent_{};
  std::size_t idle_ = 0;
};

thread_local Shelves shelves;

bool pooled(std::size_t capacity) { return capacity <= kLargestPooled && !shelves_gone; }

}  // namespace

Buffer::Buffer(std::size_t size) : size_(size) {
  if (size == 0) return;
  capacity_ = size <= kLargestPooled ? std::bit_ceil(std::max(size, kAlignment)) : round_up(size, kAlignment);
  if (pooled(capacity_)) data_ = shelves.lend(capacity_);
  if (data_ == nullptr) data_ = static_cast<std::byte*>(std::aligned_alloc(kAlignment, capacity_));
  INVARIANT(data_ != nullptr);
}

Buffer::~Buffer() {
  if (data_ != nullptr && pooled(capacity_)) {
    shelves.put(data_, capacity_);
  } else {
    std::free(data_);
  }
}

Buffer Buffer::zeroed(std::size_t size) {
  Buffer buffer(size);
  std::fill_n(buffer.data(), size, std::byte{0});
  return buffer;
}

Buffer Buffer::copy_of(ConstBytes bytes) {
  Buffer buffer(bytes.size());
  std::copy(bytes.begin(), bytes.end(), buffer.data());
  return buffer;
}

}  // namespace coppice
