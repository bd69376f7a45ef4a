// What every kind of Device must stand.
#pragma once

#include <gtest/gtest.h>

#include <thread>

#include "base/event_loop.h"
#include "engine/pool.h"

namespace coppice::testing {

// Many neighbouring writes at once, from memory that is not aligned.
inline Task<bool> round_trip(engine::Device& device) {
  constexpr std::size_t kCount = 600;
  std::vector<std::byte> data(kCount * 4096 + 1);
  for (std::size_t at = 0; at < data.size(); ++at) data[at] = static_cast<std::byte>(at * 31 / 4096 + at);
  std::vector<Task<Status>> calls;
  calls.reserve(2 * kCount);
  for (std::size_t at = 0; at < kCount; ++at)
    calls.push_back(device.write(at * 4096, std::span(data).subspan(1 + at * 4096, 4096)));
  bool good = true;
  for (const Task<Status>& call : calls) {
    const Status status = co_await call;
    good = good && status;
  }
  calls.clear();
  std::vector<std::byte> back(data.size());
  calls.push_back(device.flush());
  for (std::size_t at = 0; at < kCount; ++at)
    calls.push_back(device.read(at * 4096, std::span(back).subspan(1 + at * 4096, 4096)));
  for (const Task<Status>& call : calls) {
    const Status status = co_await call;
    good = good && status;
  }
  co_return good&& back == data;
}

// Each thread has its own sector of every block, so they all contend for the same blocks and nodes.
inline Task<bool> hammer(engine::Pool& pool, engine::DiskId disk, std::uint64_t sector) {
  using namespace engine;
  bool good = true;
  for (int round = 1; round <= 4 && good; ++round) {
    const std::string data(512, static_cast<char>(sector * 16 + round));
    std::string back(512, '?');
    for (std::uint64_t offset = sector * 512; offset < 64 * kMiB && good; offset += kMiB) {
      const Status written = co_await pool.write(disk, offset, to_bytes(data), Durability::kProcessCrash);
      const Status read = co_await pool.read(disk, offset, std::as_writable_bytes(std::span(back)));
      good = written && read && back == data;
    }
    std::vector<SnapshotSpec> specs(1);
    specs[0] = {disk, "by" + std::to_string(sector)};
    const Result<std::vector<DiskId>> taken = co_await pool.snapshot(std::move(specs));
    if (!taken) co_return false;
    const Status removed = co_await pool.remove(taken->front());
    good = good && removed;
  }
  co_return good;
}

inline void use_a_pool_from_several_threads(EventLoop& loop, const engine::Devices& devices) {
  using namespace engine;
  ASSERT_TRUE(loop.run_until([&] { return Pool::format(devices, {}); }));
  const auto pool = *loop.run_until([&] { return Pool::open(devices, {.cache_size = 200 * kKiB}); });
  const DiskId disk = *loop.run_until([&] { return pool->create_volume({.name = "disk", .size = kGiB}); });

  std::array<EventLoop, 3> loops;
  std::vector<std::jthread> threads;
  threads.reserve(loops.size());
  for (EventLoop& other : loops) threads.emplace_back([&other] { other.run(); });
  const auto start = [&](std::uint64_t at) {
    return call_on(loops.at(at), [&, at] { return hammer(*pool, disk, at); });
  };
  loop.run_until([&]() -> Task<> {
    std::vector<Task<bool>> work;
    work.reserve(loops.size());
    for (std::uint64_t at = 0; at < loops.size(); ++at) work.push_back(start(at));
    for (const Task<bool>& one : work) {
      const bool good = co_await one;
      EXPECT_TRUE(good);
    }
  });
  EXPECT_TRUE(loop.run_until([&] { return pool->collect(); }));
  EXPECT_EQ(loop.run_until([&] { return pool->check(); })->problem_count, 0);
  EXPECT_TRUE(loop.run_until([&] { return pool->close(); }));
  for (EventLoop& other : loops) other.stop();
}

}  // namespace coppice::testing
