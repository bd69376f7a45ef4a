#pragma once

#include <set>

#include "server/core/disks.h"

namespace coppice::server {

// Warns, in the log and by a unit attention, once each time that the pool or a volume fills up to its threshold.
// Control loop only.
class Thresholds {
 public:
  explicit Thresholds(Disks& disks) : disks_(&disks) {}

  // Looks at the pool, and at the volumes too if `everything` is set or something has been written.
  void check(double pool_warn_at, bool everything);

  bool pool_warning() const { return pool_warning_; }
  bool warning(engine::DiskId volume) const { return warned_.contains(volume); }

 private:
  void check_volumes();

  Disks* disks_;
  bool pool_warning_ = false;
  std::set<engine::DiskId> warned_;
  std::uint64_t journal_writes_ = 0;
};

}  // namespace coppice::server
