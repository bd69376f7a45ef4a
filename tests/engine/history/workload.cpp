#include "tests/engine/history/workload.h"

#include "base/buffer.h"

namespace coppice::testing {
namespace {

using namespace engine;
using namespace std::chrono_literals;

constexpr std::size_t kMostDisks = 10;

std::string volume_of(const std::string& name) { return name.substr(0, name.find('@')); }

// Everything about a disk but its contents.
std::string outline(const std::string& name, const ModelDisk& disk) {
  if (disk.deleted) return name;
  std::string text = fmt::format("{} {} {} {}", name, disk.size, disk.thick, disk.masks.empty());
  for (const TextMap* map : {&disk.labels, &disk.properties}) {
    for (const auto& [key, value] : *map) text += fmt::format(" {}={}", key, value);
  }
  return text;
}

Range pick_range(World& world, const ModelDisk& disk) {
  Random& random = world.random;
  const std::uint64_t unit = random.one_in(4) ? disk.sector_size : std::max(disk.sector_size, world.block_size);
  const std::uint64_t window = std::min(world.span, disk.size);
  const auto base = random.of<std::uint64_t>({0, 0, 0, 0, (disk.size - window) / 2, disk.size - window});
  const std::uint64_t offset = round_down(base + random.below(window), unit);
  std::uint64_t length = unit * (1 + random.below(unit > 4096 ? 2 : random.of<std::uint64_t>({1, 1, 4, 16})));
  if (random.one_in(150) && world.span >= 256 * kKiB)
    length = round_up(1 + random.below(kMaxAtomicWrite * 5 / 4), unit);
  return {offset, std::min(length, disk.size - offset)};
}

Task<> check_read(World& world, const std::string& name, Range range) {
  const Buffer buffer(range.length);
  const std::uint64_t began = ++world.clock;
  const Status status = co_await world.pool->read(world.id(name), range.offset, buffer.bytes());
  if (!world.worked(status, "read")) co_return;
  for (std::uint64_t at = 0; at < range.length; at += kModelSector) {
    const std::uint64_t sector = (range.offset + at) / kModelSector;
    const std::optional<Stamp> stamp = stamp_of(buffer.bytes().subspan(at), sector);
    if (stamp && world.model[name].allows(sector, *stamp, began, false)) continue;
    world.fault(fmt::format("a read of {} has the wrong data in sector {}", name, sector));
  }
}

Task<> change_data(World& world, const std::string& name, Range range) {
  const std::uint64_t began = ++world.clock;
  const bool unmap = world.random.one_in(6);
  const bool durable = world.random.one_in(8);
  const Durability durability = durable ? Durability::kPowerCut : Durability::kProcessCrash;
  const Buffer buffer(range.length);
  stamp_sectors(buffer.bytes(), range.offset / kModelSector, began);
  world.model[name].begin(range, unmap ? 0 : began, began);
  const bool thick = world.model[name].thick;
  Status status;
  if (unmap) {
    status = co_await world.pool->unmap(world.id(name), range, durability);
  } else if (range.length <= kMaxAtomicWrite && world.random.one_in(8)) {
    const std::function<bool(Bytes)> edit = [&](Bytes bytes) {
      std::ranges::copy(buffer.bytes(), bytes.begin());
      return true;
    };
    const Result<bool> updated = co_await world.pool->update(world.id(name), range, edit, durability);
    if (!updated) status = updated.error();
  } else {
    status = co_await world.pool->write(world.id(name), range.offset, buffer.bytes(), durability);
  }
  if (world.worked(status, unmap ? "unmap" : "write", !thick)) {
    world.model[name].acknowledge(range, began, ++world.clock, durable);
  } else if (!world.in_doubt() && !unmap && range.length <= kMaxAtomicWrite) {
    world.model[name].withdraw(range, began);
  }
}

Task<> check_masked(World& world, const std::string& name, Range range, bool reading) {
  const Buffer buffer = Buffer::zeroed(range.length);
  const Task<Status> call =
      reading ? world.pool->read(world.id(name), range.offset, buffer.bytes())
              : world.pool->write(world.id(name), range.offset, buffer.bytes(), Durability::kPowerCut);
  const Status status = co_await call;
  if (world.running() && !world.in_doubt() && (status || status.error().code != ErrorCode::kMasked))
    world.fault("a mask let a call through");
}

Task<> one_io(World& world) {
  if (world.random.one_in(20)) {
    const std::uint64_t began = ++world.clock;
    const Status status = co_await world.pool->flush();
    if (!world.worked(status, "flush")) co_return;
    for (auto& [name, disk] : world.model) disk.flushed(began);
    co_return;
  }
  const bool reading = world.random.one_in(4);
  const std::string name = pick_disk(world, true, reading);
  if (name.empty()) co_return co_await sleep_for(1ms);
  const Range range = pick_range(world, world.model[name]);
  ++world.in_use[name];
  if (world.model[name].masked(range)) {
    co_await check_masked(world, name, range, reading);
  } else if (reading) {
    co_await check_read(world, name, range);
  } else {
    co_await change_data(world, name, range);
  }
  --world.in_use[name];
}

// A management call, and what it does to a model. `since` is when it began.
struct Operation {
  std::string what;
  std::vector<std::string> fence;
  std::function<Task<Status>()> call;
  std::function<void(Model&, std::uint64_t since)> effect = [](Model& /*model*/, std::uint64_t /*since*/) {};
  bool may_lack_space = true;
};

template <class T>
Task<Status> status_of(Task<Result<T>> task) {
  CO_TRY(co_await task);
  co_return {};
}

std::vector<std::string> snapshots_of(const Model& model, const std::string& volume) {
  std::vector<std::string> names;
  for (const auto& [name, disk] : model) {
    if (name.starts_with(volume + "@")) names.push_back(name);
  }
  return names;
}

Operation create(World& world, const std::string& source) {
  VolumeSpec spec{.name = fmt::format("v{}", ++world.names), .sector_size = world.random.one_in(4) ? 4096U : 512U};
  spec.size = world.random.of<std::uint64_t>({world.span / 4, world.span, world.span + 4096, kGiB, kMaxVolumeSize / 2});
  spec.size = std::min(spec.size, world.largest_volume);
  if (!source.empty()) {
    const ModelDisk& origin = world.model[source];
    spec.size = world.random.one_in(3) ? std::max(spec.size, origin.size) : origin.size;
    if (world.random.one_in(5)) spec.masks.push_back({pick_range(world, origin).offset, origin.sector_size});
  }
  spec.thick = spec.size < kGiB && world.random.one_in(4);
  const auto effect = [=](Model& model, std::uint64_t since) {
    ModelDisk made = source.empty() ? ModelDisk{.sector_size = spec.sector_size} : model[source].copy(since);
    made.size = spec.size;
    made.thick = spec.thick;
    made.masks.insert(made.masks.end(), spec.masks.begin(), spec.masks.end());
    model[spec.name] = std::move(made);
  };
  const auto call = [=, &world] {
    return status_of(world.pool->clone(source.empty() ? DiskId::kNone : world.id(source), spec));
  };
  return {"create", {}, call, effect};
}

// Makes a provisional volume and writes to it, or leaves none.
Task<Result<DiskId>> fill(World& world, DiskId source, VolumeSpec spec, Range range, Stamp stamp) {
  const Buffer buffer(range.length);
  stamp_sectors(buffer.bytes(), range.offset / kModelSector, stamp);
  const Result<DiskId> made = co_await world.pool->clone(source, std::move(spec));
  CO_TRY(made);
  const Status status = co_await world.pool->write(*made, range.offset, buffer.bytes(), Durability::kProcessCrash);
  if (!status) CO_TRY(co_await world.pool->remove(*made));
  CO_TRY(status);
  co_return made;
}

// Fills a volume that appears only once it is whole.
Task<Status> fill_and_publish(World& world, VolumeSpec spec, Range range, Stamp stamp) {
  const Result<DiskId> made = co_await fill(world, DiskId::kNone, std::move(spec), range, stamp);
  CO_TRY(made);
  const VolumeChange publish{.publish = true};
  const Status status = co_await world.pool->change_volume(*made, publish);
  if (!status) CO_TRY(co_await world.pool->remove(*made));
  co_return status;
}

Operation import_volume(World& world) {
  const VolumeSpec spec{.name = fmt::format("v{}", ++world.names), .size = world.span, .provisional = true};
  ModelDisk disk{.size = spec.size};
  const Range range = pick_range(world, disk);
  const Stamp stamp = ++world.clock;
  for (std::uint64_t at = range.offset; at < range.end(); at += kModelSector) disk.settle(at / kModelSector, stamp);
  const auto effect = [=](Model& model, std::uint64_t /*since*/) { model[spec.name] = disk; };
  return {"import", {}, [=, &world] { return fill_and_publish(world, spec, range, stamp); }, effect};
}

// Fills a provisional volume, and makes it a snapshot of `volume`.
Task<Status> fill_and_adopt(World& world, DiskId source, AdoptSpec adoption, VolumeSpec spec, Range range,
                            Stamp stamp) {
  const Result<DiskId> made = co_await fill(world, source, std::move(spec), range, stamp);
  CO_TRY(made);
  adoption.filled = *made;
  const Result<DiskId> adopted = co_await world.pool->adopt(adoption);
  if (!adopted) CO_TRY(co_await world.pool->remove(*made));
  CO_TRY(adopted);
  co_return {};
}

Operation receive(World& world, const std::string& base) {
  const std::string volume = volume_of(base);
  const std::string name = fmt::format("s{}", ++world.names);
  const Range range = pick_range(world, world.model[base]);
  const Stamp stamp = ++world.clock;
  const AdoptSpec adoption{.snapshot = {world.id(volume), name}, .size = world.model[base].size};
  const VolumeSpec spec{.name = "v" + name, .provisional = true};
  const auto effect = [=](Model& model, std::uint64_t since) {
    ModelDisk made = model[base].copy(since);
    for (std::uint64_t at = range.offset; at < range.end(); at += kModelSector) made.settle(at / kModelSector, stamp);
    model[volume].sectors = made.sectors;
    model[volume].size = made.size;
    model[volume + "@" + name] = std::move(made);
  };
  const auto call = [=, &world] { return fill_and_adopt(world, world.id(base), adoption, spec, range, stamp); };
  return {"receive", {volume}, call, effect};
}

Operation snapshot(World& world, const std::set<std::string>& volumes) {
  const std::string name = fmt::format("s{}", ++world.names);
  std::vector<SnapshotSpec> specs;
  specs.reserve(volumes.size());
  for (const std::string& volume : volumes) specs.push_back({world.id(volume), name});
  const auto effect = [=](Model& model, std::uint64_t since) {
    for (const std::string& volume : volumes) model[fmt::format("{}@{}", volume, name)] = model[volume].copy(since);
  };
  return {"snapshot", {}, [=, &world] { return status_of(world.pool->snapshot(specs)); }, effect};
}

Operation rollback(World& world, const std::string& target) {
  const std::string volume = volume_of(target);
  const std::optional<std::string> keep =
      world.random.one_in(2) ? std::optional(fmt::format("s{}", ++world.names)) : std::nullopt;
  const auto effect = [=](Model& model, std::uint64_t since) {
    if (keep) model[volume + "@" + *keep] = model[volume].copy(since);
    model[volume].sectors = model[target].sectors;
    model[volume].size = model[target].size;
  };
  return {"rollback", {volume}, [=, &world] { return world.pool->rollback(world.id(target), keep); }, effect};
}

Operation remove(World& world, const std::string& name) {
  const std::string volume = volume_of(name);
  const bool keep = world.random.one_in(2);
  const bool erase = name != volume && world.random.one_in(4);
  std::vector<std::string> gone = keep ? std::vector<std::string>() : snapshots_of(world.model, name);
  gone.push_back(name);
  const auto effect = [=](Model& model, std::uint64_t /*since*/) {
    for (const std::string& one : gone) model.erase(one);
    if (name == volume) model[volume] = {.deleted = true};
    if (model[volume].deleted && snapshots_of(model, volume).empty()) model.erase(volume);
  };
  const auto call = [=, &world] {
    if (erase) return status_of(world.pool->erase(world.id(name)));
    return world.pool->remove(world.id(name), keep ? Snapshots::kKeep : Snapshots::kDelete);
  };
  return {"remove", gone, call, effect, false};
}

Operation change(World& world, const std::string& volume) {
  const std::uint64_t size = world.model[volume].size + world.random.of<std::uint64_t>({0, 4096, world.span});
  const std::string label = fmt::format("{}", ++world.names);
  const std::string name = world.random.one_in(3) ? "v" + label : volume;
  std::vector<std::string> renamed;
  if (name != volume) (renamed = snapshots_of(world.model, volume)).push_back(volume);
  const VolumeChange wanted{.name = name, .size = size, .labels = {{"label", label}}};
  const auto effect = [=](Model& model, std::uint64_t /*since*/) {
    model[volume].size = size;
    model[volume].labels["label"] = label;
    for (const std::string& old : renamed) {
      model[name + old.substr(volume.size())] = model[old];
      model.erase(old);
    }
  };
  return {"change", renamed, [=, &world] { return world.pool->change_volume(world.id(volume), wanted); }, effect};
}

Operation set_property(World& world, const std::string& name) {
  std::optional<std::string> value;
  if (!world.random.one_in(3)) value = fmt::format("{:{}}", ++world.names, world.random.of<int>({1, 100, 6000}));
  const auto effect = [=](Model& model, std::uint64_t /*since*/) {
    model[name].properties.erase("key");
    if (value) model[name].properties["key"] = *value;
  };
  return {"property", {}, [=, &world] { return world.pool->set_property(world.id(name), "key", value); }, effect};
}

Task<Status> add_device(World& world) {
  const std::uint64_t size = kMiB + std::max(4 * kMiB, 256UL * world.block_size);
  world.disks.push_back(std::make_shared<SimDisk>(fmt::format("disk{}", world.disks.size()), size));
  return world.pool->add_device(attach(world.process, world.disks.back()));
}

Operation look_after_pool(World& world, const std::string& disk) {
  switch (world.random.below(world.may_grow ? 7 : 5)) {
    case 0:
      return {"checkpoint", {}, [&] { return world.pool->checkpoint(); }};
    case 1:
      return {"collect", {}, [&] { return world.pool->collect(); }};
    case 2:
      return {"compact", {}, [&] { return status_of(world.pool->compact()); }};
    case 3:
      return {"exclusive", {}, [=, &world] { return status_of(world.pool->exclusive(world.id(disk))); }};
    case 4:
      return {"diff", {}, [=, &world] {
                return status_of(world.pool->diff(DiskId::kNone, world.id(disk), {0, UINT64_MAX}, 100));
              }};
    case 5:
      return {
          "grow", {}, [&] { return world.pool->grow_device(0, world.disks[0]->size + world.random.below(2 * kMiB)); }};
    default:
      return {"add", {}, [&] { return add_device(world); }};
  }
}

Operation pick_operation(World& world) {
  const std::string volume = pick_disk(world, true, false);
  const std::string snap = pick_disk(world, false, true);
  const std::string any = pick_disk(world, true, true);
  if (volume.empty() && world.model.size() < kMostDisks) return create(world, snap);
  const std::uint64_t dice = world.random.below(100);
  if (world.model.size() >= kMostDisks || dice < 18)
    return remove(world, snap.empty() || world.random.one_in(3) ? any : snap);
  if (dice < 45) return snapshot(world, {volume, world.random.one_in(3) ? pick_disk(world, true, false) : volume});
  if (dice < 48) return import_volume(world);
  if (dice < 62) return create(world, world.random.one_in(8) ? "" : any);
  if (dice < 72 && !snap.empty() && !world.model[volume_of(snap)].deleted)
    return dice < 65 && world.model[snap].masks.empty() ? receive(world, snap) : rollback(world, snap);
  if (dice < 78) return change(world, volume);
  if (dice < 83) return set_property(world, any);
  return look_after_pool(world, any);
}

}  // namespace

std::set<std::string> outline(const Model& model) {
  std::set<std::string> lines;
  for (const auto& [name, disk] : model) lines.insert(outline(name, disk));
  return lines;
}

std::set<std::string> outline(const Pool& pool) {
  std::set<std::string> lines;
  for (const std::vector<DiskInfo>& list : {pool.volumes(), pool.snapshots(DiskId::kNone)}) {
    for (const DiskInfo& info : list) {
      lines.insert(outline(info.name, {info.size, info.sector_size, info.thick, info.deleted, info.masks, info.labels,
                                       pool.properties(info.id, "")}));
    }
  }
  return lines;
}

std::function<Result<std::shared_ptr<Device>>(const std::string&)> member_opener(World& world) {
  return [&world](const std::string& name) -> Result<std::shared_ptr<Device>> {
    return attach(world.process, *std::ranges::find(world.disks, name, &SimDisk::name));
  };
}

Task<> run_scrubs(World& world, int calls) {
  for (; calls > 0 && world.running(); --calls) {
    co_await sleep_for(std::chrono::microseconds(world.random.below(20'000)));
    const auto bandwidth = world.random.of<std::uint64_t>({0, 20 * kMiB});
    const Result<CheckReport> report = co_await world.pool->scrub(bandwidth);
    if (world.worked(report, "scrub") && !world.process->dead && !world.struck() && !first_finding(*report).empty())
      world.fault("a scrub raised a false alarm: " + first_finding(*report));
  }
}

std::string first_finding(const CheckReport& report) {
  if (!report.problems.empty()) return report.problems[0];
  if (!report.damaged.empty())
    return fmt::format("{} is damaged at {}", report.damaged[0].name, report.damaged[0].ranges[0].offset);
  return report.mended.empty() ? "" : report.mended[0];
}

std::string pick_disk(World& world, bool volumes, bool snapshots) {
  std::vector<std::string> names;
  for (const auto& [name, disk] : world.model) {
    const bool wanted = name == volume_of(name) ? volumes : snapshots;
    if (wanted && !disk.deleted && !world.fenced.contains(name)) names.push_back(name);
  }
  return names.empty() ? "" : names[world.random.below(names.size())];
}

Task<> run_io(World& world, int calls) {
  for (; calls > 0 && world.running(); --calls, ++world.result.operations) {
    co_await one_io(world);
    if (world.random.one_in(150)) co_await sleep_for(1500ms);
  }
}

Task<> run_management(World& world, int calls) {
  for (; calls > 0 && world.running(); --calls, ++world.result.operations) {
    const Operation operation = pick_operation(world);
    world.fenced.insert(operation.fence.begin(), operation.fence.end());
    for (const std::string& name : operation.fence) {
      while (world.in_use[name] > 0) co_await sleep_for(1ms);
    }
    const std::uint64_t since = ++world.clock;
    const Status status = co_await operation.call();
    if (world.worked(status, operation.what, operation.may_lack_space)) {
      operation.effect(world.model, since);
    } else if (world.in_doubt()) {
      world.process->dead = true;
      operation.effect(world.unanswered.emplace(world.model), since);
    }
    world.fenced.clear();
    co_await sleep_for(std::chrono::microseconds(world.random.below(10'000)));
  }
}

}  // namespace coppice::testing
