#pragma once

#include <coroutine>
#include <vector>

#include "base/executor.h"

namespace coppice::iscsi {

// A condition variable for the coroutines of one executor.
class Wakeup {
 public:
  struct Wait : std::suspend_always {
    explicit Wait(Wakeup& what) : wakeup(&what) {}
    void await_suspend(std::coroutine_handle<> handle) const { wakeup->waiters_.push_back(handle); }
    Wakeup* wakeup;
  };

  // Await it in a loop that tests the condition.
  Wait wait() { return Wait(*this); }

  // The waiters run after whatever else is ready.
  void notify() {
    for (const std::coroutine_handle<> waiter : waiters_) Executor::current().post(waiter);
    waiters_.clear();
  }

 private:
  std::vector<std::coroutine_handle<>> waiters_;
};

}  // namespace coppice::iscsi
