#include "tests/engine/history/history.h"

#include "base/buffer.h"
#include "tests/engine/history/workload.h"

namespace coppice::testing {
namespace {

using namespace engine;

constexpr int kLives = 8;
constexpr std::size_t kLongestRead = 256;

class History {
 public:
  History(std::uint64_t seed, Flushes flushes) : world_(seed), flushes_(flushes) {}

  HistoryResult run() {
    format();
    for (int life = 0; life <= kLives && open(); ++life) {
      if (life == 0) empty_ = world_.pool->status();
      verify();
      life < kLives ? work() : delete_everything();
      stop();
    }
    for (const auto& disk : world_.disks) {
      if (disk->unreserved_writes > 0) world_.fault("it wrote to space that the device had not promised");
    }
    return world_.result;
  }

 private:
  template <class T>
  T run(Task<T> task) {
    return world_.executor.run(std::move(task));
  }

  Devices start_process() {
    world_.process = std::make_shared<SimProcess>(world_.random);
    return {attach(world_.process, world_.disks[0])};
  }

  void format() {
    Random& random = world_.random;
    world_.block_size = random.of<std::uint32_t>({1024, 1024, 1024, 4096, 4096, 4096, 4096, 8192, 16384, 65536});
    const FormatOptions options{world_.block_size, random.of<std::uint64_t>({128 * kKiB, 132 * kKiB, kMiB}),
                                random.of<std::uint32_t>({64, 256, 0})};
    const std::uint64_t least = kMiB + options.journal_size + 64 * kKiB + std::max(4 * kMiB, 256UL * world_.block_size);
    const bool tight = random.one_in(2);
    world_.span = random.of<std::uint64_t>({256 * kKiB, 2 * kMiB});
    world_.may_grow = random.one_in(3);
    const auto disk = std::make_shared<SimDisk>("disk0", tight ? least : 8 * least + random.below(kMiB));
    if (world_.block_size >= 4096 && random.one_in(4)) disk->alignment = 4096;
    if (!tight && options.region_blocks == 64 && random.one_in(2)) disk->host_space = least;
    world_.disks.push_back(disk);
    world_.worked(run(Pool::format(start_process(), options)), "format");
  }

  // Tries until a recovery gets through.
  bool open() {
    Random& random = world_.random;
    while (world_.result.fault.empty()) {
      OpenOptions options{.cache_size = random.of<std::uint64_t>({0, 200, 5000}) * world_.block_size,
                          .journal_mode = random.one_in(2) ? JournalMode::kOrdered : JournalMode::kWriteback};
      options.open_member = member_opener(world_);
      const Devices devices = start_process();
      world_.process->ignores_flushes = flushes_ == Flushes::kIgnored;
      if (random.one_in(2)) world_.process->steps_left = 1 + random.below(random.of<std::uint64_t>({40, 120, 400}));
      Result<std::unique_ptr<Pool>> opened = run(Pool::open(devices, options));
      if (world_.worked(opened, "open")) {
        world_.pool = std::move(*opened);
        world_.process->steps_left = UINT64_MAX;
        return true;
      }
      world_.result.cuts_in_recovery += crash() ? 1 : 0;
    }
    return false;
  }

  // Whether the power went with the process.
  bool crash() {
    const bool power = !world_.random.one_in(4);
    ++(power ? world_.result.power_cuts : world_.result.kills);
    for (const auto& disk : world_.disks) {
      if (power) disk->cut_power(world_.random);
    }
    power_was_cut_ = power_was_cut_ || power;
    return power;
  }

  void work() {
    Random& random = world_.random;
    world_.process->steps_left = 1 + random.below(random.of<std::uint64_t>({200, 800, 2500}));
    std::vector<Task<>> tasks;
    tasks.push_back(run_management(world_, 40));
    for (std::uint64_t count = 1 + random.below(6); count > 0; --count) tasks.push_back(run_io(world_, 150));
    if (random.one_in(3)) tasks.push_back(run_scrubs(world_, 3));
    for (Task<>& task : tasks) run(std::move(task));
  }

  void stop() {
    const Status closed = run(world_.pool->close());
    world_.pool.reset();
    if (world_.worked(closed, "close") && !world_.process->dead) {
      for (auto& [name, disk] : world_.model) disk.flushed(++world_.clock);
    }
    crash();
  }

