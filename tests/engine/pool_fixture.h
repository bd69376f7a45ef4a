#pragma once

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include "engine/pool.h"
#include "tests/engine/history/simulation.h"

namespace coppice::testing {

// "NAME OFFSET+LENGTH ...; NAME ...".
std::string listing(const std::vector<engine::DamagedDisk>& disks);

// An open pool on a simulated disk. Each helper fails the test on any error, and the pool must be sound at the end.
class PoolTest : public ::testing::Test {
 protected:
  static constexpr std::uint64_t kBlock = 4096;

  void SetUp() override { start(256 * kMiB); }
  void TearDown() override;

  // Replaces the pool with a new one.
  void start(std::uint64_t size, engine::FormatOptions format = {});
  Status open();
  void close();
  // Ends the process at once.
  void kill();
  void cut_power_and_reopen();
  void reopen();

  template <class T>
  T run(Task<T> task) {
    return executor.run(std::move(task));
  }
  template <class T>
  T must(Task<Result<T>> task) {
    Result<T> result = run(std::move(task));
    if (!result) throw std::runtime_error(result.error().message);
    if constexpr (!std::is_void_v<T>) return std::move(*result);
  }
  // The error that the call must end in.
  template <class T>
  Error refusal(Task<Result<T>> task) {
    const Result<T> result = run(std::move(task));
    if (result) throw std::runtime_error("the call was not refused");
    return result.error();
  }

  engine::DiskId create(const std::string& name, std::uint64_t size = kGiB, bool thick = false);
  engine::DiskId snapshot(engine::DiskId volume, const std::string& name);
  engine::DiskId clone(engine::DiskId source, const std::string& name);
  Task<Status> try_write(engine::DiskId volume, std::uint64_t offset, std::uint64_t length, char fill,
                         engine::Durability durability = engine::Durability::kProcessCrash);
  void write(engine::DiskId volume, std::uint64_t offset, std::uint64_t length, char fill);
  Task<Result<std::string>> try_read(engine::DiskId disk, std::uint64_t offset, std::uint64_t length);
  // Whether every byte of the range is `fill`.
  bool holds(engine::DiskId disk, std::uint64_t offset, std::uint64_t length, char fill);
  // Writes blocks from `offset` until the pool is full, and returns where that was.
  std::uint64_t fill_pool(engine::DiskId volume, std::uint64_t offset = 0);
  // The data in the pool, once everything that can has come back.
  std::uint64_t data_in_pool();
  // Where the simulated disk holds a sector of `fill`.
  std::vector<std::uint64_t> places_of(char fill) const;

  Random random{1};
  SimExecutor executor;
  std::vector<std::shared_ptr<SimDisk>> disks;
  std::shared_ptr<SimProcess> process;
  engine::OpenOptions options;
  std::unique_ptr<engine::Pool> pool;
  std::uint32_t block_size = 0;
  bool expect_sound = true;
};

}  // namespace coppice::testing
