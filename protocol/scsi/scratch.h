#pragma once

#include <memory>

#include "base/buffer.h"
#include "protocol/scsi/disk.h"
#include "protocol/scsi/wire.h"

namespace coppice::scsi {

// A piece of memory for data that never crosses the transport. An executor has only a few, and further commands wait
// for one, so hold it across disk I/O only: never while waiting for an initiator or a limit.
class Scratch {
 public:
  static constexpr std::size_t kPerExecutor = 16;

  static Task<Scratch> take(std::size_t size);
  Bytes bytes() const { return buffer_.bytes(); }

 private:
  struct Supply;
  struct Return {
    void operator()(Supply* supply) const;
  };

  Scratch(Supply& supply, std::size_t size) : lease_(&supply), buffer_(size) {}

  std::unique_ptr<Supply, Return> lease_;
  Buffer buffer_;
};

// Fills `piece` with copies of one sector, or with zeros if `sector` is empty. Not durable.
Task<Status> write_pattern(Disk& disk, Extent piece, ConstBytes sector);

}  // namespace coppice::scsi
