#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/event_loop.h"
#include "base/sync.h"
#include "engine/pool.h"
#include "server/core/pool_image.h"
#include "server/core/targets.h"
#include "server/core/types.h"
#include "server/iscsi/service.h"

namespace coppice::server {

// What a server of a pool on Ceph has before it opens the pool. Both are null for any other.
struct Footing {
  PoolImage image;  // Owned already.
  OpenPortals open_portals;
};

class Scrubber;

// A running server: the pool, the LUNs made of it, and the rules that keep the two consistent.
//
// Call it on the control loop, which is the executor that started it; any number of calls may be under way. Disks are
// named "volume" or "volume@snapshot". A call that is refused has changed nothing, and a change survives a power cut
// once it returns. What the file owns, a LUN, or a logged-in initiator stands in the way with kBusy.
class Service {
 public:
  // Creates or opens the pool, applies the settings and starts to serve. `progress` follows imports, and may cancel
  // them. Fails with kInvalid if the configuration is at fault. The loops must run until stop() is done.
  static Task<Result<std::unique_ptr<Service>>> start(config::Settings settings, std::vector<EventLoop*> io_loops,
                                                      engine::Progress progress = {}, Footing footing = {});
  // Ends the sessions and closes the pool. Call it once, after every other call is done and before destruction.
  Task<Status> stop();
  ~Service();

  // For whatever only reads (lists, diff, exclusive, status), and for collect() and compact(). Make other changes
  // below.
  engine::Pool& pool();
  // For portals, sessions and counters, and to drop a session.
  IscsiService& iscsi();
  // Null unless the pool is on Ceph. Then nothing may be answered without its lease.
  const engine::RbdImage* image() const;
  Scrubber& scrubber();
  // As last applied. A reload replaces them, so do not keep the reference across a co_await.
  const config::Settings& settings() const;
  // Rung when it has.
  Bell& reloaded();
  // A reload reads the token files again.
  const Tokens& tokens() const;

  // Volumes and snapshots.

  // Like Pool::find(), but a volume that is still being made (provisional) does not exist. Leave those out of lists.
  Result<engine::DiskInfo> find(std::string_view name) const;
  DiskDetails details(const engine::DiskInfo& disk) const;

  // Sizes are rounded up to whole sectors. The Service's own attributes begin with "core.".
  Task<Result<engine::DiskInfo>> create_volume(engine::VolumeSpec spec, config::VolumeOptions options = {});
  Task<Result<engine::DiskInfo>> clone(std::string source, engine::VolumeSpec spec, config::VolumeOptions options = {});
  // Makes a provisional volume appear. To give one up, remove it from the pool.
  Task<Result<engine::DiskInfo>> publish_volume(engine::DiskId volume);
  // Renames, grows, labels, limits and so on, and tells the initiators. Refuses to override what the file gives.
  Task<Result<engine::DiskInfo>> update_volume(std::string name, VolumeUpdate update);
  Task<Status> delete_volume(std::string name, engine::Snapshots snapshots);

  // Takes all at one instant. A bare "volume" gets a dated name. Each snapshot is given `attributes`.
  Task<Result<std::vector<engine::DiskInfo>>> snapshot(std::vector<std::string> names, engine::TextMap attributes = {});
  Task<Status> delete_snapshot(std::string name);
  Task<Result<engine::EraseReport>> erase_snapshot(std::string name);
  Task<Result<RollbackReport>> rollback(std::string snapshot, RollbackOptions options);

  // Replicas. Until one is promoted it takes no write, resize, rollback or snapshot, but what adopt() brings.

  // Makes the snapshot appear, and its replica show it. If this fails, `filled` is the caller's to remove.
  Task<Result<engine::DiskInfo>> adopt(Arrival arrival);
  Task<Result<engine::DiskInfo>> promote(std::string replica);
  // Keeps what the volume holds as a snapshot.
  Task<Result<RollbackReport>> demote(std::string volume);
  // Deletes the automatic snapshots that it received and `keep` does not retain, but for the one whose identity is
  // `common`. Returns them.
  Task<Result<std::vector<engine::DiskInfo>>> prune_replica(std::string replica, config::Retention keep,
                                                            std::string common);
  // Whether nothing but the user may delete the snapshot: it is a LUN, or a link needs it.
  bool in_use(engine::DiskId snapshot) const;

  // Targets and LUNs. Target names may be in any letter case.

  std::vector<TargetInfo> targets() const;  // By name.
  Result<TargetInfo> target(std::string_view name) const;
  Task<Result<TargetInfo>> create_target(std::string name, TargetChange access);
  Task<Result<TargetInfo>> update_target(std::string name, TargetChange change);
  // Its LUNs go with it, and its sessions end. While there are sessions it needs `force`.
  Task<Status> delete_target(std::string name, bool force);
  // Without `lun`, takes the lowest free number. Repeating a call that succeeded succeeds, and changes nothing.
  Task<Result<LunInfo>> map_lun(std::string target, std::optional<std::uint16_t> lun, std::string disk, bool read_only);
  Task<Status> unmap_lun(std::string target, std::uint16_t lun);

  // These work whether or not the disk is a LUN.
  Result<scsi::ReservationReport> reservations(std::string_view disk);
  Task<Status> clear_reservations(std::string disk);

  std::vector<LunMetrics> lun_metrics() const;

  // The pool.

  // Whether it is at least as full as settings().pool.warn_at.
  bool pool_warning() const;
  // Makes one device `size` bytes. `device` is its path, and may be empty if the pool has only one.
  Task<Status> grow_pool(std::string device, std::uint64_t size);
  // A missing file is created, and needs `size`. One that exists must be blank at both ends, or needs `force`.
  Task<Status> add_device(std::string path, std::optional<std::uint64_t> size, bool force);

  // The configuration. Both read the file again, and fail with kInvalid and a line for each fault in it.

  Task<Result<Plan>> plan();
  // Applies the difference, and returns it. Progress counts the bytes of imports.
  Task<Result<Plan>> reload(engine::Progress progress = {});

 private:
  struct Parts;
  explicit Service(std::unique_ptr<Parts> parts);

  std::unique_ptr<Parts> parts_;
};

}  // namespace coppice::server
