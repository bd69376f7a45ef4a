// What goes on when the system gives the process no further thread.
#include <gtest/gtest.h>
#include <pthread.h>

#include <atomic>
#include <set>
#include <thread>

#include "base/event_loop.h"
#include "engine/store/node_memory.h"

namespace coppice::testing {
namespace {

class ThreadShortage : public ::testing::Test {
 protected:
  void SetUp() override {
    loop.run_until([] { return run_blocking(kNothing); });
    pthread_attr_t greedy;
    pthread_getattr_default_np(&usual);
    pthread_attr_init(&greedy);
    pthread_attr_setstacksize(&greedy, std::size_t{1} << 60);
    pthread_setattr_default_np(&greedy);
    pthread_attr_destroy(&greedy);
    ASSERT_THROW(std::jthread{kNothing}, std::system_error);
  }
  void TearDown() override {
    pthread_setattr_default_np(&usual);
    pthread_attr_destroy(&usual);
  }

  static inline const std::function<void()> kNothing = [] {};
  EventLoop loop;
  pthread_attr_t usual{};
};

TEST_F(ThreadShortage, NodeMemoryStillGrows) {
  engine::NodeMemory memory(4096);
  std::set<const engine::Pointer*> nodes;
  for (int count = 0; count < 2048; ++count) nodes.insert(memory.take().data());
  EXPECT_EQ(nodes.size(), 2048);
}

Task<> block_many_times(const std::function<void()>& call, std::size_t count) {
  std::vector<Task<>> calls;
  calls.reserve(count);
  while (calls.size() < count) calls.push_back(run_blocking(call));
  for (const Task<>& one : calls) co_await one;
}

TEST_F(ThreadShortage, BlockingCallsTakeTurns) {
  std::atomic<int> done = 0;
  const std::function<void()> call = [&] {
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
    ++done;
  };
  loop.run_until([&] { return block_many_times(call, 64); });
  EXPECT_EQ(done, 64);
}

}  // namespace
}  // namespace coppice::testing
