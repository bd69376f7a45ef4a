#pragma once

#include <sys/uio.h>

#include <boost/container/small_vector.hpp>
#include <coroutine>
#include <cstdint>
#include <deque>

#include "base/executor.h"
#include "engine/io/stall_budget.h"

namespace coppice::engine {

// One executor's file I/O. What is asked for while the executor works through its ready coroutines starts together,
// with neighbouring writes merged.
//
// A write into the page cache is a copy that hardly ever waits, yet on most file systems io_uring hands it to another
// thread, which costs more than the copy. So the executor makes those itself, for as long as they are seen not to wait.
class IoQueue {
 public:
  enum class Kind : std::uint8_t { kRead, kWrite, kCachedWrite, kFlush };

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

 protected:
  // Starts as many waiting requests as there is room for.
  virtual void start() = 0;
  void schedule();
  bool has_waiting() const { return !waiting_.empty(); }
  // The next request, with those that continue it.
  Request& take() { return take(waiting_); }
  // Makes the system call, and returns what the request should.
  static std::int64_t perform(const Request& request);
  static void finish(Request& first, std::int64_t result);

 private:
  static Request& take(std::deque<Request*>& line);
  Task<> start_soon();
  void write_cached();

  std::deque<Request*> waiting_;
  std::deque<Request*> cached_writes_;
  std::deque<Request*> writing_;
  StallBudget stalls_;
  bool scheduled_ = false;
};

}  // namespace coppice::engine
