#include "base/mutex.h"

#include <gtest/gtest.h>

#include <thread>

#include "base/event_loop.h"
#include "base/sync.h"

namespace coppice {
namespace {

TEST(Mutex, AdmitsOneThreadAtATime) {
  Mutex mutex;
  int count = 0;
  std::vector<std::jthread> threads(4);
  for (std::jthread& thread : threads) {
    thread = std::jthread([&] {
      for (int round = 0; round < 2000; ++round) {
        const Lock lock(mutex);
        const int before = count;
        if (round % 100 == 0) std::this_thread::yield();
        count = before + 1;
      }
    });
  }
  threads.clear();
  EXPECT_EQ(count, 8000);
  EXPECT_FALSE(mutex.contended());
}

TEST(Mutex, OneBreathLetsAWaitingThreadIn) {
  EventLoop loop;
  Mutex mutex;
  for (int round = 0; round < 50; ++round) {
    bool served = false;
    std::jthread waiter;
    Lock lock(mutex);
    waiter = std::jthread([&] {
      const Lock own(mutex);
      served = true;
    });
    while (!mutex.contended()) std::this_thread::yield();
    std::this_thread::sleep_for(std::chrono::milliseconds(1));  // Its spinning is over.
    loop.run_until([&] { return breathe(lock); });
    ASSERT_TRUE(served);
  }
}

}  // namespace
}  // namespace coppice
