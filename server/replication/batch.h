#pragma once

#include <deque>

#include "base/result.h"
#include "base/task.h"

namespace coppice::replication {

// Runs calls to a pool side by side, so that scattered blocks do not each wait for a device. Await finish() before
// destroying it.
class Batch {
 public:
  // Waits for an earlier call if too many are under way.
  Task<> add(Task<Status> call) {
    calls_.push_back(std::move(call));
    return wait_until(kDepth);
  }

  // The first failure, if there was one.
  Task<Status> finish() {
    co_await wait_until(0);
    co_return status_;
  }

  bool failed() const { return !status_; }

 private:
  static constexpr std::size_t kDepth = 16;

  Task<> wait_until(std::size_t left) {
    for (; calls_.size() > left; calls_.pop_front()) {
      const Task<Status>& oldest = calls_.front();
      const Status status = co_await oldest;
      if (status_) status_ = status;
    }
  }

  std::deque<Task<Status>> calls_;
  Status status_;
};

}  // namespace coppice::replication
