#include "tests/engine/pool_fixture.h"

namespace coppice::testing {

using namespace engine;

std::string listing(const std::vector<DamagedDisk>& disks) {
  std::string text;
  for (const DamagedDisk& disk : disks) {
    text += (text.empty() ? "" : "; ") + disk.name;
    for (const Range& range : disk.ranges)
      text += ' ' + std::to_string(range.offset) + '+' + std::to_string(range.length);
  }
  return text;
}

void PoolTest::TearDown() {
  if (pool && expect_sound) {
    const CheckReport report = must(pool->check());
    EXPECT_THAT(report.problems, ::testing::IsEmpty());
    EXPECT_EQ(listing(report.damaged), "");
  }
  if (pool) kill();
}

void PoolTest::start(std::uint64_t size, FormatOptions format) {
  if (pool) close();
  disks = {std::make_shared<SimDisk>("first", size)};
  block_size = format.block_size;
  must(Pool::format({attach(std::make_shared<SimProcess>(random), disks[0])}, format));
  ASSERT_TRUE(open());
}

Status PoolTest::open() {
  process = std::make_shared<SimProcess>(random);
  Devices devices;
  for (const auto& disk : disks) devices.push_back(attach(process, disk));
  Result<std::unique_ptr<Pool>> opened = run(Pool::open(devices, options));
  TRY(opened);
  pool = std::move(*opened);
  return {};
}

void PoolTest::close() {
  must(pool->close());
  pool.reset();
}

void PoolTest::kill() {
  process->dead = true;
  static_cast<void>(run(pool->close()));
  pool.reset();
}

void PoolTest::cut_power_and_reopen() {
  kill();
  for (const auto& disk : disks) disk->cut_power(random);
  reopen();
}

void PoolTest::reopen() {
  if (pool) close();
  const Status opened = open();
  if (!opened) throw std::runtime_error(opened.error().message);
}

DiskId PoolTest::create(const std::string& name, std::uint64_t size, bool thick) {
  return must(pool->create_volume({.name = name, .size = size, .thick = thick}));
}

DiskId PoolTest::snapshot(DiskId volume, const std::string& name) { return must(pool->snapshot({{volume, name}}))[0]; }
DiskId PoolTest::clone(DiskId source, const std::string& name) { return must(pool->clone(source, {.name = name})); }

Task<Status> PoolTest::try_write(DiskId volume, std::uint64_t offset, std::uint64_t length, char fill,
                                 Durability durability) {
  const std::string data(length, fill);
  co_return co_await pool->write(volume, offset, to_bytes(data), durability);
}

void PoolTest::write(DiskId volume, std::uint64_t offset, std::uint64_t length, char fill) {
  must(try_write(volume, offset, length, fill));
}

Task<Result<std::string>> PoolTest::try_read(DiskId disk, std::uint64_t offset, std::uint64_t length) {
  std::string data(length, '?');
  CO_TRY(co_await pool->read(disk, offset, std::as_writable_bytes(std::span(data))));
  co_return data;
}

bool PoolTest::holds(DiskId disk, std::uint64_t offset, std::uint64_t length, char fill) {
  return must(try_read(disk, offset, length)) == std::string(length, fill);
}

std::uint64_t PoolTest::fill_pool(DiskId volume, std::uint64_t offset) {
  for (const std::uint64_t step : {256 * kKiB, kBlock}) {
    Status status;
    while ((status = run(try_write(volume, offset, step, 'f')))) offset += step;
    EXPECT_EQ(status.error().code, ErrorCode::kNoSpace);
  }
  return offset;
}

std::uint64_t PoolTest::data_in_pool() {
  must(pool->collect());
  return pool->status().used - pool->status().metadata;
}

std::vector<std::uint64_t> PoolTest::places_of(char fill) const {
  return disks[0]->find(to_bytes(std::string(SimDisk::kSector, fill)));
}

}  // namespace coppice::testing
