// Real files, on both ways of reaching them and from several threads.
#include <gtest/gtest.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include <filesystem>
#include <thread>

#include "base/buffer.h"
#include "base/event_loop.h"
#include "engine/pool.h"

namespace coppice::testing {
namespace {

using namespace engine;

struct Backend {
  bool io_uring;
  bool direct;
};

class Files : public ::testing::TestWithParam<Backend> {
 protected:
  void TearDown() override { std::filesystem::remove(path); }

  static Result<std::shared_ptr<Device>> open_file(const std::string& name, std::optional<std::uint64_t> create = {}) {
    return open_file_device(name,
                            {.create_size = create, .direct = GetParam().direct, .io_uring = GetParam().io_uring});
  }

  std::uint64_t allocated() const {
    struct stat status{};
    stat(path.c_str(), &status);
    return status.st_blocks * 512;
  }

  std::string path = std::filesystem::temp_directory_path() / ("coppice-device-" + std::to_string(getpid()));
  EventLoop loop;
};

// Many neighbouring writes at once, from memory that is not aligned.
Task<bool> round_trip(Device& device) {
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

TEST_P(Files, KeepWhatIsWritten) {
  const auto device = *open_file(path, 8 * kMiB);
  EXPECT_TRUE(loop.run_until([&] { return round_trip(*device); }));
  const Buffer buffer(8192);
  EXPECT_EQ(loop.run_until([&] { return device->read(8 * kMiB - 4096, buffer.bytes()); }).error().code, ErrorCode::kIo);
}

TEST_P(Files, AreSparseUntilReservedAndCanGrow) {
  const auto device = *open_file(path, 64 * kMiB);
  EXPECT_LT(allocated(), kMiB);
  ASSERT_TRUE(loop.run_until([&] { return device->reserve(8 * kMiB, 8 * kMiB); }));
  EXPECT_GE(allocated(), 8 * kMiB);
  ASSERT_TRUE(loop.run_until([&] { return device->discard(8 * kMiB, 8 * kMiB); }));
  EXPECT_LT(allocated(), kMiB);
  ASSERT_TRUE(loop.run_until([&] { return device->grow(kGiB); }));
  EXPECT_EQ(std::filesystem::file_size(path), kGiB);
}

TEST_P(Files, AreLockedAndNeverReplaced) {
  EXPECT_EQ(open_file(path).error().code, ErrorCode::kNotFound);
  const auto device = *open_file(path, kMiB);
  EXPECT_EQ(open_file(path).error().code, ErrorCode::kBusy);
  EXPECT_EQ(open_file(path, kMiB).error().code, ErrorCode::kExists);
  EXPECT_FALSE(*loop.run_until([&] { return Pool::identify(*device); }));
}

// Each thread has its own sector of every block, so they all contend for the same blocks and nodes.
Task<bool> hammer(Pool& pool, DiskId disk, std::uint64_t sector) {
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

TEST_P(Files, HoldAPoolThatSeveralThreadsUse) {
  const Devices devices = {*open_file(path, 256 * kMiB)};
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

INSTANTIATE_TEST_SUITE_P(Backends, Files,
                         ::testing::Values(Backend{true, false}, Backend{true, true}, Backend{false, false},
                                           Backend{false, true}),
                         [](const auto& test) {
                           return std::string(test.param.io_uring ? "Uring" : "Threads") +
                                  (test.param.direct ? "Direct" : "Buffered");
                         });

// As a container's default profile does, this process forbids itself io_uring.
[[noreturn]] void round_trip_without_io_uring() {
  std::array<sock_filter, 4> filter = {{{BPF_LD | BPF_W | BPF_ABS, 0, 0, offsetof(seccomp_data, nr)},
                                        {BPF_JMP | BPF_JEQ | BPF_K, 0, 1, SYS_io_uring_setup},
                                        {BPF_RET | BPF_K, 0, 0, SECCOMP_RET_ERRNO | EPERM},
                                        {BPF_RET | BPF_K, 0, 0, SECCOMP_RET_ALLOW}}};
  const sock_fprog program{filter.size(), filter.data()};
  if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 || prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) != 0)
    _exit(2);
  const std::string path = std::filesystem::temp_directory_path() / ("coppice-device-" + std::to_string(getpid()));
  const auto device = *open_file_device(path, {.create_size = 8 * kMiB});
  std::filesystem::remove(path);
  EventLoop loop;
  _exit(!io_uring_available() && loop.run_until([&] { return round_trip(*device); }) ? 0 : 1);
}

TEST(FilesDeathTest, ThreadsStandInWhereIoUringIsForbidden) {
  GTEST_FLAG_SET(death_test_style, "threadsafe");
  EXPECT_EXIT(round_trip_without_io_uring(), ::testing::ExitedWithCode(0), "");
}

}  // namespace
}  // namespace coppice::testing
