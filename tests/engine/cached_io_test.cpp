// What keeps I/O through the page cache quick.
#include <gtest/gtest.h>
#include <linux/magic.h>
#include <sys/vfs.h>

#include <filesystem>
#include <fstream>

#include "base/buffer.h"
#include "base/event_loop.h"
#include "engine/device.h"
#include "engine/io/stall_budget.h"

namespace coppice::testing {
namespace {

using namespace engine;
using namespace std::chrono_literals;

// The share of an hour that an executor spends in calls of this length, if it makes one whenever it may.
double share_blocked(Duration call) {
  StallBudget budget;
  Duration blocked{};
  Instant now;
  while (now < Instant(1h)) {
    const bool allowed = budget.allows(now);
    if (allowed) budget.record(now, now + call);
    if (allowed) blocked += call;
    now += call;
  }
  return static_cast<double>(blocked.count()) / static_cast<double>(now.time_since_epoch().count());
}

TEST(Stalls, QuickCallsAreAlwaysAllowedAndSlowOnesGetATwentiethOfTheTime) {
  EXPECT_EQ(share_blocked(1ms), 1);
  for (const Duration call : {3ms, 200ms, 2000ms}) EXPECT_NEAR(share_blocked(call), 0.05, 0.005);
}

TEST(Stalls, OneLongStallIsForgivenAfterAMinute) {
  StallBudget budget;
  budget.record(Instant(), Instant(1h));
  EXPECT_FALSE(budget.allows(Instant(1h + 30s)));
  EXPECT_TRUE(budget.allows(Instant(1h + 60s)));
}

TEST(Priming, FillsReservedSpaceAndWritesNothingTwice) {
  const std::string path = std::filesystem::temp_directory_path() / ("coppice-prime-" + std::to_string(getpid()));
  const auto device = *open_file_device(path, {.create_size = 4 * kMiB});
  struct statfs host{};
  statfs(path.c_str(), &host);
  std::filesystem::remove(path);
  if (host.f_type != EXT4_SUPER_MAGIC && host.f_type != XFS_SUPER_MAGIC) GTEST_SKIP() << "needs ext4 or XFS";
  EventLoop loop;
  const auto written_by_priming = [&](std::uint64_t offset, std::uint64_t length) {
    const auto total = [] {
      std::ifstream counters("/proc/self/io");
      std::string word;
      while (counters >> word && word != "wchar:") {
      }
      counters >> word;
      return std::stoull(word);
    };
    const std::uint64_t before = total();
    EXPECT_TRUE(loop.run_until([&] { return device->prime(offset, length); }));
    return round_down(total() - before, 4096);  // Waking the loop writes a few bytes too.
  };

  ASSERT_TRUE(loop.run_until([&] { return device->reserve(0, 4 * kMiB); }));
  EXPECT_EQ(written_by_priming(2 * kMiB, kMiB), kMiB);
  EXPECT_EQ(written_by_priming(2 * kMiB, kMiB), 0);
  EXPECT_EQ(written_by_priming(0, 3 * kMiB), 2 * kMiB);
}

}  // namespace
}  // namespace coppice::testing
