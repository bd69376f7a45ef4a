#include "server/core/service.h"

#include <fmt/format.h>

#include "server/core/files.h"
#include "server/core/log.h"
#include "server/core/offline.h"
#include "server/core/provisioner.h"
#include "server/core/replicas.h"
#include "server/core/schedule.h"
#include "server/core/scrubber.h"
#include "server/core/thresholds.h"
#include "server/core/volumes.h"

namespace coppice::server {
namespace {

using engine::DiskId;
using engine::DiskInfo;

constexpr std::chrono::seconds kThresholdInterval{1};
constexpr std::chrono::seconds kClockInterval{10};  // How soon a schedule notices that the clock was set.

}  // namespace

struct Service::Parts {
  Parts(config::Settings initial, std::unique_ptr<Storage> opened)
      : settings(std::move(initial)), storage(std::move(opened)) {}

  Task<Status> start(std::vector<EventLoop*> io_loops, engine::Progress progress, OpenPortals open_portals);
  Task<Result<config::Settings>> read_again() const;
  Task<Result<Tokens>> read_tokens(const config::Settings& next, bool create) const;
  Task<> watch_thresholds();
  Task<> keep_schedules();
  // A replica's rests until it is promoted.
  std::optional<config::Schedule> schedule_of(DiskId volume) const;

  // Runs the Task that `call` returns once no other change is under way.
  template <class Call>
  std::invoke_result_t<Call&> change(Call call) {
    const AsyncMutex::Guard guard = co_await changes.lock();
    auto result = co_await call();
    thresholds_stale = true;
    co_return std::move(result);
  }

