#include "tests/engine/history/sweep.h"

#include "base/buffer.h"
#include "tests/engine/history/workload.h"

namespace coppice::testing {
namespace {

using namespace engine;

using Ranges = std::map<std::string, std::vector<Range>>;

Ranges ranges_of(const std::vector<DamagedDisk>& disks) {
  Ranges ranges;
  for (const DamagedDisk& disk : disks) ranges[disk.name] = disk.ranges;
  return ranges;
}

bool within(const std::vector<Range>& ranges, std::uint64_t offset) {
  return std::ranges::any_of(ranges,
                             [&](const Range& range) { return range.offset <= offset && offset < range.end(); });
}

class Sweep {
 public:
  Sweep(std::uint64_t seed, Fault fault, std::uint64_t call) : world_(seed), seed_(seed), call_(call), fault_(fault) {}

  SweepResult run() {
    format();
    world_.plan.emplace(fault_, call_);
    for (int life = 0; life < 2 && !world_.unanswered && open({}); ++life) work(life == 1);
    result_.struck = world_.struck();
    faulty_ = false;
    if (power_cut_ = call_ % 2 == 0; power_cut_) {
      for (const auto& disk : world_.disks) disk->cut_power(world_.random);
    }
    world_.plan.reset();  // No failure is excused from here on.
    if (result_.struck && world_.result.fault.empty()) judge();
    if (world_.pool) stop();
    result_.fault = world_.result.fault;
    return result_;
  }

 private:
  template <class T>
  T run(Task<T> task) {
    return world_.executor.run(std::move(task));
  }

  bool silent() const {
    return fault_ == Fault::kRottenBit || (fault_ >= Fault::kFlippedWrite && fault_ <= Fault::kMisdirectedWrite);
  }
  bool lasting() const { return silent() || fault_ == Fault::kBadSector; }

  Devices start_process() {
    world_.process = std::make_shared<SimProcess>(world_.random);
    if (world_.plan) world_.process->plan = &*world_.plan;
    return {attach(world_.process, world_.disks[0])};
  }

  void format() {
    world_.block_size = seed_ % 2 == 0 ? 4096 : 1024;
    world_.span = 128 * kKiB;
    world_.largest_volume = 2 * kMiB;
    world_.may_grow = true;
    world_.disks.push_back(std::make_shared<SimDisk>("disk0", 16 * kMiB));
    world_.worked(run(Pool::format(start_process(), {world_.block_size, 128 * kKiB, 64})), "format");
  }

  Status open(OpenOptions options) {
    options.cache_size = 0;
    options.journal_mode = seed_ % 4 < 2 ? JournalMode::kWriteback : JournalMode::kOrdered;
    options.open_member = member_opener(world_);
    Result<std::unique_ptr<Pool>> opened = run(Pool::open(start_process(), options));
    if (faulty_) world_.worked(opened, "open");
    TRY(opened);
    world_.pool = std::move(*opened);
    return {};
  }

  void stop() {
    world_.worked(run(world_.pool->close()), "close");
    world_.pool.reset();
  }

  void work(bool scrub) {
    std::vector<Task<>> tasks;
    tasks.push_back(run_management(world_, 10));
    tasks.push_back(run_io(world_, 20));
    tasks.push_back(run_io(world_, 20));
    for (Task<>& task : tasks) run(std::move(task));
    world_.worked(run(world_.pool->checkpoint()), "checkpoint");
    if (scrub) run(run_scrubs(world_, 1));
    run(run_io(world_, 12));
    // Nothing can tell the silent loss of the very last frames from a write that never began.
    for (int frame = 0; frame < 3 && silent(); ++frame)
      world_.worked(run(world_.pool->set_property(DiskId::kNone, "later", "")), "property");
    world_.process->dead = true;
    stop();
  }

  // Returns what is wrong, if anything.
  std::string compare_block(const std::string& name, const ModelDisk& disk, Range block, const Ranges& lost) {
    const Buffer buffer(block.length);
    const Status read = run(world_.pool->read(world_.id(name), block.offset, buffer.bytes()));
    const bool listed = lost.contains(name) && within(lost.at(name), block.offset);
    if (listed == static_cast<bool>(read))
      return fmt::format("{}, offset {}: {}", name, block.offset, read ? "listed, but readable" : read.error().message);
    for (std::uint64_t at = 0; at < block.length && read; at += kModelSector) {
      const std::uint64_t sector = (block.offset + at) / kModelSector;
      const std::optional<Stamp> stamp = stamp_of(buffer.bytes().subspan(at), sector);
      if (!stamp || !(result_.lost_journal || disk.allows(sector, *stamp, Change::kNever, power_cut_)))
        return fmt::format("sector {} of {} has the wrong data", sector, name);
    }
    return {};
  }

