#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>

#include "base/bytes.h"
#include "base/result.h"
#include "base/task.h"

namespace coppice::engine {

// The engine's one seam to storage. Every call may be made from any executor, many at once. Memory must stay valid
// until a call completes. Offsets and lengths are multiples of alignment().
class Device {
 public:
  virtual ~Device() = default;

  // How messages name it, and how it can be opened again.
  virtual std::string name() const = 0;
  virtual std::uint64_t size() const = 0;
  // A power of two from 512 to 4096.
  virtual std::uint32_t alignment() const = 0;

  virtual Task<Status> read(std::uint64_t offset, Bytes into) = 0;
  // Like read(), but from the medium, past any cache that can be passed.
  virtual Task<Status> read_medium(std::uint64_t offset, Bytes into) { return read(offset, into); }
  // On success the bytes outlive this process, but not yet a power cut. Each 512-byte sector lands whole or not at all.
  virtual Task<Status> write(std::uint64_t offset, ConstBytes data) = 0;
  // On success every write that completed before the call outlives a power cut.
  virtual Task<Status> flush() = 0;
  // Sends completed writes on their way to the medium, so that a flush finds less to do. It promises nothing, and
  // leaves any error for flush() to report.
  virtual Task<> write_behind() { co_return; }
  // Makes sure that writes to the range cannot fail for lack of space, or fails with kNoSpace. Keeps its contents.
  virtual Task<Status> reserve(std::uint64_t offset, std::uint64_t length) = 0;
  // Makes the first flushed writes to a reserved range as cheap as later ones, where they are not. Its contents are
  // undefined afterwards.
  virtual Task<Status> prime(std::uint64_t /*offset*/, std::uint64_t /*length*/) { co_return {}; }
  // Gives up the range's space where that is possible. Its contents are undefined afterwards.
  virtual Task<Status> discard(std::uint64_t offset, std::uint64_t length) = 0;
  // Makes size() at least `size`: a file is extended, and a block device must have been enlarged already.
  virtual Task<Status> grow(std::uint64_t size) = 0;
};

struct FileOptions {
  std::optional<std::uint64_t> create_size;  // Make a new sparse file of this size; fails with kExists if there is one.
  bool direct = false;                       // Bypass the page cache.
  bool read_only = false;
  bool io_uring = true;  // Threads stand in if this is off, or if the kernel forbids io_uring.
};

// Opens a file or block device and locks it. Fails with kNotFound if it is missing and kBusy if it is locked. Blocks.
Result<std::shared_ptr<Device>> open_file_device(const std::string& path, const FileOptions& options);

// Whether the kernel lets this process use io_uring.
bool io_uring_available();

}  // namespace coppice::engine
