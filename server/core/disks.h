#pragma once

#include <map>
#include <memory>
#include <set>
#include <string>

#include "base/sync.h"
#include "engine/pool.h"
#include "server/core/meter.h"
#include "server/core/pool_disk.h"

namespace coppice::server {

// The server's view of the pool's volumes and snapshots: their options, and the logical unit of each that has been
// asked for. A unit lasts as long as its disk, so that two never disagree about one disk's reservations. Control loop
// only.
class Disks {
 public:
  struct Unit {
    engine::DiskId volume = engine::DiskId::kNone;  // Itself, or the one that it is a snapshot of.
    std::shared_ptr<PoolDisk> disk;
    std::shared_ptr<scsi::LogicalUnit> scsi;
    std::shared_ptr<Throttle> throttle;
    config::WriteCache write_cache = config::WriteCache::kAuto;
    std::string naa;
    std::string serial;
  };

  explicit Disks(engine::Pool& pool);

  // Reads every volume's options. Call it first.
  Status load();
  engine::Pool& pool() const { return *pool_; }

  // Fails with kNotFound for a volume that is being made or a snapshot that is being erased.
  Result<engine::DiskInfo> find(std::string_view name) const;
  // Nor will this find a deleted volume whose snapshots were kept.
  Result<engine::DiskInfo> find_readable(std::string_view name) const;
  bool hidden(engine::DiskId disk) const { return hidden_.contains(disk); }
  void set_hidden(engine::DiskId disk, bool hidden);
  bool is_replica(engine::DiskId volume) const { return replicas_.contains(volume); }
  // Until the next refresh(), which goes by what the pool says.
  void set_replica(engine::DiskId volume, bool replica);

  // Those in force, for each volume that has any.
  const std::map<engine::DiskId, config::VolumeOptions>& options() const { return options_; }
  config::VolumeOptions options_of(engine::DiskId disk) const;
  // Rung when some volume's options, or its being a replica, may have changed.
  Bell& changed() { return changed_; }

  // As the disk's options have them, or as they follow from its UUID.
  std::string naa_of(const engine::DiskInfo& disk) const;
  std::string serial_of(const engine::DiskInfo& disk) const;
  // Fails with kExists if a volume other than `self` has the naa or serial in `options`.
  Status check_identity(const config::VolumeOptions& options, engine::DiskId self) const;

  const Unit& unit(const engine::DiskInfo& disk);
  const std::map<engine::DiskId, Unit>& units() const { return units_; }
  // Takes in a change to a volume, or its deletion, and tells its initiators. A new identity waits until the disk is
  // not a LUN.
  void refresh(engine::DiskId disk, bool is_lun);

 private:
  engine::Pool* pool_;
  std::string boot_id_;
  std::map<engine::DiskId, config::VolumeOptions> options_;
  std::map<engine::DiskId, Unit> units_;
  std::set<engine::DiskId> hidden_;
  std::set<engine::DiskId> replicas_;
  Bell changed_;
};

}  // namespace coppice::server
