#pragma once

#include <chrono>
#include <coroutine>
#include <functional>
#include <memory>
#include <optional>
#include <type_traits>
#include <utility>
#include <vector>

#include "base/task.h"

namespace coppice {

using Duration = std::chrono::steady_clock::duration;
using Instant = std::chrono::steady_clock::time_point;

// Runs coroutines, one at a time, on one thread. EventLoop is the real one; tests simulate it.
class Executor {
 public:
  // Calls back once when a file descriptor can be read.
  class Watch {
   public:
    virtual ~Watch() = default;
    virtual void call_when_readable(std::function<void()> call) = 0;
  };

  // Makes an executor the calling thread's for as long as it lives.
  class Scope {
   public:
    explicit Scope(Executor& executor);
    Scope(const Scope&) = delete;
    Scope& operator=(const Scope&) = delete;
    ~Scope();

   private:
    Executor* outer_;
  };

  // The calling thread's executor, which must exist.
  static Executor& current();

  virtual ~Executor() = default;

  // Resumes `handle` here, after what is already queued. Call from any thread.
  virtual void post(std::coroutine_handle<> handle) = 0;

  // The rest may only be called on the executor's own thread.
  virtual Instant now() const = 0;
  virtual void call_after(Duration delay, std::function<void()> call) = 0;
  virtual std::unique_ptr<Watch> watch(int descriptor) = 0;

  // This executor's own instance of T, made on first use and destroyed with the executor.
  template <class T>
  T& local() {
    static const char key = 0;
    for (const auto& [owner, object] : locals_) {
      if (owner == &key) return *static_cast<T*>(object.get());
    }
    auto made = std::make_shared<T>();
    locals_.emplace_back(&key, made);
    return *made;
  }

 protected:
  void destroy_locals() { locals_.clear(); }

 private:
  std::vector<std::pair<const void*, std::shared_ptr<void>>> locals_;
};

namespace detail {

struct ResumeOn : std::suspend_always {
  explicit ResumeOn(Executor& where) : executor(&where) {}
  void await_suspend(std::coroutine_handle<> handle) const { executor->post(handle); }
  Executor* executor;
};

// Starts `call` on `there` and resumes the waiting coroutine at home when it is over.
struct Visit : std::suspend_always {
  Visit(Executor& where, const std::function<Task<>()>& what) : there(&where), call(&what) {}
  void await_suspend(std::coroutine_handle<> waiter) const;
  Executor* there;
  const std::function<Task<>()>* call;
};

}  // namespace detail

// Await this to let everything else that is ready on this executor run first.
inline detail::ResumeOn yield() { return detail::ResumeOn(Executor::current()); }

Task<> sleep_for(Duration delay);

// Runs `call`, which returns a Task, on another executor, and brings its result back.
template <class Call>
std::invoke_result_t<Call&> call_on(Executor& executor, Call call) {
  using Value = typename std::invoke_result_t<Call&>::Value;
  if constexpr (std::is_void_v<Value>) {
    const std::function<Task<>()> run = std::ref(call);
    co_await detail::Visit(executor, run);
  } else {
    std::optional<Value> value;
    const std::function<Task<>()> run = [&]() -> Task<> { value.emplace(co_await call()); };
    co_await detail::Visit(executor, run);
    co_return std::move(*value);
  }
}

// Runs a call that may block on a shared pool of threads, and resumes here afterwards.
Task<> run_blocking(std::function<void()> call);

}  // namespace coppice
