#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.h"
#include "base/task.h"
#include "engine/device.h"
#include "engine/types.h"

namespace coppice::engine {

using Devices = std::vector<std::shared_ptr<Device>>;

struct OpenOptions {
  std::uint64_t cache_size = 256 * kMiB;
  JournalMode journal_mode = JournalMode::kWriteback;
  // Replays the journal in memory, and writes nothing. If that is damaged it replays what comes before, and says so in
  // PoolStatus::failure.
  bool read_only = false;
  // Rebuilds the allocation map and the counters, and gives up what cannot be read. check() then says what that was.
  bool repair = false;
  // Opens a member that was not passed to open(), by the name that the pool remembers.
  std::function<Result<std::shared_ptr<Device>>(const std::string& name)> open_member;
  // Called from any of the pool's threads, and must not call the pool.
  std::function<void(Severity, const std::string&)> log;
  std::function<Time()> clock;  // For creation times. The system's by default.
};

// Whether `name` may name a volume or a snapshot: letters, digits and "._-:+", starting with a letter or digit.
Status check_name(std::string_view name);

// Thin volumes and their snapshots in one blockstore.
//
// Every call may be made from any Executor, many at once, and none blocks its thread. Background work runs on the
// executor that called open(). Every executor that used the pool must keep running until close() is done. Spans must
// stay valid until a call completes.
//
// A call that fails with anything but kIo has changed nothing, unless it says otherwise. Management changes survive a
// power cut once they return. After a failed flush every change fails with kIo, and status() says why.
class Pool {
 public:
  // Makes an empty pool, whatever the devices held.
  static Task<Status> format(Devices devices, FormatOptions options);
  // The pool that `device` belongs to; nothing if it bears no pool's mark.
  static Task<Result<std::optional<Uuid>>> identify(Device& device);
  // Opens a pool from its devices, in any order, and recovers from a crash.
  static Task<Result<std::unique_ptr<Pool>>> open(Devices devices, OpenOptions options);

  // Makes everything durable and stops. Call it once, after every other call is done and before destruction.
  Task<Status> close();
  ~Pool();

  // Data. Any byte range within the disk will do. Fails with kNotFound, kOutOfRange, kMasked, kReadOnly, kNoSpace,
  // kCorrupt (a damaged or unreadable block, named by disk and offset) or kIo.

  Task<Status> read(DiskId disk, std::uint64_t offset, Bytes into);
  // Up to kMaxAtomicWrite bytes land whole or not at all, also across a power cut. More may fail part of the way.
  Task<Status> write(DiskId volume, std::uint64_t offset, ConstBytes data, Durability durability);
  // Reads up to kMaxAtomicWrite bytes, lets `edit` change them, and writes them back if it returns true, with no other
  // write between. `edit` is called again if one came between. The result is its last answer.
  Task<Result<bool>> update(DiskId volume, Range range, std::function<bool(Bytes)> edit, Durability durability);
  // Makes the range read as zeros, and frees its whole blocks. It may fail part of the way.
  Task<Status> unmap(DiskId volume, Range range, Durability durability);
  // On success, every change that completed before this call survives a power cut.
  Task<Status> flush();

  // The first `limit` extents within `range` where `to` differs from `from`, to the block. Both are of one family;
  // or `from` is kNone, which lists the data of `to`. What `to` masks is left out. Costs what differs.
  Task<Result<std::vector<Extent>>> diff(DiskId from, DiskId to, Range range, std::size_t limit);

  // Volumes and snapshots. Each change takes constant time and space.

  Task<Result<DiskId>> create_volume(VolumeSpec spec);
  // `source` is a snapshot, or a volume as it is now.
  Task<Result<DiskId>> clone(DiskId source, VolumeSpec spec);
  Task<Status> change_volume(DiskId volume, VolumeChange change);
  // Takes all the snapshots at one instant, or none.
  Task<Result<std::vector<DiskId>>> snapshot(std::vector<SnapshotSpec> specs);
  // Gives the snapshot's volume the snapshot's contents and size. What it held becomes a snapshot named `keep_as`, or
  // is deleted.
  Task<Status> rollback(DiskId snapshot, std::optional<std::string> keep_as);
  // Makes the contents of a provisional volume a snapshot of another volume, and rolls that back to it. What it held is
  // deleted, and so is the provisional volume, unless the two are one.
  Task<Result<DiskId>> adopt(AdoptSpec spec);
  // Deletes a volume or a snapshot. Its space comes back in the background.
  Task<Status> remove(DiskId disk, Snapshots snapshots = Snapshots::kRefuse);
  // Deletes a snapshot, and waits until the blocks that this frees have been overwritten.
  Task<Result<EraseReport>> erase(DiskId snapshot);

  // `name` is "volume" or "volume@snapshot".
  Result<DiskInfo> find(std::string_view name) const;
  Result<DiskInfo> info(DiskId disk) const;
  // The first `limit` volumes whose names sort after `after`, provisional and deleted ones included.
  std::vector<DiskInfo> volumes(std::string_view after = {}, std::size_t limit = SIZE_MAX) const;
  // The first `limit` snapshots of `volume` (of all, for kNone) with ids above `after`, by id. Those of one volume
  // are thereby oldest first.
  std::vector<DiskInfo> snapshots(DiskId volume, DiskId after = DiskId::kNone, std::size_t limit = SIZE_MAX) const;
  // The data that deleting this disk alone would free. Walks what it does not share.
  Task<Result<std::uint64_t>> exclusive(DiskId disk);

  // Durable values for the calling program. Those of a disk go with it; those of kNone belong to the pool.

  Task<Status> set_property(DiskId owner, std::string key, std::optional<std::string> value);
  std::optional<std::string> property(DiskId owner, const std::string& key) const;
  TextMap properties(DiskId owner, const std::string& prefix) const;

  // The pool.

  PoolStatus status() const;
  // Writes out all metadata, so that the journal so far need never be replayed.
  Task<Status> checkpoint();
  // Waits until the space of everything deleted or overwritten so far is free. Progress counts deletions.
  Task<Status> collect(Progress progress = {});
  // Makes fragmented private ranges contiguous, and hands empty regions back. Progress counts bytes.
  Task<Result<CompactReport>> compact(Progress progress = {});
  // Enlarges the member at `index` of status().devices.
  Task<Status> grow_device(std::size_t index, std::uint64_t size);
  // Makes `device` a member, whatever it held.
  Task<Status> add_device(std::shared_ptr<Device> device);
  // Verifies every checksum, and compares the allocation map with what is reachable. Nothing may change the pool
  // meanwhile. Progress counts bytes.
  Task<Result<CheckReport>> check(Progress progress = {});
  // Reads every stored block from the medium, once, beside any other work and at up to `bandwidth` bytes a second (zero
  // for no limit). It mends what it has a sound copy of. Progress counts bytes.
  Task<Result<CheckReport>> scrub(std::uint64_t bandwidth = 0, Progress progress = {});

 private:
  struct Parts;
  explicit Pool(std::unique_ptr<Parts> parts);

  std::unique_ptr<Parts> parts_;
};

}  // namespace coppice::engine
