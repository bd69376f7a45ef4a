#pragma once

#include <coroutine>
#include <exception>
#include <optional>
#include <utility>

#include "base/invariant.h"

namespace coppice {

template <class T>
class Task;

namespace detail {

template <class T>
struct TaskValue {
  void return_value(T result) { value.emplace(std::move(result)); }
  T take() { return std::move(*value); }
  std::optional<T> value;
};

template <>
struct TaskValue<void> {
  void return_void() {}
  void take() {}
};

template <class T>
struct TaskPromise : TaskValue<T> {
  struct Finish {
    bool await_ready() noexcept { return promise->detached; }
    std::coroutine_handle<> await_suspend(std::coroutine_handle<> /*self*/) noexcept {
      return promise->waiter ? promise->waiter : std::noop_coroutine();
    }
    void await_resume() noexcept {}
    TaskPromise* promise;
  };

  TaskPromise() = default;
  Task<T> get_return_object() { return Task<T>(std::coroutine_handle<TaskPromise>::from_promise(*this)); }
  std::suspend_never initial_suspend() noexcept { return {}; }
  Finish final_suspend() noexcept { return {this}; }
  void unhandled_exception() noexcept { std::terminate(); }

  std::coroutine_handle<> waiter;
  bool detached = false;
};

}  // namespace detail

// A coroutine that starts when it is called and stays on that thread's Executor. One that meets no wait has finished
// when the call returns, and several run side by side if they are called before the first is awaited.
//
// Await it once, or detach it: destroying an unfinished Task is a bug. Exceptions must not leave it.
//
// GCC 12 miscompiles some co_await expressions. Name braced aggregates and capturing lambdas in a statement of their
// own before passing them, and keep co_await out of the operands of ?:, && and || and out of an if's condition.
template <class T = void>
class [[nodiscard]] Task {
 public:
  using promise_type = detail::TaskPromise<T>;
  using Value = T;

  explicit Task(std::coroutine_handle<promise_type> handle) : handle_(handle) {}
  Task(Task&& other) noexcept : handle_(std::exchange(other.handle_, nullptr)) {}
  Task& operator=(Task&& other) noexcept {
    std::swap(handle_, other.handle_);
    return *this;
  }
  ~Task() {
    if (!handle_) return;
    INVARIANT(handle_.done());
    handle_.destroy();
  }

  bool done() const { return handle_.done(); }

  // The result of a task that is done.
  T take() { return handle_.promise().take(); }

  // Lets it finish by itself, and drops its result.
  void detach() && {
    if (!handle_.done()) std::exchange(handle_, nullptr).promise().detached = true;
  }

  struct Awaiter {
    bool await_ready() const noexcept { return handle.done(); }
    void await_suspend(std::coroutine_handle<> waiter) noexcept { handle.promise().waiter = waiter; }
    T await_resume() { return handle.promise().take(); }
    std::coroutine_handle<promise_type> handle;
  };
  Awaiter operator co_await() const noexcept { return {handle_}; }

 private:
  std::coroutine_handle<promise_type> handle_;
};

}  // namespace coppice
