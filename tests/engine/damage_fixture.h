#pragma once

#include "tests/engine/pool_fixture.h"

namespace coppice::testing {

using ::testing::Contains;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using Call = SimProcess::Call;

// A pool whose blocks can be found on the disk, in order to damage them.
class DamageTest : public PoolTest {
 protected:
  // Where the operation writes, superblocks and journal apart. A checkpoint writes bitmaps, nodes and the catalogue.
  std::vector<std::uint64_t> blocks_written(const std::function<void()>& operation);
  // Where the first data block of `fill` is, at level 0, or the stored node of `level` whose first slot leads to it.
  std::uint64_t node_above(char fill, int level) const;
  // The problems that a check of the closed pool finds. It is closed afterwards.
  std::vector<std::string> check_offline();
  // Repairs the pool, and opens it again as usual.
  engine::CheckReport repair();
};

}  // namespace coppice::testing
