#include "protocol/scsi/unit.h"

#include "protocol/scsi/request.h"

namespace coppice::scsi {
namespace {

bool allows_cache(WriteCache setting, const Path& path) {
  return setting == WriteCache::kOn || (setting == WriteCache::kAuto && path.local);
}

// The queue is bounded, since it holds each condition once.
void queue_attention(Path& path, Sense attention) {
  std::vector<Sense>& queue = path.attentions;
  // A path that has yet to learn of the power on knows nothing that could have gone stale.
  if (!queue.empty() && queue.front() == Sense::kPowerOnOrReset) return;
  if (std::ranges::find(queue, attention) != queue.end()) return;
  const bool reset = attention == Sense::kLunReset || attention == Sense::kTargetReset;
  queue.insert(reset ? queue.begin() : queue.end(), attention);
}

Sense take_attention(Path& path) {
  const Sense first = path.attentions.front();
  path.attentions.erase(path.attentions.begin());
  return first;
}

// On the path's executor. Waking a request may end it, and others, so each search starts afresh.
Task<> interrupt_aborted(Path& path) {
  for (;;) {
    const auto claim = std::ranges::find_if(path.claims, [](const Claim& it) { return it.request.needs_interrupt(); });
    if (claim == path.claims.end()) co_return;
    claim->request.interrupt();
  }
}

}  // namespace

Claim::Claim(Request& by, std::shared_ptr<Path> on) : request(by), path(std::move(on)) { path->unit->enlist(*this); }
Claim::~Claim() { path->unit->discharge(*this); }

Path::Path(const Lun& lun, std::uint16_t lun_number, Ports nexus, bool from_loopback)
    : unit(std::static_pointer_cast<Unit>(lun.unit)),
      number(lun_number),
      ports(std::move(nexus)),
      local(from_loopback),
      executor(Executor::current()),
      read_only(lun.read_only),
      meter(lun.meter) {
  unit->attach(*this);
}

Path::~Path() { unit->detach(*this); }

std::shared_ptr<LogicalUnit> LogicalUnit::create(std::shared_ptr<Disk> disk, UnitSettings settings) {
  return std::make_shared<Unit>(std::move(disk), std::move(settings));
}

Unit::Unit(std::shared_ptr<Disk> disk, UnitSettings settings)
    : disk_(std::move(disk)), sector_size_(disk_->sector_size()), settings_(std::move(settings)) {
  if (disk_->shared()) {
    settings_.write_cache = WriteCache::kOff;
    settings_.boot_id.clear();
  }
  std::optional<SavedState> saved = SavedState::decode(disk_->load_state(), settings_.boot_id);
  unreadable_ = !saved;
  if (saved) state_ = std::move(*saved);
  if (state_.sanitize) sanitize_phase = SanitizePhase::kPaused;
}

void Unit::set_write_cache(WriteCache write_cache) {
  if (disk_->shared()) return;
  const std::scoped_lock lock(mutex_);
  for (Path* path : paths_) {
    const bool changes = allows_cache(write_cache, *path) != allows_cache(settings_.write_cache, *path);
    if (changes) queue_attention(*path, Sense::kModeParametersChanged);
  }
  settings_.write_cache = write_cache;
  ++cache_changes_;
}

void Unit::capacity_changed() { raise(Sense::kCapacityChanged); }
void Unit::soft_threshold_reached() { raise(Sense::kSoftThresholdReached); }

void Unit::contents_replaced() {
  tokens_.cancel_all();
  sanitized_bytes = 0;  // Old data is back, so a sanitize under way starts again.
  raise(Sense::kMediumMayHaveChanged);
}

ReservationReport Unit::reservations() const {
  const std::scoped_lock lock(mutex_);
  const Reservations& current = state_.reservations;
  ReservationReport report{.generation = current.generation,
                           .type = static_cast<std::uint8_t>(current.type),
                           .aptpl = current.aptpl,
                           .reserved_by = reserver_ != nullptr ? reserver_->ports.initiator : "",
                           .unreadable = unreadable_};
  for (const Reservations::Registrant& it : current.registrants) {
    report.registrations.push_back({it.ports.initiator, it.ports.target_port(), it.key, current.holds(it)});
  }
  return report;
}

Task<Status> Unit::clear_reservations() {
  const AsyncMutex::Guard guard = co_await lock_state();
  SavedState next = state();
  Fallout fallout;
  next.reservations.clear(Ports(), fallout);
  next.reservations.aptpl = false;
  ++next.reservations.generation;
  std::string bytes = next.encode(settings_.boot_id);
  CO_TRY(co_await disk_->save_state(std::move(bytes)));
  const std::scoped_lock lock(mutex_);
  unreadable_ = false;
  reserver_ = nullptr;
  install(std::move(next), fallout);
  co_return {};
}

std::optional<Extent> Unit::extent_of(std::uint64_t lba, std::uint64_t count) const {
  const std::uint64_t all = sectors();
  if (lba > all || count > all - lba) return std::nullopt;
  return Extent{lba * sector_size_, count * sector_size_};
}

ConstBytes Unit::naa() const { return bytes_of(settings_.naa).first(settings_.naa[0] >> 4 == 6 ? 16 : 8); }

void Unit::attach(Path& path) {
  const std::scoped_lock lock(mutex_);
  paths_.push_back(&path);
  path.rights = state_.reservations.rights_of(path.ports);
}

void Unit::detach(Path& path) {
  const std::scoped_lock lock(mutex_);
  end_path(path);
  std::erase(paths_, &path);
}

void Unit::enlist(Claim& claim) {
  const std::scoped_lock lock(mutex_);
  claim.path->claims.push_back(claim);
  if (claim.request.path == claim.path.get() && claim.request.command.arrival < cleared_at_) {
    claim.request.abort(Abort::kWithStatus);
  }
}

void Unit::discharge(Claim& claim) {
  const std::scoped_lock lock(mutex_);
  claim.path->claims.erase(claim.path->claims.iterator_to(claim));
  if (claim.abort_round != 0) aborts_.notify_all();
}

void Unit::retire(const std::string& target, std::uint16_t number) {
  const std::scoped_lock lock(mutex_);
  for (Path* path : paths_) {
    if (path->number == number && path->ports.target == target) end_path(*path);
  }
}

void Unit::retire(Path& path) {
  const std::scoped_lock lock(mutex_);
  end_path(path);
}

void Unit::end_path(Path& path) {
  path.retired = true;
  if (reserver_ == &path) reserver_ = nullptr;
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): the coroutine must own it.
Task<> Unit::abort(std::function<bool(const Claim&)> chosen, const Ports* quiet, const Request* waiter) {
  std::vector<std::shared_ptr<Path>> hit;  // Outlives the lock, which a path's destructor takes.
  std::unique_lock lock(mutex_);
  const std::uint64_t round = ++abort_rounds_;
  if (quiet != nullptr) cleared_at_ = ++task_set_clearings;
  for (Path* path : paths_) {
    for (Claim& claim : path->claims) {
      if (!chosen(claim)) continue;
      if (claim.abort_round == 0) claim.abort_round = round;
      claim.request.abort(quiet != nullptr && path->ports == *quiet ? Abort::kSilent : Abort::kWithStatus);
      if (hit.empty() || hit.back().get() != path) hit.push_back(claim.path);
    }
  }
  aborts_.notify_all();
  lock.unlock();

  for (const std::shared_ptr<Path>& path : hit) {
    const auto interrupt = [&path] { return interrupt_aborted(*path); };
    co_await call_on(path->executor, interrupt);
  }
  lock.lock();
  while (aborted_tasks_remain(round) && (waiter == nullptr || !waiter->aborted())) co_await aborts_.wait(lock);
}

bool Unit::aborted_tasks_remain(std::uint64_t round) const {
  return std::ranges::any_of(paths_, [&](const Path* path) {
    return std::ranges::any_of(
        path->claims, [&](const Claim& claim) { return claim.abort_round != 0 && claim.abort_round <= round; });
  });
}

Task<> Unit::reset(Sense attention, const Ports& by) {
  const std::function<bool(const Claim&)> everything = [](const Claim&) { return true; };
  AsyncMutex::Guard guard = co_await lock_state();  // Keeps a RESERVE from slipping in among the next steps.
  const Task<> aborting = abort(everything, &by);
  raise(attention);
  {
    const std::scoped_lock lock(mutex_);
    reserver_ = nullptr;
  }
  SavedState next = state();
  const bool cache_ends = next.saved_modes.cache_off && !next.modes.cache_off;
  next.modes = next.saved_modes;
  // If this cannot be saved the modes stay as they are, which MODE SENSE shows; the reset has no way to fail.
  [[maybe_unused]] const Outcome saved = co_await commit(std::move(next));
  guard.reset();
  co_await aborting;
  if (!cache_ends) co_return;
  // A host that finds the cache off will not flush what it wrote before. A failure turns the disk read-only.
  [[maybe_unused]] const Status flushed = co_await disk_->flush();
}

Outcome Unit::permit(const Path& path, Access access, bool medium, Conditions& conditions) const {
  const std::scoped_lock lock(mutex_);
  return check(path, access, medium, conditions);
}

Outcome Unit::admit(Path& path, Access access, bool medium, Conditions& conditions) {
  const std::scoped_lock lock(mutex_);
  const Outcome verdict = check(path, access, medium, conditions);
  if (access == Access::kAlways || path.attentions.empty()) return verdict;
  const Sense attention = take_attention(path);
  // SPC-4 wants resets reported in fixed format: whoever gets one cannot know what D_SENSE is now.
  if (attention == Sense::kPowerOnOrReset || attention == Sense::kLunReset || attention == Sense::kTargetReset ||
      attention == Sense::kModeParametersChanged) {
    conditions.descriptor_sense = false;
  }
  return attention;
}

Outcome Unit::check(const Path& path, Access access, bool medium, Conditions& conditions) const {
  conditions = {.cache_on = allows_cache(settings_.write_cache, path) && !state_.modes.cache_off,
                .descriptor_sense = state_.modes.descriptor_sense,
                .cache_changes = cache_changes_};
  if (access == Access::kAlways) return {};
  if (path.retired) return Sense::kLunNotSupported;
  if (access >= Access::kUnreserved && reserver_ != nullptr && reserver_->ports != path.ports) {
    return StatusCode::kReservationConflict;
  }
  if (access >= Access::kRead && (unreadable_ || !path.rights.read)) return StatusCode::kReservationConflict;
  if (access >= Access::kControl && !path.rights.write) return StatusCode::kReservationConflict;
  TRY(sanitize_condition(medium));
  if (access == Access::kWrite) {
    if (path.read_only || disk_->read_only()) return Sense::kWriteProtected;
    if (state_.modes.write_protect) return Sense::kSoftwareWriteProtected;
  }
  return {};
}

Outcome Unit::sanitize_condition(bool medium) const {
  const SanitizePhase phase = sanitize_phase;
  if (phase == SanitizePhase::kIdle) return {};
  if (phase == SanitizePhase::kFailed) return medium ? Sense::kSanitizeFailed : Outcome();
  return Outcome::sanitizing(sanitized_bytes / (disk_->size() / 65536 + 1));
}

Outcome Unit::take_sense(Path& path) {
  const std::scoped_lock lock(mutex_);
  return path.attentions.empty() ? sanitize_condition(true) : take_attention(path);
}

void Unit::raise(Sense attention, const Path* except) {
  const std::scoped_lock lock(mutex_);
  for (Path* path : paths_) {
    if (path != except) queue_attention(*path, attention);
  }
}

void Unit::raise_on(Path& path, Sense attention) {
  const std::scoped_lock lock(mutex_);
  queue_attention(path, attention);
}

void Unit::inherit_attentions(Path& path, Path& standby) {
  const std::scoped_lock lock(mutex_, standby.unit->mutex_);
  path.attentions = std::exchange(standby.attentions, {});
  queue_attention(path, Sense::kAccessStateChanged);
  if (sectors() != standby.unit->sectors()) queue_attention(path, Sense::kCapacityChanged);
  if ((path.read_only || disk_->read_only()) != standby.read_only) queue_attention(path, Sense::kModeParametersChanged);
}

bool Unit::may_cache(const Path& path) const {
  const std::scoped_lock lock(mutex_);
  return allows_cache(settings_.write_cache, path);
}

SavedState Unit::state() const {
  const std::scoped_lock lock(mutex_);
  return state_;
}

bool Unit::state_unreadable() const {
  const std::scoped_lock lock(mutex_);
  return unreadable_;
}

Task<Outcome> Unit::commit(SavedState next, Fallout fallout) {
  // Saving now would replace the fences that we could not read with none.
  if (state_unreadable()) co_return Sense::kNeedsOperator;
  if (next != state()) {
    std::string bytes = next.encode(settings_.boot_id);
    INVARIANT(bytes.size() <= SavedState::kMaxEncodedSize);
    CO_TRY(co_await disk_->save_state(std::move(bytes)));
  }
  const std::scoped_lock lock(mutex_);
  install(std::move(next), fallout);
  co_return {};
}

void Unit::install(SavedState next, const Fallout& fallout) {
  if (next.modes.cache_off != state_.modes.cache_off) ++cache_changes_;
  state_ = std::move(next);
  for (Path* path : paths_) {
    path->rights = state_.reservations.rights_of(path->ports);
    for (const auto& [ports, attention] : fallout.attentions) {
      if (ports == path->ports) queue_attention(*path, attention);
    }
  }
}

// SPC-4, "Exceptions to SPC-2 RESERVE and RELEASE behavior": beside registrations, these two commands do nothing.
std::optional<Outcome> Unit::defer_to_persistent_reservation(const Path& path) const {
  const Reservations& persistent = state_.reservations;
  if (persistent.registrants.empty() && !unreadable_) return std::nullopt;
  const bool inside = persistent.type != ReservationType::kNone && path.rights.write;
  return inside ? StatusCode::kGood : StatusCode::kReservationConflict;
}

Outcome Unit::reserve(const Path& path) {
  const std::scoped_lock lock(mutex_);
  if (const std::optional<Outcome> verdict = defer_to_persistent_reservation(path)) return *verdict;
  if (path.retired) return Sense::kLunNotSupported;
  if (reserver_ != nullptr && reserver_->ports != path.ports) return StatusCode::kReservationConflict;
  reserver_ = &path;
  return {};
}

Outcome Unit::release(const Path& path) {
  const std::scoped_lock lock(mutex_);
  if (const std::optional<Outcome> verdict = defer_to_persistent_reservation(path)) return *verdict;
  if (reserver_ != nullptr && reserver_->ports == path.ports) reserver_ = nullptr;
  return {};
}

bool Unit::reserved() const {
  const std::scoped_lock lock(mutex_);
  return reserver_ != nullptr;
}

}  // namespace coppice::scsi
