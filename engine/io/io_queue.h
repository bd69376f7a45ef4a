#pragma once

#include <sys/uio.h>

#include <boost/container/small_vector.hpp>
#include <coroutine>
#include <cstdint>
#include <deque>

#include "base/executor.h"

namespace coppice::engine {

// One executor's file I/O. What is asked for while the executor works through its ready coroutines starts together,
// with neighbouring writes merged.
class IoQueue {
 public:
  enum class Kind : std::uint8_t { kRead, kWrite, kFlush };

  // Await it for the number of bytes moved, which may be short, or a negative errno.
  struct Request : std::suspend_always {
    Request(IoQueue& where, Kind what, int file, std::uint64_t at, iovec bytes)
        : queue(&where), kind(what), descriptor(file), offset(at), memory(bytes) {}
    void await_suspend(std::coroutine_handle<> handle);
    std::int64_t await_resume() const { return result; }

    IoQueue* queue;
    Kind kind;
    int descriptor;
    std::uint64_t offset;
    iovec memory;
    std::int64_t result = 0;
    std::coroutine_handle<> waiter;
    Request* merged = nullptr;                          // The next that shares this one's system call.
    boost::container::small_vector<iovec, 1> gathered;  // The memory of them all.
  };

  // The calling executor's queue: on io_uring if that is wanted and to be had, else on threads.
  static IoQueue& here(bool io_uring);

  virtual ~IoQueue() = default;
  virtual bool uses_threads() const = 0;

 protected:
  // Starts as many waiting requests as there is room for.
  virtual void start() = 0;
  void schedule();
  bool has_waiting() const { return !waiting_.empty(); }
  // The next request, with those that continue it.
  Request& take();
  static void finish(Request& first, std::int64_t result);

 private:
  Task<> start_soon();

  std::deque<Request*> waiting_;
  bool scheduled_ = false;
};

}  // namespace coppice::engine
