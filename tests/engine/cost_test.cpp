// What operations cost, counted on the simulated device.
#include <fmt/core.h>

#include "tests/engine/pool_fixture.h"

namespace coppice::testing {
namespace {

using namespace engine;

class Cost : public PoolTest {
 protected:
  // The bytes written by a snapshot, a clone and a rollback: each by itself, then with its checkpoint.
  std::vector<std::uint64_t> management_costs(DiskId volume) {
    std::vector<std::uint64_t> costs;
    const auto measure = [&](auto operation) {
      must(pool->checkpoint());
      const std::uint64_t before = process->bytes_written;
      operation();
      costs.push_back(process->bytes_written - before);
      must(pool->checkpoint());
      costs.push_back(process->bytes_written - before);
    };
    DiskId snap{};
    measure([&] { snap = snapshot(volume, "measured"); });
    measure([&] { clone(snap, pool->info(volume)->name + "-clone"); });
    measure([&] { must(pool->rollback(snap, "kept")); });
    return costs;
  }

  // The nodes read from the device during the operation, with nothing cached before it.
  std::uint64_t nodes_read(const std::function<void()>& operation) {
    reopen();
    const std::uint64_t before = pool->status().cache_misses;
    operation();
    return pool->status().cache_misses - before;
  }

  // One block under each of so many leaves.
  void scatter(DiskId volume, std::uint64_t leaves, char fill) {
    for (std::uint64_t leaf = 0; leaf < leaves; ++leaf) write(volume, leaf * kMiB, kBlock, fill);
  }
};

TEST_F(Cost, TheDeviceIsKeptWritingBetweenFlushesButOnlyWhileMuchIsUnflushed) {
  const DiskId disk = create("disk");
  const auto calls_during = [&](std::uint64_t size, Durability durability) {
    const std::uint64_t before = process->writes_behind;
    for (int round = 0; round < 100; ++round) {
      must(try_write(disk, 0, size, 'a', durability));
      run(sleep_for(std::chrono::milliseconds(2)));
    }
    return process->writes_behind - before;
  };
  EXPECT_EQ(calls_during(kBlock, Durability::kProcessCrash), 0);
  EXPECT_EQ(calls_during(64 * kKiB, Durability::kPowerCut), 0);
  const Instant began = executor.now();
  const std::uint64_t calls = calls_during(64 * kKiB, Durability::kProcessCrash);
  EXPECT_GE(calls, 5);
  EXPECT_LE(calls, 1 + (executor.now() - began) / std::chrono::milliseconds(20));

  must(pool->flush());
  const std::uint64_t settled = process->writes_behind;
  run(sleep_for(std::chrono::minutes(1)));
  EXPECT_EQ(process->writes_behind, settled);
}

TEST_F(Cost, ManagementWritesTheSameFewBlocksWhateverTheSizeOrHistory) {
  start(2 * kGiB);
  const DiskId small = create("small", kGiB);
  const DiskId large = create("large", kPiB);
  write(small, kGiB - kMiB, kMiB, 'a');
  write(large, kPiB - kMiB, kMiB, 'a');
  const std::vector<std::uint64_t> few = management_costs(small);
  // One page of journal; then two superblocks, two copies of a catalogue block, and a bitmap or two.
  const auto expect_few = [&](const std::vector<std::uint64_t>& costs) {
    for (std::size_t at = 0; at < costs.size(); at += 2) {
      EXPECT_EQ(costs[at], kBlock);
      EXPECT_LE(costs[at + 1], 7 * kBlock);
    }
  };
  expect_few(few);
  expect_few(management_costs(large));

  const DiskId busy = create("busy");
  write(busy, 0, kMiB, 'a');
  for (int batch = 0; batch < 100; ++batch) {
    std::vector<Task<Result<std::vector<DiskId>>>> snapshots;
    snapshots.reserve(1000);
    for (int count = 0; count < 1000; ++count)
      snapshots.push_back(pool->snapshot({{busy, fmt::format("s{}-{}", batch, count)}}));
    for (auto& one : snapshots) must(std::move(one));
  }
  ASSERT_EQ(pool->info(busy)->snapshots, 100'000);
  expect_few(management_costs(busy));
}

TEST_F(Cost, AReadTouchesNoMoreNodesAtDepth1000) {
  const DiskId root = create("root");
  write(root, kGiB - kBlock, kBlock, 'r');
  DiskId deep = root;
  for (std::uint64_t depth = 1; depth <= 1000; ++depth) {
    deep = clone(snapshot(deep, "snap"), fmt::format("clone{}", depth));
    write(deep, depth * kBlock, kBlock, 'c');
  }
  const auto cost = [&](DiskId disk) {
    return nodes_read([&] { EXPECT_TRUE(holds(disk, kGiB - kBlock, kBlock, 'r')); });
  };
  EXPECT_EQ(cost(root), 3);
  EXPECT_EQ(cost(deep), 3);
}

TEST_F(Cost, DiffAndDeletionFollowTheChange) {
  const DiskId disk = create("disk", kTiB);
  scatter(disk, 3000, 'a');
  write(disk, 100 * kMiB + kBlock, kMiB, 'a');
  const DiskId snap = snapshot(disk, "snap");
  write(disk, 100 * kMiB + kBlock, kMiB, 'b');

  EXPECT_LT(nodes_read([&] { EXPECT_EQ(must(pool->diff(snap, disk, {0, kTiB}, 10)).size(), 1); }), 10);
  const std::uint64_t before = data_in_pool();
  EXPECT_LT(nodes_read([&] {
              must(pool->remove(snap));
              EXPECT_EQ(data_in_pool(), before - kMiB);
            }),
            10);
}

TEST_F(Cost, TheFirstWriteAfterASnapshotReadsAndCopiesNoData) {
  const DiskId disk = create("disk");
  write(disk, 0, kMiB, 'a');
  snapshot(disk, "snap");
  const std::uint64_t read = process->bytes_read;
  const std::uint64_t written = process->bytes_written;
  write(disk, 0, kBlock, 'b');
  EXPECT_EQ(process->bytes_read, read);
  EXPECT_EQ(process->bytes_written - written, 2 * kBlock);  // The data, and a page of the journal.
}

TEST_F(Cost, DurableWritesShareFlushes) {
  const DiskId disk = create("disk");
  const std::uint64_t before = process->flushes;
  std::vector<Task<Status>> writes;
  writes.reserve(128);
  for (std::uint64_t at = 0; at < 128; ++at)
    writes.push_back(try_write(disk, at * kBlock, kBlock, 'a', Durability::kPowerCut));
  for (auto& one : writes) must(std::move(one));
  EXPECT_LT(process->flushes - before, 16);
}

TEST_F(Cost, TheBusySnapshotComesToHoldASmallCache) {
  constexpr std::uint64_t kLeaves = 150;  // Of the 191 nodes that fit.
  options.cache_size = 800 * kKiB;
  reopen();
  const DiskId disk = create("disk");
  std::vector<DiskId> snapshots;
  for (char fill = '0'; fill <= '9'; ++fill) {
    scatter(disk, kLeaves, fill);
    snapshots.push_back(snapshot(disk, {fill}));
  }
  const auto misses_of = [&](int reads, const std::function<std::size_t()>& which) {
    const std::uint64_t before = pool->status().cache_misses;
    for (; reads > 0; --reads) {
      const std::size_t index = which();
      EXPECT_TRUE(holds(snapshots[index], random.below(kLeaves) * kMiB, kBlock, static_cast<char>('0' + index)));
      EXPECT_LE(pool->status().cache_used, 800 * kKiB);
    }
    return pool->status().cache_misses - before;
  };
  EXPECT_GT(misses_of(3000, [&] { return random.below(10); }), 2000);
  misses_of(4000, [] { return 3; });
  EXPECT_LT(misses_of(1000, [] { return 3; }), 10);

  // Nor does a scan of another push it out.
  for (std::uint64_t leaf = 0; leaf < kLeaves; ++leaf) EXPECT_TRUE(holds(snapshots[7], leaf * kMiB, kBlock, '7'));
  EXPECT_LT(misses_of(1000, [] { return 3; }), kLeaves / 3);
}

}  // namespace
}  // namespace coppice::testing
