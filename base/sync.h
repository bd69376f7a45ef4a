#pragma once

#include <coroutine>
#include <deque>
#include <memory>
#include <mutex>
#include <utility>
#include <vector>

#include "base/executor.h"
#include "base/mutex.h"

namespace coppice {

using Lock = std::unique_lock<Mutex>;

// Gives up a lock for as long as it lives.
class Unlocked {
 public:
  explicit Unlocked(Lock& lock) : lock_(lock) { lock_.unlock(); }
  Unlocked(const Unlocked&) = delete;
  Unlocked& operator=(const Unlocked&) = delete;
  ~Unlocked() { lock_.lock(); }

 private:
  Lock& lock_;
};

// Lets other coroutines and threads have the lock in the middle of a long job.
Task<> breathe(Lock& lock);

// A condition variable for coroutines on any executors. The caller's mutex guards it.
class Condition {
 public:
  template <class AnyLock>
  struct Wait : std::suspend_always {
    Wait(Condition& what, AnyLock& held) : condition(&what), lock(&held) {}
    void await_suspend(std::coroutine_handle<> handle) const {
      condition->waiters_.emplace_back(&Executor::current(), handle);
      lock->unlock();
    }
    void await_resume() const { lock->lock(); }
    Condition* condition;
    AnyLock* lock;
  };

  // Gives up `lock` until the next notify_all(). Await it in a loop that tests the condition.
  template <class AnyLock>
  Wait<AnyLock> wait(AnyLock& lock) {
    return {*this, lock};
  }

  void notify_all() {
    for (const auto& [executor, handle] : waiters_) executor->post(handle);
    waiters_.clear();
  }

 private:
  std::vector<std::pair<Executor*, std::coroutine_handle<>>> waiters_;
};

// A first-come, first-served lock that may be held across co_await, by coroutines on any executors.
class AsyncMutex {
  struct Unlock {
    void operator()(AsyncMutex* mutex) const { mutex->unlock(); }
  };

 public:
  using Guard = std::unique_ptr<AsyncMutex, Unlock>;

  Task<Guard> lock();

 private:
  struct Acquire;
  void unlock();

  std::mutex mutex_;
  bool held_ = false;
  std::deque<std::pair<Executor*, std::coroutine_handle<>>> waiters_;
};

// Wakes one background coroutine. A ring that finds nobody waiting ends the next wait at once.
class Bell {
 public:
  Bell();

  // Call from any thread.
  void ring();
  Task<> wait();
  // Like wait(), but for no longer than `limit`.
  Task<> wait_for(Duration limit);

 private:
  struct State;
  std::shared_ptr<State> state_;
};

}  // namespace coppice
