#include <gtest/gtest.h>

#include <thread>

#include "base/buffer.h"
#include "base/event_loop.h"
#include "base/result.h"
#include "base/sync.h"

namespace coppice {
namespace {

using namespace std::chrono_literals;

Task<Result<int>> half(int number) {
  if (number % 2 != 0) co_return Error(ErrorCode::kInvalid, "an odd number has no whole half");
  co_return number / 2;
}

TEST(Task, AMillionImmediateResultsUseNoStack) {
  EventLoop loop;
  const int total = loop.run_until([]() -> Task<int> {
    int sum = 0;
    for (int round = 0; round < 1'000'000; ++round) sum += *co_await half(2);
    co_return sum;
  });
  EXPECT_EQ(total, 1'000'000);
}

TEST(Task, CoTryPassesTheErrorOn) {
  EventLoop loop;
  const Status status = loop.run_until([]() -> Task<Status> {
    CO_TRY(co_await half(2));
    CO_TRY(co_await half(3));
    co_return {};
  });
  ASSERT_FALSE(status);
  EXPECT_EQ(status.error().message, "an odd number has no whole half");
}

TEST(Executor, WorkOnOtherThreadsComesBackHome) {
  EventLoop home;
  EventLoop away;
  std::jthread thread([&] { away.run(); });
  const auto where = []() -> Task<std::thread::id> { co_return std::this_thread::get_id(); };
  std::thread::id blocked_on;
  const auto block = [&] { blocked_on = std::this_thread::get_id(); };

  EXPECT_EQ(home.run_until([&] { return call_on(away, where); }), thread.get_id());
  home.run_until([&] { return run_blocking(block); });
  EXPECT_NE(blocked_on, std::thread::id());
  EXPECT_NE(blocked_on, std::this_thread::get_id());
  away.stop();
}

TEST(AsyncMutex, AdmitsOneAtATimeInOrder) {
  EventLoop loop;
  AsyncMutex mutex;
  std::string trace;
  const auto enter = [&](char name) -> Task<> {
    const AsyncMutex::Guard guard = co_await mutex.lock();
    trace += name;
    co_await yield();
    trace += name;
  };
  loop.run_until([&]() -> Task<> {
    enter('a').detach();
    enter('b').detach();
    co_await enter('c');
  });
  EXPECT_EQ(trace, "aabbcc");
}

TEST(Bell, AnEarlierTimerDoesNotEndALaterWait) {
  EventLoop loop;
  Bell bell;
  loop.run_until([&]() -> Task<> {
    bell.ring();
    co_await bell.wait_for(1ms);
    const Task<> second = bell.wait();
    co_await sleep_for(5ms);
    EXPECT_FALSE(second.done());
    bell.ring();
    co_await second;
  });
}

TEST(Buffer, IsAlignedAndReused) {
  const std::byte* first = Buffer(5000).data();
  const Buffer second = Buffer::zeroed(8192);
  EXPECT_EQ(second.data(), first);
  EXPECT_EQ(reinterpret_cast<std::uintptr_t>(first) % Buffer::kAlignment, 0);
  EXPECT_TRUE(all_zero(second.bytes()));
}

}  // namespace
}  // namespace coppice
