#include "server/core/planner.h"

#include <fmt/format.h>

#include <algorithm>
#include <set>

#include "config/problems.h"
#include "server/core/files.h"
#include "server/core/raw_image.h"

namespace coppice::server {
namespace {

using config::format_size;
using config::Settings;
using config::VolumeSettings;
using engine::DiskId;
using engine::DiskInfo;

// Calls `visit` with the key, and the value in both settings, of each one that is read only at start.
template <class Next, class Visit>
void for_each_startup_setting(const Settings& running, Next& next, Visit visit) {
  visit("pool.cache", running.pool.cache, next.pool.cache);
  visit("pool.io", running.pool.direct, next.pool.direct);
  visit("pool.backend", running.pool.backend, next.pool.backend);
  visit("pool.read_only", running.pool.read_only, next.pool.read_only);
  visit("pool.journal.mode", running.pool.ordered_journal, next.pool.ordered_journal);
  visit("pool.failover", running.pool.failover, next.pool.failover);
  visit("iscsi.portals", running.iscsi.portals, next.iscsi.portals);
  visit("iscsi.initial_r2t", running.iscsi.initial_r2t, next.iscsi.initial_r2t);
  visit("iscsi.threads", running.iscsi.threads, next.iscsi.threads);
  visit("management.listen", running.management.listen, next.management.listen);
  visit("management.tls", running.management.tls, next.management.tls);
  visit("management.token_file", running.management.token_file, next.management.token_file);
}

// An identity outlasts the lines that gave it, because hosts know the disk by it.
VolumeRecord declare(VolumeRecord record, const VolumeSettings* volume) {
  record.declared = volume != nullptr ? overlay({}, volume->options) : config::VolumeOptions{};
  record.own = overlay(record.own, {.naa = record.declared.naa, .serial = record.declared.serial});
  // What the file replaces must not come back unseen when its lines go: an old retention would delete snapshots.
  if (record.declared.snapshots) record.own.snapshots.reset();
  if (record.declared.write_cache) record.own.write_cache.reset();
  if (record.declared.limits) record.own.limits.reset();
  if (record.declared.warn_at) record.own.warn_at.reset();
  record.declared_labels.clear();
  if (volume == nullptr) return record;
  for (const auto& [key, value] : volume->labels) record.declared_labels.insert(key);
  return record;
}

std::vector<std::string> differences(const config::VolumeOptions& one, const config::VolumeOptions& other) {
  std::vector<std::string> keys;
  if (one.write_cache != other.write_cache) keys.emplace_back("write_cache");
  if (one.limits != other.limits) keys.emplace_back("limits");
  if (one.snapshots != other.snapshots) keys.emplace_back("snapshots");
  if (one.warn_at != other.warn_at) keys.emplace_back("warn_at");
  if (one.naa != other.naa) keys.emplace_back("naa");
  if (one.serial != other.serial) keys.emplace_back("serial");
  return keys;
}

class Planner {
 public:
  Planner(const Settings& next, const Disks& disks, const Targets& targets, const std::map<std::string, DiskId>& made)
      : next_(next),
        disks_(disks),
        targets_(targets),
        made_(made),
        status_(disks.pool().status()),
        room_(status_.free) {}

  void plan_settings(const Settings& running);
  Task<> plan_devices(const Settings& running, Storage& storage);
  Task<> plan_volumes();
  void plan_targets();
  void plan_links(const Settings& running);

  Result<Work> finish() {
    TRY(problems_.status());
    return std::move(work_);
  }

 private:
  void note(const char* action, std::string subject, std::string detail = "") {
    work_.plan.push_back({action, std::move(subject), std::move(detail)});
  }
  void fail(const VolumeSettings& volume, const std::string& key, const std::string& message) {
    problems_.add(volume.line, "volumes." + volume.name + key, message);
  }

