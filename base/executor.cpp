#include "base/executor.h"

#include <condition_variable>
#include <csignal>
#include <deque>
#include <mutex>
#include <thread>

namespace coppice {
namespace {

thread_local Executor* current_executor = nullptr;

// A coroutine with no owner, which may therefore finish on another thread than it began on.
struct Errand {
  struct promise_type {  // NOLINT(readability-identifier-naming): the language chooses this name.
    Errand get_return_object() { return {}; }
    std::suspend_never initial_suspend() noexcept { return {}; }
    std::suspend_never final_suspend() noexcept { return {}; }
    void return_void() {}
    void unhandled_exception() noexcept { std::terminate(); }
  };
};

Errand visit(Executor& there, const std::function<Task<>()>& call, Executor& home, std::coroutine_handle<> waiter) {
  co_await detail::ResumeOn(there);
  co_await call();
  home.post(waiter);
}

// Starts a thread whenever all are busy, up to a limit: the calls wait on disks, so cores do not bound them.
class BlockingPool {
 public:
  ~BlockingPool() {
    for (std::jthread& thread : threads_) thread.request_stop();
  }

  void run(std::function<void()> call) {
    const std::scoped_lock lock(mutex_);
    queue_.push_back(std::move(call));
    if (queue_.size() > idle_ && threads_.size() < kMostThreads) {
      try {
        threads_.emplace_back([this](const std::stop_token& stop) { work(stop); });
      } catch (const std::system_error&) {
        if (threads_.empty()) throw;  // Else the call waits for one of those that there are.
      }
    }
    changed_.notify_one();
  }

 private:
  static constexpr std::size_t kMostThreads = 32;

  void work(const std::stop_token& stop) {
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, nullptr);
    std::unique_lock lock(mutex_);
    for (;;) {
      ++idle_;
      if (!changed_.wait(lock, stop, [this] { return !queue_.empty(); })) return;
      --idle_;
      const std::function<void()> call = std::move(queue_.front());
      queue_.pop_front();
      lock.unlock();
      call();
      lock.lock();
    }
  }

  std::mutex mutex_;
  std::condition_variable_any changed_;
  std::deque<std::function<void()>> queue_;
  std::size_t idle_ = 0;
  std::vector<std::jthread> threads_;
};

struct Blocking : std::suspend_always {
  explicit Blocking(const std::function<void()>& what) : call(&what) {}
  void await_suspend(std::coroutine_handle<> waiter) const {
    static BlockingPool pool;
    pool.run([call = call, home = &Executor::current(), waiter] {
      (*call)();
      home->post(waiter);
    });
  }
  const std::function<void()>* call;
};

struct Sleep : std::suspend_always {
  explicit Sleep(Duration length) : delay(length) {}
  void await_suspend(std::coroutine_handle<> waiter) const { Executor::current().call_after(delay, waiter); }
  Duration delay;
};

}  // namespace

Executor::Scope::Scope(Executor& executor) : outer_(std::exchange(current_executor, &executor)) {}
Executor::Scope::~Scope() { current_executor = outer_; }

Executor& Executor::current() {
  INVARIANT(current_executor != nullptr);
  return *current_executor;
}

void detail::Visit::await_suspend(std::coroutine_handle<> waiter) const {
  visit(*there, *call, Executor::current(), waiter);
}

Task<> sleep_for(Duration delay) { co_await Sleep(delay); }

// NOLINTNEXTLINE(performance-unnecessary-value-param): the coroutine must own it.
Task<> run_blocking(std::function<void()> call) { co_await Blocking(call); }

}  // namespace coppice
