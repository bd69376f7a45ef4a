#include "base/sync.h"

#include <cstdint>

namespace coppice {

Task<> breathe(Lock& lock) {
  const Unlocked unlocked(lock);
  co_await yield();
  lock.mutex()->give_way();
}

struct AsyncMutex::Acquire : std::suspend_always {
  explicit Acquire(AsyncMutex& what) : self(&what) {}
  bool await_suspend(std::coroutine_handle<> handle) const {
    const std::scoped_lock lock(self->mutex_);
    if (!std::exchange(self->held_, true)) return false;
    self->waiters_.emplace_back(&Executor::current(), handle);
    return true;
  }
  AsyncMutex* self;
};

Task<AsyncMutex::Guard> AsyncMutex::lock() {
  co_await Acquire(*this);
  co_return Guard(this);
}

void AsyncMutex::unlock() {
  const std::scoped_lock lock(mutex_);
  if (waiters_.empty()) {
    held_ = false;
    return;
  }
  waiters_.front().first->post(waiters_.front().second);
  waiters_.pop_front();
}

struct Bell::State {
  void ring() {
    rung = true;
    changed.notify_all();
  }

  std::mutex mutex;
  Condition changed;
  bool rung = false;
  std::uint64_t waits = 0;  // Tells a timer that the wait it was set for is over.
};

Bell::Bell() : state_(std::make_shared<State>()) {}

void Bell::ring() {
  const std::scoped_lock lock(state_->mutex);
  state_->ring();
}

Task<> Bell::wait() {
  std::unique_lock lock(state_->mutex);
  while (!state_->rung) co_await state_->changed.wait(lock);
  state_->rung = false;
  ++state_->waits;
}

Task<> Bell::wait_for(Duration limit) {
  Executor::current().call_after(limit, [state = state_, wait = state_->waits] {
    const std::scoped_lock lock(state->mutex);
    if (state->waits == wait) state->ring();
  });
  return wait();
}

}  // namespace coppice
