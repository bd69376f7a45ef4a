#pragma once

#include <array>

#include "engine/pool.h"
#include "engine/store/forest.h"
#include "engine/store/journal.h"

namespace coppice::engine {

// All the state of an open pool, and the rules for admitting a change to it.
//
// One mutex guards it. It is held only to look up and change metadata in memory: never across I/O, and never while
// data is copied or summed. Calls that take the Lock are entered and left holding it, and may give it up between.
struct Store {
  // Keeps every block that a tree points to now from being reused. Make and destroy it under the lock, and do not
  // wait for a checkpoint while it lives.
  class Reader {
   public:
    explicit Reader(Store& store) : store_(store), side_(store.space.epoch().number % 2) { ++store_.readers[side_]; }
    Reader(const Reader&) = delete;
    Reader& operator=(const Reader&) = delete;
    ~Reader() {
      if (--store_.readers[side_] == 0) store_.readers_left.notify_all();
    }

   private:
    Store& store_;
    std::size_t side_;
  };

  Store(const Superblock& newest, OpenOptions how);

  // Why nothing may change, if so.
  Status writable() const;
  // Turns the pool read-only.
  void fail(const Error& error);

  // Loads a node of `version`, and names the version in an error.
  Task<Status> fetch(Lock& lock, const Version& version, std::uint64_t position, Miss miss, Pins& pins);
  // Likewise, to change what lies below it. A leaf that fails its checksum is given up, and the rest below it is
  // lost. A higher node stands for too much to be given up by anything but a repair.
  Task<Status> fetch_to_change(Lock& lock, const Version& head, std::uint64_t position, Miss miss, Pins& pins);

  // Whether a change whose record takes so many bytes must wait for a checkpoint to catch up.
  bool congested(std::size_t record_size) const;
  // Whether one that may raise doubts must wait for the collector.
  bool doubts_congested() const;
  bool checkpoint_due() const;
  bool write_behind_due() const;
  // Whether the blocks that writes will take next should be primed: see Device::prime().
  bool priming_due() const;
  std::uint32_t priming_step() const;
  Task<> wait_for_checkpoint(Lock& lock);
  // Appends the record of a change that has been applied.
  Journal::Ticket log(const Record& record);
  void note_activity();

  // Blocks that may be put to lasting use without backing more regions; negative once the reserves are broken into.
  std::int64_t available() const;
  // Every reserve but those of thick volumes.
  std::uint64_t reserves() const;
  // Backs regions until available() is `blocks`. Fails with kNoSpace.
  Task<Status> secure(Lock& lock, std::int64_t blocks);
  bool has_room_for_data(std::uint64_t blocks) const;
  // These wait until freed blocks have come back, if need be. Fail with kNoSpace.
  Task<Status> make_room_for_data(Lock& lock, std::uint64_t blocks);
  Task<Status> stock_nodes(Lock& lock, std::uint32_t count);

  mutable Mutex mutex;
  OpenOptions options;
  Superblock superblock;  // The last one written.
  std::vector<Member> members;
  Geometry geometry;
  Blocks blocks;
  SpaceMap space;
  NodeCache cache;
  Catalog catalog;
  CatalogLog catalog_log;
  Forest forest;
  Journal journal;

  // Blocks that no version holds, and that stay in use until they have been overwritten.
  std::vector<Run> erasing;
  bool erasing_changed = false;

  std::uint64_t node_reserve;       // For the nodes of one change.
  std::uint64_t overwrite_reserve;  // For data that replaces private blocks.
  std::uint64_t admin_reserve;      // For the catalogue to grow a little in a full pool.

  std::array<std::uint64_t, 2> readers{};  // By the parity of the epoch that they began in.
  Condition readers_left;
  Condition progress;      // A checkpoint, the collector or a write has done something that others may wait for.
  AsyncMutex maintenance;  // Held by whoever checkpoints, collects or relies on neither running.
  Bell work;               // Wakes the coroutine that does those.
  Bell tick;               // Wakes the one that flushes.
  Bell written;            // Wakes the one that writes behind.
  bool ticking = false;
  bool checkpoint_wanted = false;
  bool cutting = false;  // A checkpoint is judging the last doubts before its cut.
  std::uint64_t activity = 0;
  std::uint64_t checkpoints = 0;
  CheckReport findings;  // What opening found wrong, and what it mended.

 private:
  Task<Status> make_room(Lock& lock, std::uint64_t count, bool for_data);
};

// Needs the lock.
PoolStatus status_of(const Store& store);

}  // namespace coppice::engine
