// Bounds on the memory that holds commands' data.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <memory>

namespace coppice::iscsi {

// What all sessions together may buffer. Thread-safe.
class Budget {
 public:
  explicit Budget(std::size_t limit) : limit_(limit) {}

  std::size_t limit() const { return limit_; }
  std::size_t used() const { return used_.load(std::memory_order_relaxed); }

 private:
  friend class Account;

  std::size_t limit_;
  std::atomic<std::size_t> used_ = 0;
};

// One session's use of the budget for one purpose. Its first `allowance` bytes are its own, whatever the others use.
class Account {
  struct Refund {
    void operator()(Account* account) const { account->refund(size); }
    std::size_t size;
  };

 public:
  // Gives its bytes back when it is destroyed, which must be before its account is.
  using Charge = std::unique_ptr<Account, Refund>;

  Account(Budget& budget, std::size_t allowance) : budget_(budget), allowance_(allowance) {}

  // Null if that would take the budget's use above `ceiling`.
  Charge charge(std::size_t size, std::size_t ceiling) {
    const std::size_t shared = above_allowance(held_ + size) - above_allowance(held_);
    if (shared > 0 && budget_.used_.fetch_add(shared, std::memory_order_relaxed) + shared > ceiling) {
      budget_.used_.fetch_sub(shared, std::memory_order_relaxed);
      return {};
    }
    held_ += size;
    return Charge(this, Refund{size});
  }

  std::size_t held() const { return held_; }

 private:
  std::size_t above_allowance(std::size_t size) const { return size - std::min(size, allowance_); }

  void refund(std::size_t size) {
    const std::size_t shared = above_allowance(held_) - above_allowance(held_ - size);
    if (shared > 0) budget_.used_.fetch_sub(shared, std::memory_order_relaxed);
    held_ -= size;
  }

  Budget& budget_;
  std::size_t allowance_;
  std::size_t held_ = 0;
};

}  // namespace coppice::iscsi