  config::Settings settings;
  Tokens tokens;
  std::unique_ptr<Storage> storage;
  AsyncMutex changes;
  AsyncMutex reloading;  // Taken before `changes`.
  Disks disks{storage->pool()};
  Targets targets{disks};
  Volumes volumes{disks, targets, settings};
  Replicas replicas{disks, targets, settings};
  Provisioner provisioner{*storage, disks, targets, changes};
  Thresholds thresholds{disks};
  Scrubber scrubber{storage->pool(), settings.pool.scrub};
  Scheduler scheduler{storage->pool(), [this](DiskId snapshot) { return replicas.in_use(snapshot); },
                      [this](DiskId snapshot) { disks.refresh(snapshot, false); }};
  bool thresholds_stale = true;
  bool stopping = false;
  Bell stop_bell;
  Bell reloaded;
  std::vector<Task<>> background;
};

Task<Status> Service::Parts::start(std::vector<EventLoop*> io_loops, engine::Progress progress,
                                   OpenPortals open_portals) {
  const Result<Tokens> loaded = co_await read_tokens(settings, true);
  CO_TRY(loaded);
  tokens = *loaded;
  CO_TRY(disks.load());
  CO_TRY(targets.load());
  const std::function<void()> committed = [this] { volumes.settings_changed(); };
  const Result<Plan> applied = co_await provisioner.apply(settings, settings, std::move(progress), committed);
  CO_TRY(applied);
  for (const Change& step : *applied) {
    // The file's targets and LUNs are made anew at every start, which is no news.
    const bool lasting = step.subject.starts_with("volume ") || step.subject.starts_with("device ");
    if (lasting || step.action == "unmap") log_info(describe(step));
  }
  CO_TRY(targets.start(settings.iscsi, std::move(io_loops), open_portals));
  background.push_back(watch_thresholds());
  background.push_back(scrubber.keep_schedule());
  if (!settings.pool.read_only) background.push_back(keep_schedules());
  co_return Status();
}

Task<Result<config::Settings>> Service::Parts::read_again() const {
  const auto load = [file = settings.file] { return load_configuration(file); };
  co_return co_await blocking(load);
}

Task<Result<Tokens>> Service::Parts::read_tokens(const config::Settings& next, bool create) const {
  config::ManagementSettings management = next.management;
  management.token_file = settings.management.token_file;
  const auto load = [&] { return load_tokens(management, create); };
  co_return co_await blocking(load);
}

Task<> Service::Parts::watch_thresholds() {
  while (!stopping) {
    thresholds.check(settings.pool.warn_at, std::exchange(thresholds_stale, false));
    co_await stop_bell.wait_for(kThresholdInterval);
  }
}

std::optional<config::Schedule> Service::Parts::schedule_of(DiskId volume) const {
  const std::optional<config::Schedule> schedule = disks.options_of(volume).snapshots;
  return schedule && schedule->every.count() > 0 && !disks.is_replica(volume) ? schedule : std::nullopt;
}

Task<> Service::Parts::keep_schedules() {
  while (!stopping) {
    scheduler.forget([this](DiskId volume) { return !schedule_of(volume); });
    std::optional<Duration> wait;
    std::vector<DiskId> due;
    const engine::Time now = wall_clock();
    for (const auto& [volume, options] : disks.options()) {
      if (!schedule_of(volume)) continue;
      const Duration left = scheduler.time_left(volume, *options.snapshots, now);
      wait = std::min<Duration>(wait.value_or(kClockInterval), left);
      if (left.count() == 0) due.push_back(volume);
    }
    for (const DiskId volume : due) {
      const AsyncMutex::Guard guard = co_await changes.lock();
      const std::optional<config::Schedule> schedule = schedule_of(volume);
      if (!stopping && schedule) co_await scheduler.run(volume, *schedule, wall_clock());
    }
    if (wait) co_await disks.changed().wait_for(*wait);
    if (!wait) co_await disks.changed().wait();
  }
}

std::string describe(const Change& change) {
  return fmt::format("{} {}{}{}", change.action, change.subject, change.detail.empty() ? "" : ": ", change.detail);
}

Service::Service(std::unique_ptr<Parts> parts) : parts_(std::move(parts)) {}
Service::~Service() = default;

Task<Result<std::unique_ptr<Service>>> Service::start(config::Settings settings, std::vector<EventLoop*> io_loops,
                                                      engine::Progress progress, Footing footing) {
  Result<std::unique_ptr<Storage>> storage = co_await Storage::open(settings, Storage::Mode::kServe, footing.image);
  CO_TRY(storage);
  auto parts = std::make_unique<Parts>(std::move(settings), std::move(*storage));
  const Status started = co_await parts->start(std::move(io_loops), std::move(progress), footing.open_portals);
  if (started) co_return std::unique_ptr<Service>(new Service(std::move(parts)));
  std::ignore = co_await parts->storage->pool().close();
  co_return started.error();
}

Task<Status> Service::stop() {
  parts_->stopping = true;
  parts_->stop_bell.ring();
  parts_->scrubber.stop();
  parts_->disks.changed().ring();
  for (const Task<>& task : parts_->background) co_await task;
  co_await iscsi().stop();
  co_return co_await pool().close();
}

engine::Pool& Service::pool() { return parts_->storage->pool(); }
IscsiService& Service::iscsi() { return parts_->targets.iscsi(); }
const engine::RbdImage* Service::image() const { return parts_->storage->image(); }
Scrubber& Service::scrubber() { return parts_->scrubber; }
const config::Settings& Service::settings() const { return parts_->settings; }
Bell& Service::reloaded() { return parts_->reloaded; }
const Tokens& Service::tokens() const { return parts_->tokens; }

Result<DiskInfo> Service::find(std::string_view name) const { return parts_->disks.find(name); }

DiskDetails Service::details(const DiskInfo& disk) const {
  DiskDetails details = parts_->volumes.details(disk);
  details.warning = parts_->thresholds.warning(disk.id);
  return details;
}

Task<Result<DiskInfo>> Service::create_volume(engine::VolumeSpec spec, config::VolumeOptions options) {
  return parts_->change([this, spec = std::move(spec), options = std::move(options)] {
    return parts_->volumes.create(std::nullopt, spec, options);
  });
}

Task<Result<DiskInfo>> Service::clone(std::string source, engine::VolumeSpec spec, config::VolumeOptions options) {
  return parts_->change([this, source = std::move(source), spec = std::move(spec), options = std::move(options)] {
    return parts_->volumes.create(source, spec, options);
  });
}

Task<Result<DiskInfo>> Service::publish_volume(DiskId volume) {
  return parts_->change([this, volume] { return parts_->volumes.publish(volume); });
}

Task<Result<DiskInfo>> Service::update_volume(std::string name, VolumeUpdate update) {
  return parts_->change(
      [this, name = std::move(name), update = std::move(update)] { return parts_->volumes.update(name, update); });
}

Task<Status> Service::delete_volume(std::string name, engine::Snapshots snapshots) {
  return parts_->change([this, name = std::move(name), snapshots] { return parts_->volumes.remove(name, snapshots); });
}

Task<Result<std::vector<DiskInfo>>> Service::snapshot(std::vector<std::string> names, engine::TextMap attributes) {
  return parts_->change([this, names = std::move(names), attributes = std::move(attributes)] {
    return parts_->volumes.snapshot(names, attributes);
  });
}

Task<Status> Service::delete_snapshot(std::string name) {
  const AsyncMutex::Guard guard = co_await parts_->changes.lock();
  const Result<DiskId> snapshot = parts_->volumes.deletable_snapshot(name);
  CO_TRY(snapshot);
  CO_TRY(co_await pool().remove(*snapshot));
  parts_->disks.refresh(*snapshot, false);
  co_return Status();
}

// Erasing takes long, so other changes go on meanwhile, and the snapshot is hidden from them instead.
Task<Result<engine::EraseReport>> Service::erase_snapshot(std::string name) {
  AsyncMutex::Guard guard = co_await parts_->changes.lock();
  const Result<DiskId> snapshot = parts_->volumes.deletable_snapshot(name);
  CO_TRY(snapshot);
  parts_->disks.set_hidden(*snapshot, true);
  guard.reset();
  const Result<engine::EraseReport> report = co_await pool().erase(*snapshot);
  parts_->disks.set_hidden(*snapshot, false);
  parts_->disks.refresh(*snapshot, false);
  co_return report;
}

Task<Result<RollbackReport>> Service::rollback(std::string snapshot, RollbackOptions options) {
  return parts_->change(
      [this, snapshot = std::move(snapshot), options] { return parts_->volumes.rollback(snapshot, options); });
}

Task<Result<DiskInfo>> Service::adopt(Arrival arrival) {
  return parts_->change([this, arrival = std::move(arrival)] { return parts_->replicas.adopt(arrival); });
}

Task<Result<DiskInfo>> Service::promote(std::string replica) {
  return parts_->change([this, replica = std::move(replica)] { return parts_->replicas.promote(replica); });
}

Task<Result<RollbackReport>> Service::demote(std::string volume) {
  return parts_->change([this, volume = std::move(volume)] { return parts_->replicas.demote(volume); });
}

Task<Result<std::vector<DiskInfo>>> Service::prune_replica(std::string replica, config::Retention keep,
                                                           std::string common) {
  return parts_->change([this, replica = std::move(replica), keep, common = std::move(common)] {
    return parts_->replicas.prune(replica, keep, common);
  });
}

bool Service::in_use(DiskId snapshot) const { return parts_->replicas.in_use(snapshot); }

std::vector<TargetInfo> Service::targets() const {
  std::vector<TargetInfo> targets;
  for (const std::string& name : parts_->targets.names()) targets.push_back(*target(name));
  return targets;
}

Result<TargetInfo> Service::target(std::string_view name) const { return parts_->targets.info(name); }

Task<Result<TargetInfo>> Service::create_target(std::string name, TargetChange access) {
  return parts_->change(
      [this, name = std::move(name), access = std::move(access)] { return parts_->targets.create(name, access); });
}

Task<Result<TargetInfo>> Service::update_target(std::string name, TargetChange change) {
  return parts_->change(
      [this, name = std::move(name), change = std::move(change)] { return parts_->targets.update(name, change); });
}

Task<Status> Service::delete_target(std::string name, bool force) {
  return parts_->change([this, name = std::move(name), force] { return parts_->targets.remove(name, force); });
}

Task<Result<LunInfo>> Service::map_lun(std::string target, std::optional<std::uint16_t> lun, std::string disk,
                                       bool read_only) {
  return parts_->change([this, target = std::move(target), lun, disk = std::move(disk), read_only] {
    return parts_->targets.map(target, lun, disk, read_only);
  });
}

Task<Status> Service::unmap_lun(std::string target, std::uint16_t lun) {
  return parts_->change([this, target = std::move(target), lun] { return parts_->targets.unmap(target, lun); });
}

Result<scsi::ReservationReport> Service::reservations(std::string_view disk) {
  const Result<DiskInfo> found = parts_->disks.find_readable(disk);
  TRY(found);
  return parts_->disks.unit(*found).scsi->reservations();
}

Task<Status> Service::clear_reservations(std::string disk) {
  const Result<DiskInfo> found = parts_->disks.find_readable(disk);
  CO_TRY(found);
  const std::shared_ptr<scsi::LogicalUnit> unit = parts_->disks.unit(*found).scsi;
  co_return co_await unit->clear_reservations();
}

std::vector<LunMetrics> Service::lun_metrics() const { return parts_->targets.metrics(); }

bool Service::pool_warning() const { return parts_->thresholds.pool_warning(); }

Task<Status> Service::grow_pool(std::string device, std::uint64_t size) {
  return parts_->storage->grow(std::move(device), size);
}

Task<Status> Service::add_device(std::string path, std::optional<std::uint64_t> size, bool force) {
  if (!path.starts_with('/') || path.find('\0') != std::string::npos) {
    co_return Error(ErrorCode::kInvalid, "give the device's whole path on the server, starting with /");
  }
  co_return co_await parts_->storage->add(path, size, force);
}

Task<Result<Plan>> Service::plan() {
  const AsyncMutex::Guard guard = co_await parts_->reloading.lock();
  const Result<config::Settings> next = co_await parts_->read_again();
  CO_TRY(next);
  CO_TRY(co_await parts_->read_tokens(*next, false));
  co_return co_await parts_->provisioner.plan(parts_->settings, *next);
}

Task<Result<Plan>> Service::reload(engine::Progress progress) {
  const AsyncMutex::Guard guard = co_await parts_->reloading.lock();
  const Result<config::Settings> next = co_await parts_->read_again();
  CO_TRY(next);
  CO_TRY(co_await parts_->provisioner.plan(parts_->settings, *next));  // A file with a fault makes no token either.
  const Result<Tokens> tokens = co_await parts_->read_tokens(*next, true);
  CO_TRY(tokens);
  const std::function<void()> committed = [&] {
    parts_->settings = in_force(parts_->settings, *next);
    parts_->tokens = *tokens;
    parts_->reloaded.ring();
    parts_->scrubber.settings_changed();
    parts_->volumes.settings_changed();
    parts_->thresholds_stale = true;
  };
  Result<Plan> applied = co_await parts_->provisioner.apply(parts_->settings, *next, std::move(progress), committed);
  CO_TRY(applied);
  for (const Change& change : *applied)
    (change.needs_restart() ? log_warning : log_info)("reload: " + describe(change));
  co_return applied;
}

}  // namespace coppice::server
