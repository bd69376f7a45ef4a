#include "base/event_loop.h"

#include <boost/asio/executor_work_guard.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>
#include <mutex>

namespace coppice {
namespace asio = boost::asio;
namespace {

class DescriptorWatch final : public Executor::Watch {
 public:
  DescriptorWatch(asio::io_context& context, int descriptor) : descriptor_(context, descriptor) {}
  ~DescriptorWatch() override { descriptor_.release(); }

  void call_when_readable(std::function<void()> call) override {
    descriptor_.async_wait(asio::posix::descriptor_base::wait_read,
                           [call = std::move(call)](boost::system::error_code error) {
                             if (!error) call();
                           });
  }

 private:
  asio::posix::stream_descriptor descriptor_;
};

}  // namespace

// Coroutines that become ready together share one Asio handler, and one wake-up if they come from another thread.
// For a short while so do those that they make ready, as Asio polls its descriptors between one handler and the next.
struct EventLoop::State {
  static constexpr Duration kTurn = std::chrono::microseconds(100);

  void schedule() {
    asio::post(context, [this] { run_ready(); });
  }

  void run_ready() {
    const Instant ends = std::chrono::steady_clock::now() + kTurn;
    std::unique_lock lock(mutex);
    do {
      running.swap(ready);
      lock.unlock();
      for (const std::coroutine_handle<> handle : running) handle.resume();
      running.clear();
      lock.lock();
    } while (!ready.empty() && std::chrono::steady_clock::now() < ends);
    scheduled = !ready.empty();
    if (scheduled) schedule();
  }

  asio::io_context context{1};
  asio::executor_work_guard<asio::io_context::executor_type> work{context.get_executor()};
  std::mutex mutex;
  std::vector<std::coroutine_handle<>> ready;
  std::vector<std::coroutine_handle<>> running;
  bool scheduled = false;
};

EventLoop::EventLoop() : state_(std::make_unique<State>()) {}

EventLoop::~EventLoop() {
  destroy_locals();
  const std::scoped_lock lock(state_->mutex);  // Another thread may still be leaving the post() that ended our work.
}

asio::io_context& EventLoop::context() { return state_->context; }

void EventLoop::run() {
  const Scope scope(*this);
  state_->context.run();
  state_->context.restart();
}

void EventLoop::run_one() {
  if (state_->context.run_one() == 0) state_->context.restart();
}

void EventLoop::stop() { state_->context.stop(); }

void EventLoop::post(std::coroutine_handle<> handle) {
  State* state = state_.get();
  const std::scoped_lock lock(state->mutex);
  state->ready.push_back(handle);
  if (!std::exchange(state->scheduled, true)) state->schedule();
}

Instant EventLoop::now() const { return std::chrono::steady_clock::now(); }

void EventLoop::call_after(Duration delay, std::function<void()> call) {
  auto timer = std::make_shared<asio::steady_timer>(state_->context, delay);
  timer->async_wait([timer, call = std::move(call)](boost::system::error_code /*never cancelled*/) { call(); });
}

std::unique_ptr<Executor::Watch> EventLoop::watch(int descriptor) {
  return std::make_unique<DescriptorWatch>(state_->context, descriptor);
}

}  // namespace coppice
