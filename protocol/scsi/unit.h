#pragma once

#include <atomic>
#include <functional>
#include <mutex>
#include <optional>
#include <vector>

#include "base/sync.h"
#include "protocol/scsi/path.h"
#include "protocol/scsi/saved_state.h"
#include "protocol/scsi/table.h"

namespace coppice::scsi {

// What a unit's settings mean for one command.
struct Conditions {
  bool cache_on = false;
  bool descriptor_sense = false;
  std::uint32_t cache_changes = 0;
};

enum class SanitizePhase : std::uint8_t {
  kIdle,
  kRunning,
  kPaused,  // Ordered, but no session is carrying it out.
  kFailed,
};

// The state that all paths to one disk share. Its mutex is never held across I/O.
class Unit final : public LogicalUnit {
 public:
  Unit(std::shared_ptr<Disk> disk, UnitSettings settings);

  void set_write_cache(WriteCache write_cache) override;
  void capacity_changed() override;
  void contents_replaced() override;
  void soft_threshold_reached() override;
  ReservationReport reservations() const override;
  Task<Status> clear_reservations() override;

  Disk& disk() const { return *disk_; }
  Tokens& tokens() { return tokens_; }
  std::uint32_t sector_size() const { return sector_size_; }
  std::uint64_t sectors() const { return disk_->size() / sector_size_; }
  // The bytes of `count` sectors from `lba`, if they all exist. Safe for any values.
  std::optional<Extent> extent_of(std::uint64_t lba, std::uint64_t count) const;
  ConstBytes naa() const;
  const std::string& serial() const { return settings_.serial; }

  // Paths, and the tasks on them.
  void attach(Path& path);
  void detach(Path& path);
  void enlist(Claim& claim);
  void discharge(Claim& claim);
  // Ends the paths that go through a LUN that is being unmapped.
  void retire(const std::string& target, std::uint16_t number);
  void retire(Path& path);
  // Aborts the tasks that `chosen` picks, on whatever executors, and waits for their end. Those of the nexus `quiet`
  // get no status. With `waiter`, it stops waiting once that request is aborted, so two cannot wait for each other.
  Task<> abort(std::function<bool(const Claim&)> chosen, const Ports* quiet, const Request* waiter = nullptr);
  Task<> reset(Sense attention, const Ports& by);

  // Whether a command may start, unit attentions aside.
  Outcome permit(const Path& path, Access access, bool medium, Conditions& conditions) const;
  // The same, but the path's first unit attention comes before, and is cleared.
  Outcome admit(Path& path, Access access, bool medium, Conditions& conditions);
  // What REQUEST SENSE reports, and clears.
  Outcome take_sense(Path& path);
  void raise(Sense attention, const Path* except = nullptr);
  void raise_on(Path& path, Sense attention);
  // Passes on what a standby's path had yet to report, and adds what has changed with the takeover.
  void inherit_attentions(Path& path, Path& standby);
  // Whether a command that began with the cache on may have seen it turned off.
  bool cache_has_ended(const Conditions& then) const { return then.cache_on && then.cache_changes != cache_changes_; }
  // Whether the administrator lets this path have a write cache.
  bool may_cache(const Path& path) const;

  // To change the saved state: lock it, edit a copy, commit that. It takes effect once it is durable, or not at all.
  Task<AsyncMutex::Guard> lock_state() { return state_lock_.lock(); }
  SavedState state() const;
  Task<Outcome> commit(SavedState next, Fallout fallout);
  Task<Outcome> commit(SavedState next) { return commit(std::move(next), Fallout()); }
  bool state_unreadable() const;

  // RESERVE and RELEASE (6 and 10).
  Outcome reserve(const Path& path);
  Outcome release(const Path& path);
  bool reserved() const;

  // How far a sanitize has come. The session that moves the phase to kRunning carries it on.
  std::atomic<SanitizePhase> sanitize_phase = SanitizePhase::kIdle;
  std::atomic<std::uint64_t> sanitized_bytes = 0;

 private:
  // These need the mutex.
  Outcome check(const Path& path, Access access, bool medium, Conditions& conditions) const;
  Outcome sanitize_condition(bool medium) const;
  std::optional<Outcome> defer_to_persistent_reservation(const Path& path) const;
  void end_path(Path& path);
  void install(SavedState next, const Fallout& fallout);
  bool aborted_tasks_remain(std::uint64_t round) const;

  const std::shared_ptr<Disk> disk_;
  const std::uint32_t sector_size_;
  UnitSettings settings_;  // The mutex guards write_cache; the rest never changes.
  Tokens tokens_;
  AsyncMutex state_lock_;
  std::atomic<std::uint32_t> cache_changes_ = 0;  // Raised under the mutex.

  mutable std::mutex mutex_;
  Condition aborts_;  // A task has been aborted, or an aborted one has ended.
  std::uint64_t abort_rounds_ = 0;
  std::uint64_t cleared_at_ = 0;  // By task_set_clearings.
  std::vector<Path*> paths_;
  SavedState state_;
  bool unreadable_ = false;
  const Path* reserver_ = nullptr;  // It holds a RESERVE (6 or 10).
};

}  // namespace coppice::scsi
