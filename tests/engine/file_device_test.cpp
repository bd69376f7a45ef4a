// Real files, on both ways of reaching them and from several threads.
#include <fcntl.h>
#include <gtest/gtest.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include <filesystem>

#include "base/buffer.h"
#include "base/event_loop.h"
#include "tests/engine/device_checks.h"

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

TEST_P(Files, KeepWhatIsWritten) {
  const auto device = *open_file(path, 8 * kMiB);
  EXPECT_TRUE(loop.run_until([&] { return round_trip(*device); }));
  const Buffer buffer(8192);
  EXPECT_EQ(loop.run_until([&] { return device->read(8 * kMiB - 4096, buffer.bytes()); }).error().code, ErrorCode::kIo);
}

// Writes three neighbouring pieces in one call, which the limit on the size of files cuts short within the second.
Task<bool> write_across_a_limit(Device& device, std::uint64_t offset, ConstBytes data) {
  const std::size_t third = data.size() / 3;
  rlimit usual{};
  getrlimit(RLIMIT_FSIZE, &usual);
  const rlimit low{offset + third + third / 2, usual.rlim_max};
  setrlimit(RLIMIT_FSIZE, &low);
  std::vector<Task<Status>> writes;
  writes.reserve(3);
  for (std::size_t at = 0; at < data.size(); at += third)
    writes.push_back(device.write(offset + at, data.subspan(at, third)));
  const Status first = co_await writes[0];
  const bool cut_short = !writes[1].done() && !writes[2].done();
  setrlimit(RLIMIT_FSIZE, &usual);
  const Status second = co_await writes[1];
  const Status last = co_await writes[2];
  co_return cut_short && first && second&& last;
}

TEST_P(Files, GoOnAfterAShortWriteOrRead) {
  const auto device = *open_file(path, 64 * kMiB);
  const Buffer data(3 * 64 * kKiB), back(16 * kMiB);
  for (std::size_t at = 0; at < data.size(); ++at) data.data()[at] = static_cast<std::byte>(at % 251);
  const std::uint64_t offset = 32 * kMiB;
  EXPECT_TRUE(loop.run_until([&] { return write_across_a_limit(*device, offset, data.bytes()); }));

  // With only the start of a range in the page cache, a read that will not wait is short.
  ASSERT_TRUE(loop.run_until([&] { return device->write(offset + 8 * kMiB, data.bytes()); }));
  ASSERT_TRUE(loop.run_until([&] { return device->flush(); }));
  const int file = open(path.c_str(), O_RDONLY | O_CLOEXEC);
  EXPECT_EQ(posix_fadvise(file, static_cast<off_t>(offset + 4 * kMiB), 0, POSIX_FADV_DONTNEED), 0);
  close(file);
  ASSERT_TRUE(loop.run_until([&] { return device->read(offset, back.bytes()); }));
  for (const std::size_t at : {std::size_t{0}, 8 * kMiB})
    EXPECT_TRUE(std::ranges::equal(back.bytes().subspan(at, data.size()), data.bytes()));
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

TEST_P(Files, HoldAPoolThatSeveralThreadsUse) { use_a_pool_from_several_threads(loop, {*open_file(path, 256 * kMiB)}); }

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
