#include "tests/engine/damage_fixture.h"

#include "engine/format/layout.h"

namespace coppice::testing {

using namespace engine;

std::vector<std::uint64_t> DamageTest::blocks_written(const std::function<void()>& operation) {
  std::vector<std::uint64_t> offsets;
  const std::uint64_t data_start = kHeaderArea + pool->status().journal_size;
  process->fails = [&](Call call, std::uint64_t offset) {
    if (call == Call::kWrite && offset >= data_start) offsets.push_back(offset);
    return false;
  };
  operation();
  process->fails = nullptr;
  return offsets;
}

std::uint64_t DamageTest::node_above(char fill, int level) const {
  std::uint64_t offset = places_of(fill).at(0);
  for (; level > 0; --level) offset = disks[0]->find(bytes_of(U48(offset / block_size))).at(0);
  return offset;
}

std::vector<std::string> DamageTest::check_offline() {
  options.read_only = true;
  reopen();
  std::vector<std::string> problems = must(pool->check()).problems;
  EXPECT_EQ(process->bytes_written, 0);
  close();
  options.read_only = false;
  return problems;
}

CheckReport DamageTest::repair() {
  options.repair = true;
  reopen();
  CheckReport report = must(pool->check());
  options.repair = false;
  reopen();
  return report;
}

}  // namespace coppice::testing