  // Returns what is wrong, if anything, and otherwise leaves in the model what it read.
  std::string compare_contents(const std::string& name, ModelDisk& disk) {
    std::vector<std::uint64_t> mapped;
    const Result<std::vector<Extent>> data =
        run(world_.pool->diff(DiskId::kNone, world_.id(name), {0, UINT64_MAX}, SIZE_MAX));
    if (!data) return data.error().message;
    for (const Extent& extent : *data) {
      if (disk.masked({extent.offset, extent.length})) return "a diff shows a masked range";
      for (std::uint64_t at = 0; at < extent.length; at += kModelSector)
        mapped.push_back((extent.offset + at) / kModelSector);
    }
    const auto wrong = [&](std::uint64_t sector) {
      return fmt::format("after recovery, sector {} of {} has the wrong data", sector, name);
    };
    std::vector<std::uint64_t> holes;
    for (const auto& [sector, changes] : disk.sectors) {
      if (!std::ranges::binary_search(mapped, sector)) holes.push_back(sector);
    }
    for (const std::uint64_t sector : holes) {
      if (!disk.masked({sector * kModelSector, kModelSector}) &&
          !disk.allows(sector, 0, Change::kNever, power_was_cut_))
        return wrong(sector);
      disk.settle(sector, 0);
    }

    for (auto next = mapped.begin(); next != mapped.end();) {
      const std::uint64_t first = *next;
      std::size_t count = 0;
      for (; next != mapped.end() && *next == first + count && count < kLongestRead; ++next) ++count;
      const Buffer buffer(count * kModelSector);
      const Status read = run(world_.pool->read(world_.id(name), first * kModelSector, buffer.bytes()));
      if (!read) return read.error().message;
      for (std::uint64_t sector = first; sector < first + count; ++sector) {
        const std::optional<Stamp> stamp = stamp_of(buffer.bytes().subspan((sector - first) * kModelSector), sector);
        if (!stamp || !disk.allows(sector, *stamp, Change::kNever, power_was_cut_)) return wrong(sector);
        disk.settle(sector, *stamp);
      }
    }
    return {};
  }

  std::string compare(Model model) {
    if (outline(model) != outline(*world_.pool))
      return "after recovery, the volumes and snapshots are not as they were";
    for (auto& [name, disk] : model) {
      if (std::string wrong = disk.deleted ? "" : compare_contents(name, disk); !wrong.empty()) return wrong;
    }
    world_.model = std::move(model);
    return {};
  }

  // Two disks of a family must differ nowhere but in their diff.
  void compare_diff() {
    const std::string from = pick_disk(world_, true, true);
    const std::string to = pick_disk(world_, true, true);
    if (from.empty()) return;
    const auto diff = run(world_.pool->diff(world_.id(from), world_.id(to), {0, UINT64_MAX}, SIZE_MAX));
    if (!diff && diff.error().code == ErrorCode::kInvalid) return;
    if (!world_.worked(diff, "diff")) return;
    const ModelDisk& older = world_.model[from];
    const ModelDisk& newer = world_.model[to];
    for (const ModelDisk* disk : {&older, &newer}) {
      for (const auto& [sector, changes] : disk->sectors) {
        const Range range{sector * kModelSector, kModelSector};
        if (range.end() > newer.size || older.masked(range) || newer.masked(range)) continue;
        if ((disk == &older ? newer : older).allows(sector, changes[0].stamp, Change::kNever, false)) continue;
        const auto after = std::ranges::upper_bound(*diff, range.offset, {}, &Extent::offset);
        if (after == diff->begin() || after[-1].offset + after[-1].length < range.end())
          world_.fault("a diff misses a change");
      }
    }
  }

  void verify() {
    std::string wrong = compare(world_.model);
    if (!wrong.empty() && world_.unanswered) wrong = compare(*world_.unanswered).empty() ? "" : wrong;
    if (!wrong.empty()) return world_.fault(wrong);
    world_.unanswered.reset();
    power_was_cut_ = false;
    compare_diff();
    check();
  }

  CheckReport check() {
    const Result<CheckReport> report = run(world_.pool->check());
    if (!world_.worked(report, "check")) return {};
    if (!report->sound()) world_.fault("the check says: " + first_finding(*report));
    return *report;
  }

  // Deleting a disk must free just what was said to be its own.
  void compare_exclusive() {
    const std::string name = pick_disk(world_, true, true);
    if (name.empty()) return;
    const auto data = [&] {
      world_.worked(run(world_.pool->collect()), "collect");
      return world_.pool->status().used - world_.pool->status().metadata;
    };
    const std::uint64_t before = data();
    const Result<std::uint64_t> exclusive = run(world_.pool->exclusive(world_.id(name)));
    world_.worked(run(world_.pool->remove(world_.id(name), Snapshots::kKeep)), "remove");
    if (world_.worked(exclusive, "exclusive") && before - data() != *exclusive)
      world_.fault("a deletion freed more or less than was exclusive");
  }

  void delete_everything() {
    if (world_.running()) compare_exclusive();
    for (const DiskInfo& volume : world_.pool->volumes())
      world_.worked(run(world_.pool->remove(volume.id, Snapshots::kDelete)), "remove");
    world_.worked(run(world_.pool->collect()), "collect");
    const PoolStatus status = world_.pool->status();
    const bool same_shape = status.size == empty_.size;
    // The catalogue keeps its entries for the regions that were used.
    if (check().data_blocks != 0 || status.used != status.metadata || status.reclaiming != 0 ||
        (same_shape && status.used > empty_.used + 16 * kKiB)) {
      world_.fault("deleting everything left something behind");
    }
  }

  World world_;
  Flushes flushes_;
  PoolStatus empty_;
  bool power_was_cut_ = false;
};

}  // namespace

HistoryResult run_history(std::uint64_t seed, Flushes flushes) { return History(seed, flushes).run(); }

}  // namespace coppice::testing