  Task<Result<std::uint64_t>> source_size(const VolumeSettings& volume, engine::VolumeSpec& spec);
  Task<> plan_creation(const VolumeSettings& volume);
  void plan_update(const DiskInfo& disk, const VolumeSettings* volume);
  void plan_shape(const DiskInfo& disk, const VolumeSettings& volume, engine::VolumeChange& change);
  void check_identity(const VolumeSettings& volume, DiskId self);
  void reserve(const VolumeSettings& volume, std::uint64_t size);
  void plan_target(const config::TargetSettings& target);
  std::string disk_name(DiskId disk) const;

  const Settings& next_;
  const Disks& disks_;
  const Targets& targets_;
  const std::map<std::string, DiskId>& made_;
  const engine::PoolStatus status_;
  std::uint64_t room_;  // What thick volumes can still take.
  config::Problems problems_{next_.file};
  std::map<std::string, engine::VolumeSpec> planned_;
  std::set<std::string> declared_;
  Work work_;
};

void Planner::plan_settings(const Settings& running) {
  const config::PoolSettings& pool = next_.pool;
  if (pool.block_size.value_or(status_.block_size) != status_.block_size) {
    problems_.add(pool.line, "pool.block_size",
                  fmt::format("was fixed at {} when the pool was made; say so, or remove the key",
                              format_size(status_.block_size)));
  }
  if (pool.journal_size != running.pool.journal_size || pool.journal_percent != running.pool.journal_percent) {
    note("keep", "pool.journal.size", "fixed at " + format_size(status_.journal_size) + " when the pool was made");
  }
  for_each_startup_setting(running, next_, [&](const char* key, const auto& now, const auto& wanted) {
    if (now != wanted) note("restart", key, "takes effect when the server is restarted");
  });
  if (pool.warn_at != running.pool.warn_at) note("update", "pool.warn_at", fmt::format("{}%", pool.warn_at));
  if (pool.scrub != running.pool.scrub) note("update", "pool.scrub");
  if (next_.iscsi.advertise != running.iscsi.advertise) note("update", "iscsi.advertise");
  if (next_.iscsi.discovery_chap != running.iscsi.discovery_chap) note("update", "iscsi.discovery_chap");
  if (next_.management.read_only_token_file != running.management.read_only_token_file) {
    note("update", "management.read_only_token_file");
  }
}

Task<> Planner::plan_devices(const Settings& running, Storage& storage) {
  if (status_.read_only) co_return;
  bool known = false;
  for (const config::DeviceSettings& device : next_.pool.devices) {
    const std::optional<std::size_t> index = co_await storage.find_member(device.path);
    known = known || index.has_value();
    if (index && *index >= status_.devices.size()) continue;  // Added a moment ago, through the API.
    const std::uint64_t size = index ? status_.devices[*index].size : 0;
    if (index && device.size.value_or(0) <= size) continue;
    if (index) {
      note("grow", "device " + device.path, format_size(size) + " to " + format_size(*device.size));
    } else {
      const Status addable = co_await storage.check_addition(device.path, device.size);
      if (!addable) problems_.add(device.line, "pool.devices", addable.error().message);
      note("add", "device " + device.path, format_size(device.size.value_or(0)));
    }
    work_.devices.push_back({&device, index.has_value()});
    room_ += device.size.value_or(0) - size;
  }
  if (!known) {
    problems_.add(next_.pool.line, "pool.devices",
                  "lists none of the pool's devices; correct the path, or stop the server to move the pool");
  }
  for (const config::DeviceSettings& device : running.pool.devices) {
    if (std::ranges::count(next_.pool.devices, device.path, &config::DeviceSettings::path) > 0) continue;
    note("keep", "device " + device.path, "the pool remembers its devices, and none can be taken out");
  }
}

Task<> Planner::plan_volumes() {
  for (const VolumeSettings& volume : next_.volumes) {
    declared_.insert(volume.name);
    const Result<DiskInfo> disk = disks_.pool().find(volume.name);
    if (!disk && status_.read_only) {
      fail(volume, "", "does not exist, and the pool is read-only");
    } else if (!disk || made_.contains(volume.name)) {
      co_await plan_creation(volume);
    } else if (disk->deleted) {
      fail(volume, "", "the name is held by the snapshots of a deleted volume; delete them, or choose another");
    } else if (disk->provisional) {
      fail(volume, "", "a volume of that name is being made; try again when it is done");
    } else if (!status_.read_only) {
      plan_update(*disk, &volume);
    }
  }
  if (status_.read_only) co_return;
  for (const DiskInfo& disk : disks_.pool().volumes()) {
    if (!disk.deleted && !disk.provisional && !declared_.contains(disk.name)) plan_update(disk, nullptr);
  }
}

Task<Result<std::uint64_t>> Planner::source_size(const VolumeSettings& volume, engine::VolumeSpec& spec) {
  if (!volume.image.empty()) {
    const auto open = [&] { return RawImage::open(volume.image); };
    const Result<std::unique_ptr<RawImage>> image = co_await blocking(open);
    CO_TRY(image);
    co_return (*image)->size();
  }
  if (volume.from.empty()) co_return 0U;
  engine::VolumeSpec source;
  if (planned_.contains(volume.from)) {
    source = planned_.at(volume.from);
  } else {
    const Result<DiskInfo> disk = disks_.find_readable(volume.from);
    CO_TRY(disk);
    source = {.size = disk->size, .sector_size = disk->sector_size};
  }
  spec.sector_size = source.sector_size;
  if (volume.sector_size.value_or(source.sector_size) == source.sector_size) co_return source.size;
  co_return Error(ErrorCode::kInvalid,
                  fmt::format("a clone has the sector size of its source, {}; remove sector_size", source.sector_size));
}

Task<> Planner::plan_creation(const VolumeSettings& volume) {
  engine::VolumeSpec spec{.name = volume.name,
                          .sector_size = volume.sector_size.value_or(512),
                          .thick = volume.thick.value_or(false),
                          .provisional = true,
                          .labels = volume.labels};
  const Result<std::uint64_t> least = co_await source_size(volume, spec);
  if (!least) fail(volume, volume.image.empty() ? ".from" : ".image", least.error().message);
  spec.size = round_up(std::max(volume.size, least ? *least : 0), spec.sector_size);
  if (const auto record = encode(declare({}, &volume))) spec.attributes[kVolumeAttribute] = *record;
  const bool made = made_.contains(volume.name);
  check_identity(volume, made ? made_.at(volume.name) : DiskId::kNone);
  if (spec.thick && !made) reserve(volume, spec.size);

  const std::string& source = volume.image.empty() ? volume.from : volume.image;
  const char* action = source.empty() ? "create" : volume.image.empty() ? "clone" : "import";
  note(action, "volume " + volume.name, format_size(spec.size) + (source.empty() ? "" : ", from " + source));
  planned_[volume.name] = spec;
  if (!made) work_.creations.push_back({&volume, std::move(spec)});
}

void Planner::check_identity(const VolumeSettings& volume, DiskId self) {
  const Status unique = disks_.check_identity(volume.options, self);
  if (!unique) fail(volume, "", unique.error().message);
}

// Counts nodes too, with some to spare, since a volume that has grown cannot be put back if the next one fails.
void Planner::reserve(const VolumeSettings& volume, std::uint64_t size) {
  const std::uint64_t needed = size + size / (status_.block_size / 17);
  if (needed > room_) {
    fail(volume, ".thick",
         fmt::format("needs {} more, and the pool has {} free; grow the pool, or make the volume thin",
                     format_size(needed), format_size(room_)));
  }
  room_ -= std::min(needed, room_);
}

void Planner::plan_shape(const DiskInfo& disk, const VolumeSettings& volume, engine::VolumeChange& change) {
  if (volume.sector_size.value_or(disk.sector_size) != disk.sector_size) {
    fail(volume, ".sector_size", fmt::format("was fixed at {} when the volume was made", disk.sector_size));
  }
  std::uint64_t size = std::max(disk.size, round_up(volume.size, disk.sector_size));
  if (disks_.is_replica(disk.id) && (size > disk.size || volume.options.snapshots)) {
    note("keep", "volume " + disk.name, "is a replica, so its size and schedule wait until it is promoted");
    size = disk.size;
  }
  if (size > disk.size) {
    change.size = size;
    note("grow", "volume " + disk.name, format_size(disk.size) + " to " + format_size(size));
  }
  const bool thick = volume.thick.value_or(disk.thick);
  if (thick != disk.thick) change.thick = thick;
  const bool shares = disk.snapshots > 0 || disk.parent != DiskId::kNone;
  if (thick) reserve(volume, size - (disk.thick ? disk.size : shares ? 0 : std::min(disk.used, size)));
  for (const auto& [key, value] : volume.labels) {
    if (!disk.labels.contains(key) || disk.labels.at(key) != value) change.labels[key] = value;
  }
  engine::TextMap labels = volume.labels;
  labels.insert(disk.labels.begin(), disk.labels.end());
  std::size_t bytes = 0;
  for (const auto& [key, value] : labels) bytes += key.size() + value.size();
  if (!change.labels.empty() && bytes > engine::kMaxTextMapSize) fail(volume, ".labels", "may take 16 KiB in all");
}

// Without `volume`, the file no longer names the disk, which keeps its data and its labels.
void Planner::plan_update(const DiskInfo& disk, const VolumeSettings* volume) {
  const Result<VolumeRecord> before = read_record(disk);
  if (!before) return problems_.add(0, "volumes." + disk.name, before.error().message);
  const VolumeRecord after = declare(*before, volume);
  engine::VolumeChange change;
  if (after != *before) change.attributes[kVolumeAttribute] = encode(after);
  std::vector<std::string> keys = differences(before->declared, after.declared);
  if (volume != nullptr) {
    plan_shape(disk, *volume, change);
    for (const std::string& key : before->declared_labels) {
      if (!volume->labels.contains(key)) change.labels[key] = std::nullopt;
    }
    if (after.own != before->own) check_identity(*volume, disk.id);
    if (change.thick) keys.emplace_back("thick");
    if (!change.labels.empty() || after.declared_labels != before->declared_labels) keys.emplace_back("labels");
  }
  if (!keys.empty()) {
    note("update", "volume " + disk.name, fmt::format("{}{}", volume != nullptr ? "" : "drop ", fmt::join(keys, ", ")));
  }
  if (targets_.is_lun(disk.id)) {
    const Disks::Unit& unit = disks_.units().at(disk.id);
    if (after.declared.naa.value_or(unit.naa) != unit.naa ||
        after.declared.serial.value_or(unit.serial) != unit.serial) {
      note("restart", "volume " + disk.name,
           "a LUN's new naa or serial is shown after a restart, or when it is next mapped");
    }
  }
  if (change.size || change.thick || !change.labels.empty() || !change.attributes.empty()) {
    work_.updates.emplace_back(disk.id, std::move(change));
  }
}

std::string Planner::disk_name(DiskId disk) const {
  const Result<DiskInfo> info = disks_.pool().info(disk);
  return info ? info->name : "";
}

void Planner::plan_target(const config::TargetSettings& target) {
  const Targets::Definition* found = targets_.find(target.name);
  const Targets::Definition current = found != nullptr ? *found : Targets::Definition{};
  if (found == nullptr) {
    note("create", "target " + target.name);
  } else if (current.owner == Owner::kApi) {
    note("update", "target " + target.name, "was made through the API, and now belongs to the file");
  } else if (current.allow != target.allow || current.chap != target.chap) {
    note("update", "target " + target.name, "access; initiators that lose it are logged out");
  }
  const auto subject = [&](std::uint16_t number) { return fmt::format("lun {}/{}", target.name, number); };
  for (const auto& [number, lun] : current.luns) {
    const bool stays = target.luns.contains(number) && target.luns.at(number).volume == disk_name(lun.disk);
    if (lun.owner == Owner::kFile && !stays) note("unmap", subject(number), disk_name(lun.disk));
  }
  for (const auto& [number, lun] : target.luns) {
    const std::string key = fmt::format("targets.{}.luns.{}", target.name, number);
    if (!declared_.contains(lun.volume) && !disks_.find_readable(lun.volume)) {
      problems_.add(lun.line, key,
                    fmt::format("there is no {} in the pool or under volumes; check the name, or {}", lun.volume,
                                lun.volume.find('@') == std::string::npos ? "declare it" : "take the snapshot first"));
    }
    const bool read_only = lun.read_only || lun.volume.find('@') != std::string::npos;
    const std::string detail = lun.volume + (read_only ? ", read-only" : "");
    const auto old = current.luns.find(number);
    if (old != current.luns.end() && disk_name(old->second.disk) == lun.volume) {
      if (old->second.read_only != read_only || old->second.owner != Owner::kFile)
        note("update", subject(number), detail);
    } else if (old != current.luns.end() && old->second.owner == Owner::kApi) {
      problems_.add(lun.line, key,
                    fmt::format("is {}, mapped through the API; unmap that, or choose another number",
                                disk_name(old->second.disk)));
    } else {
      note("map", subject(number), detail);
    }
  }
}

void Planner::plan_targets() {
  std::set<std::string> declared;
  for (const config::TargetSettings& target : next_.targets) declared.insert(target.name);
  for (const std::string& name : targets_.names()) {
    const Targets::Definition& current = *targets_.find(name);
    if (current.owner != Owner::kFile || declared.contains(name)) continue;
    for (const auto& [number, lun] : current.luns)
      note("unmap", fmt::format("lun {}/{}", name, number), disk_name(lun.disk));
    note("delete", "target " + name, "its initiators are logged out");
  }
  for (const config::TargetSettings& target : next_.targets) plan_target(target);
}

// A volume that is missing is no fault, since it may be a replica that has yet to arrive. Its link reports it.
void Planner::plan_links(const Settings& running) {
  for (const config::LinkSettings& link : running.replication) {
    if (std::ranges::count(next_.replication, link.name, &config::LinkSettings::name) > 0) continue;
    note("delete", "link " + link.name, "its replicas and snapshots stay");
  }
  for (const config::LinkSettings& link : next_.replication) {
    const auto before = std::ranges::find(running.replication, link.name, &config::LinkSettings::name);
    if (before != running.replication.end() && *before == link) continue;
    note(before == running.replication.end() ? "create" : "update", "link " + link.name,
         fmt::format("{} to {}", fmt::join(link.volumes, ", "), link.to));
  }
}

}  // namespace

Task<Result<Work>> plan_work(const Settings& running, const Settings& next, Storage& storage, const Disks& disks,
                             const Targets& targets, const std::map<std::string, DiskId>& made) {
  Planner planner(next, disks, targets, made);
  planner.plan_settings(running);
  co_await planner.plan_devices(running, storage);
  co_await planner.plan_volumes();
  planner.plan_targets();
  planner.plan_links(running);
  co_return planner.finish();
}

Targets::Edits target_edits(const Settings& next, const Disks& disks, const Targets& targets) {
  Targets::Edits edits;
  for (const std::string& name : targets.names()) {
    if (targets.find(name)->owner == Owner::kFile) edits[name] = std::nullopt;
  }
  for (const config::TargetSettings& target : next.targets) {
    const Targets::Definition* current = targets.find(target.name);
    Targets::Definition wanted{Owner::kFile, target.allow, target.chap};
    if (current != nullptr) wanted.luns = current->luns;
    std::erase_if(wanted.luns, [](const auto& entry) { return entry.second.owner == Owner::kFile; });
    for (const auto& [number, lun] : target.luns) {
      const Result<DiskInfo> disk = disks.find_readable(lun.volume);
      if (disk) wanted.luns[number] = {disk->id, lun.read_only || disk->is_snapshot(), Owner::kFile};
    }
    if (current != nullptr && *current == wanted) {
      edits.erase(target.name);
    } else {
      edits[target.name] = std::move(wanted);
    }
  }
  return edits;
}

Settings in_force(const Settings& running, Settings next) {
  for_each_startup_setting(running, next, [](const char* /*key*/, const auto& now, auto& wanted) { wanted = now; });
  return next;
}

}  // namespace coppice::server
