// The long operations that read through trees. Each is as in Pool.
#pragma once

#include "engine/store/data_path.h"
#include "engine/store/maintenance.h"

namespace coppice::engine {

Task<Result<std::vector<Extent>>> diff_disks(Store& store, DiskId from, DiskId to, Range range, std::size_t limit);
Task<Result<CompactReport>> compact_pool(Store& store, DataPath& data, Maintenance& maintenance, Progress progress);
Task<Result<CheckReport>> check_pool(Store& store, Progress progress);
Task<Result<CheckReport>> scrub_pool(Store& store, Maintenance& maintenance, std::uint64_t bandwidth,
                                     Progress progress);

}  // namespace coppice::engine
