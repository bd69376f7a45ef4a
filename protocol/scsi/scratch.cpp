#include "protocol/scsi/scratch.h"

#include "base/sync.h"
#include "protocol/scsi/limits.h"

namespace coppice::scsi {

struct Scratch::Supply {
  std::mutex mutex;
  Condition returned;
  std::size_t left = kPerExecutor;
};

Task<Scratch> Scratch::take(std::size_t size) {
  INVARIANT(size <= kPiece);
  Supply& supply = Executor::current().local<Supply>();
  std::unique_lock lock(supply.mutex);
  while (supply.left == 0) co_await supply.returned.wait(lock);
  --supply.left;
  co_return Scratch(supply, size);
}

void Scratch::Return::operator()(Supply* supply) const {
  const std::scoped_lock lock(supply->mutex);
  ++supply->left;
  supply->returned.notify_all();
}

Task<Status> write_pattern(Disk& disk, Extent piece, ConstBytes sector) {
  const Scratch scratch = co_await Scratch::take(piece.length);
  const Bytes bytes = scratch.bytes();
  std::memset(bytes.data(), 0, disk.sector_size());
  std::ranges::copy(sector, bytes.data());
  for (std::size_t filled = disk.sector_size(); filled < bytes.size(); filled *= 2) {
    std::memcpy(bytes.data() + filled, bytes.data(), std::min(filled, bytes.size() - filled));
  }
  co_return co_await disk.write(piece.offset, bytes, false);
}

}  // namespace coppice::scsi
