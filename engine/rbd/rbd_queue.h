#pragma once

#include "engine/io/io_queue.h"
#include "engine/rbd/library.h"

namespace coppice::engine {

// One executor's reads and writes of images. Merging matters more here than for a file: the pool's fresh blocks are
// neighbours, and an OSD takes the writes to one object in turn.
class RbdQueue final : public IoQueue {
 public:
  struct Call : Request {
    // `number` tells the image from any other.
    Call(rbd_image_t of, int number, Kind what, std::uint64_t at, iovec bytes)
        : Request(Executor::current().local<RbdQueue>(), what, number, at, bytes), image(of) {}
    rbd_image_t image;
  };

  // Returns librbd's result.
  static Task<std::int64_t> discard(rbd_image_t image, std::uint64_t offset, std::uint64_t length);

 private:
  void start() override;
  static Task<> run(Call& call);
};

}  // namespace coppice::engine
