#include "engine/rbd/rbd_queue.h"

namespace coppice::engine {
namespace {

// Awaits the asynchronous call that `submit` makes. librbd completes it on a thread of its own.
template <class Submit>
struct Completion : std::suspend_always {
  explicit Completion(const Submit& how) : submit(&how) {}

  bool await_suspend(std::coroutine_handle<> handle) {
    waiter = handle;
    rbd_completion_t completion = nullptr;
    int refused = ceph().rbd_aio_create_completion(this, complete, &completion);
    if (refused == 0) refused = (*submit)(completion);
    if (refused == 0) return true;
    if (completion != nullptr) ceph().rbd_aio_release(completion);
    result = refused;
    return false;
  }
  std::int64_t await_resume() const { return result; }

  static void complete(rbd_completion_t completion, void* argument) {
    auto* self = static_cast<Completion*>(argument);
    self->result = ceph().rbd_aio_get_return_value(completion);
    ceph().rbd_aio_release(completion);
    self->home->post(self->waiter);
  }

  const Submit* submit;
  Executor* home = &Executor::current();
  std::coroutine_handle<> waiter;
  std::int64_t result = 0;
};

}  // namespace

void RbdQueue::start() {
  while (has_waiting()) run(static_cast<Call&>(take())).detach();
}

Task<> RbdQueue::run(Call& call) {
  const auto submit = [&call](rbd_completion_t completion) {
    if (call.kind == Kind::kWrite) {
      const int count = static_cast<int>(call.gathered.size());
      return ceph().rbd_aio_writev(call.image, call.gathered.data(), count, call.offset, completion);
    }
    char* into = static_cast<char*>(call.memory.iov_base);
    return ceph().rbd_aio_read(call.image, call.offset, call.memory.iov_len, into, completion);
  };
  Completion completion(submit);
  std::int64_t result = co_await completion;
  if (result >= 0 && call.kind == Kind::kWrite) {  // It does not count what it wrote.
    result = 0;
    for (const iovec& part : call.gathered) result += static_cast<std::int64_t>(part.iov_len);
  }
  finish(call, result);
}

Task<std::int64_t> RbdQueue::discard(rbd_image_t image, std::uint64_t offset, std::uint64_t length) {
  const auto submit = [&](rbd_completion_t call) { return ceph().rbd_aio_discard(image, offset, length, call); };
  Completion completion(submit);
  co_return co_await completion;
}

}  // namespace coppice::engine
