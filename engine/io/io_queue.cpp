#include "engine/io/io_queue.h"

#include <liburing.h>
#include <unistd.h>

#include <cerrno>

#include "engine/device.h"

namespace coppice::engine {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t kMostMerged = 256;
constexpr std::size_t kLargestMerge = kMiB;
constexpr unsigned kRingEntries = 256;

class ThreadQueue final : public IoQueue {
  void start() override {
    while (has_waiting()) run(take()).detach();
  }

  static Task<> run(Request& request) {
    std::int64_t result = 0;
    const auto call = [&] { result = perform(request); };
    co_await run_blocking(call);
    finish(request, result);
  }
};

class UringQueue final : public IoQueue {
 public:
  UringQueue() {
    if (io_uring_queue_init(kRingEntries, &ring_, 0) == 0) watch_ = Executor::current().watch(ring_.ring_fd);
  }
  ~UringQueue() override {
    if (!usable()) return;
    watch_.reset();
    io_uring_queue_exit(&ring_);
  }

  bool usable() const { return watch_ != nullptr; }

 private:
  void start() override {
    // No more in flight than the submission ring holds, so neither ring can overflow.
    for (; has_waiting() && in_flight_ < kRingEntries; ++in_flight_) prepare(*io_uring_get_sqe(&ring_), take());
    io_uring_submit(&ring_);
    if (io_uring_sq_ready(&ring_) > 0) {  // The kernel was short of memory. What it did not take is still in the ring.
      Executor::current().call_after(1ms, [this] { schedule(); });
    }
    reap();
  }

  static void prepare(io_uring_sqe& entry, Request& request) {
    const int file = request.descriptor;
    const iovec& memory = request.memory;
    if (request.kind == Kind::kRead) {
      io_uring_prep_read(&entry, file, memory.iov_base, memory.iov_len, request.offset);
    } else if (request.kind == Kind::kFlush) {
      io_uring_prep_fsync(&entry, file, IORING_FSYNC_DATASYNC);
    } else {
      io_uring_prep_writev(&entry, file, request.gathered.data(), request.gathered.size(), request.offset);
    }
    io_uring_sqe_set_data(&entry, &request);
  }

  void reap() {
    io_uring_cqe* entry = nullptr;
    while (io_uring_peek_cqe(&ring_, &entry) == 0) {
      Request& request = *static_cast<Request*>(io_uring_cqe_get_data(entry));
      const int result = entry->res;
      io_uring_cqe_seen(&ring_, entry);
      --in_flight_;
      finish(request, result);
    }
    if (has_waiting() && in_flight_ < kRingEntries) schedule();
    if (in_flight_ == 0 || std::exchange(watching_, true)) return;
    watch_->call_when_readable([this] {
      watching_ = false;
      reap();
    });
  }

  io_uring ring_{};
  std::unique_ptr<Executor::Watch> watch_;
  unsigned in_flight_ = 0;
  bool watching_ = false;
};

}  // namespace

void IoQueue::Request::await_suspend(std::coroutine_handle<> handle) {
  waiter = handle;
  (kind == Kind::kCachedWrite ? queue->cached_writes_ : queue->waiting_).push_back(this);
  queue->schedule();
}

IoQueue& IoQueue::here(bool io_uring) {
  Executor& executor = Executor::current();
  if (io_uring) {
    auto& queue = executor.local<UringQueue>();
    if (queue.usable()) return queue;
  }
  return executor.local<ThreadQueue>();
}

void IoQueue::schedule() {
  if (!std::exchange(scheduled_, true)) start_soon().detach();
}

Task<> IoQueue::start_soon() {
  co_await yield();
  scheduled_ = false;
  if (has_waiting()) start();
  if (!cached_writes_.empty()) write_cached();
}

// The writes that these lead to wait for the next turn.
void IoQueue::write_cached() {
  writing_.swap(cached_writes_);
  while (!writing_.empty()) {
    const Instant began = Executor::current().now();
    if (!stalls_.allows(began)) {
      waiting_.insert(waiting_.end(), writing_.begin(), writing_.end());
      writing_.clear();
      return start();
    }
    Request& request = take(writing_);
    const std::int64_t result = perform(request);
    stalls_.record(began, Executor::current().now());
    finish(request, result);
  }
}

IoQueue::Request& IoQueue::take(std::deque<Request*>& line) {
  Request& first = *line.front();
  const bool writes = first.kind == Kind::kWrite || first.kind == Kind::kCachedWrite;
  std::size_t size = 0;
  for (Request* last = &first;; last = last->merged) {
    line.pop_front();
    first.gathered.push_back(last->memory);
    size += last->memory.iov_len;
    if (!writes || line.empty() || first.gathered.size() == kMostMerged || size >= kLargestMerge) return first;
    Request* next = line.front();
    if (next->kind != first.kind || next->descriptor != first.descriptor || next->offset != first.offset + size) {
      return first;
    }
    last->merged = next;
  }
}

std::int64_t IoQueue::perform(const Request& request) {
  const auto offset = static_cast<off_t>(request.offset);
  const int count = static_cast<int>(request.gathered.size());
  std::int64_t result = 0;
  if (request.kind == Kind::kRead) {
    result = preadv(request.descriptor, request.gathered.data(), count, offset);
  } else if (request.kind == Kind::kFlush) {
    result = fdatasync(request.descriptor);
  } else {
    result = pwritev(request.descriptor, request.gathered.data(), count, offset);
  }
  return result < 0 ? -errno : result;
}

void IoQueue::finish(Request& first, std::int64_t result) {
  for (Request* request = &first; request != nullptr;) {
    request->result = std::min(result, static_cast<std::int64_t>(request->memory.iov_len));
    if (result > 0) result = result == request->result ? -EINTR : result - request->result;  // The unreached try again.
    std::exchange(request, request->merged)->waiter.resume();
  }
}

bool io_uring_available() {
  static const bool available = [] {
    io_uring_probe* probe = io_uring_get_probe();
    const bool enough = probe != nullptr && io_uring_opcode_supported(probe, IORING_OP_READ) != 0;
    io_uring_free_probe(probe);
    return enough;
  }();
  return available;
}

}  // namespace coppice::engine
