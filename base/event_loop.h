#pragma once

#include <memory>
#include <type_traits>

#include "base/executor.h"

namespace boost::asio {
class io_context;  // NOLINT(readability-identifier-naming): Asio's name.
}  // namespace boost::asio

namespace coppice {

// An Executor on an Asio io_context, for one thread.
class EventLoop final : public Executor {
 public:
  EventLoop();
  ~EventLoop() override;

  // For sockets and timers that belong to this loop's thread.
  boost::asio::io_context& context();

  // Runs on the calling thread until stop(), which any thread may call.
  void run();
  void stop();

  // Runs on the calling thread until the Task that `call` returns is done, and returns its result.
  template <class Call>
  typename std::invoke_result_t<Call&>::Value run_until(Call call) {
    const Scope scope(*this);
    auto task = call();
    while (!task.done()) run_one();
    return task.take();
  }

  void post(std::coroutine_handle<> handle) override;
  Instant now() const override;
  void call_after(Duration delay, std::function<void()> call) override;
  std::unique_ptr<Watch> watch(int descriptor) override;

 private:
  struct State;
  void run_one();

  std::unique_ptr<State> state_;
};

}  // namespace coppice