  // Reads each block that was ever written, and those at both ends of each lost range.
  std::string compare(const Model& model, const Ranges& lost) {
    if (outline(model) != outline(*world_.pool)) return "the volumes and snapshots are not as they were";
    const std::uint64_t size = world_.block_size;
    for (const auto& [name, disk] : model) {
      std::set<std::uint64_t> offsets;
      for (const auto& [sector, changes] : disk.sectors) offsets.insert(round_down(sector * kModelSector, size));
      for (const Range& range : lost.contains(name) ? lost.at(name) : std::vector<Range>())
        offsets.insert({range.offset, round_down(range.end() - 1, size), round_up(range.end(), size)});
      for (const std::uint64_t offset : offsets) {
        if (offset >= disk.size) break;
        const Range block{offset, std::min(size, disk.size - offset)};
        if (disk.masked(block)) continue;
        if (std::string wrong = compare_block(name, disk, block, lost); !wrong.empty()) return wrong;
      }
    }
    return {};
  }

  // Once the journal is lost, the pool is as it was at some earlier time: each disk holds what some write gave it.
  Model as_found() const {
    Model model;
    for (const std::vector<DiskInfo>& list : {world_.pool->volumes(), world_.pool->snapshots(DiskId::kNone)}) {
      for (const DiskInfo& info : list) {
        ModelDisk& disk = model[info.name] = {info.size,
                                              info.sector_size,
                                              info.thick,
                                              info.deleted,
                                              info.masks,
                                              info.labels,
                                              world_.pool->properties(info.id, "")};
        for (std::uint64_t at = 0; at < std::min(disk.size, world_.span); at += world_.block_size)
          disk.sectors[at / kModelSector];
      }
    }
    return model;
  }

  CheckReport check_and_compare(const char* when) {
    const Result<CheckReport> report = run(world_.pool->check());
    if (!world_.worked(report, "check")) return {};
    const Ranges lost = ranges_of(report->damaged);
    std::string wrong = compare(result_.lost_journal ? as_found() : world_.model, lost);
    if (!wrong.empty() && world_.unanswered && compare(*world_.unanswered, lost).empty()) wrong.clear();
    if (!wrong.empty()) world_.fault(fmt::format("{}: {}", when, wrong));
    return *report;
  }

  void judge() {
    if (!lasting()) {
      if (!world_.worked(open({}), "open")) return;
      const CheckReport report = check_and_compare("after recovery");
      if (!report.sound()) world_.fault("the check says: " + first_finding(report));
      return;
    }
    if (!world_.worked(open({.read_only = true}), "open read-only")) return;
    result_.lost_journal = !world_.pool->status().failure.empty();
    const Result<CheckReport> scrubbed = run(world_.pool->scrub());
    const Result<CheckReport> checked = run(world_.pool->check());
    if (!world_.worked(scrubbed, "scrub") || !world_.worked(checked, "check")) return;
    if (ranges_of(scrubbed->damaged) != ranges_of(checked->damaged)) world_.fault("scrub and check disagree");
    if (world_.process->bytes_written > 0) world_.fault("a read-only pool was written to");
    stop();
    if (result_.lost_journal && open({})) return world_.fault("a pool with a damaged journal was opened for writing");

    if (!world_.worked(open({.repair = true}), "repair")) return;
    const CheckReport repaired = check_and_compare("after repair");
    result_.lost_data = !repaired.damaged.empty();
    if (repaired.problem_count != (result_.lost_journal ? 1 : 0))
      world_.fault("repair left: " + first_finding(repaired));
    for (const auto& [name, ranges] : ranges_of(repaired.damaged)) {
      if (ranges != ranges_of(checked->damaged)[name]) world_.fault("repair lost other ranges than the check named");
    }
    stop();
    if (world_.worked(open({}), "open after repair")) heal_and_delete(repaired);
  }

  void heal_and_delete(const CheckReport& repaired) {
    for (const DamagedDisk& disk : repaired.damaged) {
      const DiskInfo info = *world_.pool->info(disk.id);
      if (info.is_snapshot() || !info.masks.empty()) continue;
      const Buffer data = Buffer::zeroed(std::min<std::uint64_t>(disk.ranges[0].length, world_.block_size));
      world_.worked(run(world_.pool->write(disk.id, disk.ranges[0].offset, data.bytes(), Durability::kPowerCut)),
                    "heal");
      world_.worked(run(world_.pool->read(disk.id, disk.ranges[0].offset, data.bytes())), "read what was healed");
    }
    for (const DiskInfo& volume : world_.pool->volumes())
      world_.worked(run(world_.pool->remove(volume.id, Snapshots::kDelete)), "remove");
    world_.worked(run(world_.pool->collect()), "collect");
    const Result<CheckReport> report = run(world_.pool->check());
    if (!world_.worked(report, "check")) return;
    if (!report->damaged.empty() || report->data_blocks > 0 || report->problem_count > 0)
      world_.fault("deleting everything left: " + first_finding(*report));
  }

  World world_;
  std::uint64_t seed_;
  std::uint64_t call_;
  Fault fault_;
  SweepResult result_;
  bool faulty_ = true;
  bool power_cut_ = false;
};

}  // namespace

SweepResult run_with_fault(std::uint64_t seed, Fault fault, std::uint64_t call) {
  return Sweep(seed, fault, call).run();
}

}  // namespace coppice::testing
