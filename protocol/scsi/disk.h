#pragma once

#include <cstdint>
#include <functional>
#include <string>

#include "base/bytes.h"
#include "base/result.h"
#include "base/task.h"

namespace coppice::scsi {

// The storage behind a logical unit. Offsets and lengths are bytes, in whole sectors. Every call may be made from any
// Executor, many at once; spans must stay valid until it completes. Fails with kOutOfRange, kReadOnly, kMasked,
// kNoSpace, kCorrupt, kIo, or kNotFound once the disk is gone. With `durable`, a change survives a power cut on return.
class Disk {
 public:
  static constexpr std::size_t kMaxAtomicBytes = kMiB;

  // A stretch that is all mapped or all a hole.
  struct Run {
    std::uint64_t length = 0;
    bool mapped = false;
  };

  // The space behind the disk, for log page 0C.
  struct Space {
    std::uint64_t used = 0;
    std::uint64_t available = 0;
  };

  virtual ~Disk() = default;

  virtual std::uint64_t size() const = 0;
  virtual std::uint32_t sector_size() const = 0;
  // The unit of allocation, from 1 KiB to 64 KiB. Smaller writes cost a read.
  virtual std::uint32_t block_size() const = 0;
  virtual bool read_only() const = 0;
  // Whether another server may take it over unnoticed. It then has no write cache, and no reboot clears its state.
  virtual bool shared() const { return false; }
  virtual Space space() const = 0;

  virtual Task<Status> read(std::uint64_t offset, Bytes into) = 0;
  // Up to kMaxAtomicBytes land whole or not at all, also across a power cut.
  virtual Task<Status> write(std::uint64_t offset, ConstBytes data, bool durable) = 0;
  // Reads up to kMaxAtomicBytes, lets `edit` change them, and writes them back if it returns true, with no other write
  // between. `edit` may be called more than once; the result is its last answer.
  virtual Task<Result<bool>> update(std::uint64_t offset, std::size_t length, std::function<bool(Bytes)> edit,
                                    bool durable) = 0;
  // The range reads as zeros afterwards.
  virtual Task<Status> unmap(std::uint64_t offset, std::uint64_t length, bool durable) = 0;
  virtual Task<Status> flush() = 0;
  // The run that starts at `offset`, no longer than `limit`. A masked range counts as mapped.
  virtual Task<Result<Run>> run_at(std::uint64_t offset, std::uint64_t limit) = 0;

  // What the unit keeps across restarts, such as reservations: at most 128 KiB, empty at first, durable on return.
  virtual std::string load_state() const = 0;
  virtual Task<Status> save_state(std::string state) = 0;
};

}  // namespace coppice::scsi
