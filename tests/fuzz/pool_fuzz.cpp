// Opens a pool of arbitrary bytes, with journal replay, and uses it: read-only, for writing, or after a repair.
//
// An input is a mode byte and then sectors, each a number and its bytes. This program has its own hash function, by
// which everything has the same sum. So every checksum is mended, however deep, unless the input spoils the field
// itself.
//
// Links: coppice_engine tests/engine/history/simulation.cpp
#include "engine/pool.h"
#include "tests/engine/history/simulation.h"
#include "tests/fuzz/input.h"
#include "tests/fuzz/target.h"

// NOLINTBEGIN(readability-identifier-naming): they take the place of xxHash's.
extern "C" std::uint64_t XXH3_64bits_withSecret(const void* /*data*/, std::size_t /*size*/, const void* /*secret*/,
                                                std::size_t /*secret_size*/) {
  return 0x5000;
}
extern "C" std::uint64_t XXH3_64bits_withSecret_dispatch(const void* data, std::size_t size, const void* secret,
                                                         std::size_t secret_size) {
  return XXH3_64bits_withSecret(data, size, secret, secret_size);
}
// NOLINTEND(readability-identifier-naming)

namespace coppice::fuzz {
namespace {

using namespace engine;
using testing::SimDisk;

constexpr std::uint64_t kDiskSize = 5 * kMiB + 128 * kKiB;
constexpr std::uint64_t kSectors = kDiskSize / SimDisk::kSector;
constexpr std::size_t kMostDisks = 4;

enum Mode : std::uint8_t { kReadOnly, kWrite, kRepair, kModes };

// Two disks, of which the second is used only if the first names it.
class Machine {
 public:
  template <class T>
  T run(Task<T> task) {
    return executor_.run(std::move(task));
  }

  std::shared_ptr<Device> device(std::size_t index) { return attach(process_, disks_.at(index)); }
  std::uint64_t bytes_written() const { return process_->bytes_written; }

  Result<std::unique_ptr<Pool>> open(Mode mode) {
    OpenOptions options{.cache_size = 0, .read_only = mode == kReadOnly, .repair = mode == kRepair};
    options.open_member = [this](const std::string& /*name*/) { return device(1); };
    return run(Pool::open({device(0)}, options));
  }

  void load(Input& input) {
    while (!input.empty()) {
      const std::uint64_t number = input.number(2);
      std::string sector = input.counted();
      sector.resize(SimDisk::kSector);
      disks_.at(number / kSectors % 2)->write(number % kSectors * SimDisk::kSector, to_bytes(sector));
    }
  }

  std::string save() const {
    std::string saved;
    for (std::uint64_t number = 0; number < 2 * kSectors; ++number) {
      std::string sector(SimDisk::kSector, '\0');
      disks_.at(number / kSectors)->read(number % kSectors * sector.size(), std::as_writable_bytes(std::span(sector)));
      sector.erase(sector.find_last_not_of('\0') + 1);
      if (sector.empty() || sector.back() == '\xee') continue;  // Blank, or only primed.
      saved += std::string{static_cast<char>(number >> 8), static_cast<char>(number)} + counted(sector);
    }
    return saved;
  }

 private:
  testing::Random random_{1};
  testing::SimExecutor executor_;
  std::array<std::shared_ptr<SimDisk>, 2> disks_ = {std::make_shared<SimDisk>("a", kDiskSize),
                                                    std::make_shared<SimDisk>("b", kDiskSize)};
  std::shared_ptr<testing::SimProcess> process_ = std::make_shared<testing::SimProcess>(random_);
};

// Every kind of record.
Task<> make_history(Pool& pool, std::string name) {
  const std::string data(3 * kKiB, '\0');
  const VolumeSpec spec{.name = name, .size = kMiB, .labels = {{"k", "v"}}};
  const DiskId volume = *co_await pool.create_volume(spec);
  std::ignore = co_await pool.write(volume, 63 * kKiB, to_bytes(data), Durability::kProcessCrash);
  const std::vector<SnapshotSpec> specs = {{volume, "s"}};
  const Result<std::vector<DiskId>> snapshots = co_await pool.snapshot(specs);
  const VolumeSpec copy{.name = name + "c", .masks = {{0, 512}}};
  std::ignore = co_await pool.clone(volume, copy);
  const Range block{64 * kKiB, kKiB};
  std::ignore = co_await pool.unmap(volume, block, Durability::kProcessCrash);
  std::ignore = co_await pool.rollback(snapshots->front(), "r");
  const VolumeSpec provisional{.name = name + "p", .provisional = true};
  const DiskId filled = *co_await pool.clone(snapshots->front(), provisional);
  const AdoptSpec adoption{filled, {volume, "a"}, kMiB};
  std::ignore = co_await pool.adopt(adoption);
  const VolumeChange change{.size = 2 * kMiB, .thick = false};
  std::ignore = co_await pool.change_volume(volume, change);
  std::ignore = co_await pool.set_property(volume, "k", "v");
  std::ignore = co_await pool.remove(snapshots->front());
}

// Any call may fail, but each must end.
void use(Machine& machine, Pool& pool) {
  int patience = 0;
  const Progress impatient = [&](std::uint64_t /*done*/, std::uint64_t /*total*/) { return ++patience % 100 != 0; };
  std::ignore = pool.status();
  std::ignore = machine.run(pool.scrub(0, impatient));
  std::ignore = machine.run(pool.check(impatient));
  std::vector<DiskInfo> disks = pool.volumes({}, kMostDisks);
  std::ranges::move(pool.snapshots(DiskId::kNone, DiskId::kNone, kMostDisks), std::back_inserter(disks));
  const Buffer buffer = Buffer::zeroed(2 * kKiB + 512);
  for (const DiskInfo& disk : disks) {
    std::ignore = machine.run(pool.read(disk.id, 63 * kKiB, buffer.bytes()));
    std::ignore = machine.run(pool.diff(disk.parent, disk.id, {0, kMiB}, 10));
    std::ignore = machine.run(pool.write(disk.id, 63 * kKiB, buffer.bytes(), Durability::kProcessCrash));
    std::ignore = machine.run(pool.unmap(disk.id, {65 * kKiB, 4 * kKiB}, Durability::kProcessCrash));
  }
  if (disks.empty()) return;
  std::ignore = machine.run(pool.exclusive(disks.back().id));
  std::ignore = machine.run(pool.snapshot({{disks.front().id, "new"}}));
  std::ignore = machine.run(pool.remove(disks.front().id, Snapshots::kDelete));
  std::ignore = machine.run(pool.collect(impatient));
}

}  // namespace

std::vector<std::string> seeds() {
  std::vector<std::string> inputs;
  for (const bool two_disks : {false, true}) {
    Machine machine;
    EXPECT_TRUE(machine.run(Pool::format({machine.device(0)}, {1024, 128 * kKiB, 256})));
    const std::unique_ptr<Pool> pool = *machine.open(kWrite);
    if (two_disks) EXPECT_TRUE(machine.run(pool->add_device(machine.device(1))));
    const auto keep = [&] {
      for (const char mode : {kReadOnly, kWrite, kRepair}) inputs.push_back(mode + machine.save());
    };
    machine.run(make_history(*pool, "v"));
    keep();
    EXPECT_TRUE(machine.run(pool->checkpoint()));
    keep();
    machine.run(make_history(*pool, "w"));
    keep();
    EXPECT_TRUE(machine.run(pool->close()));
  }
  return inputs;
}

void check(std::string_view bytes) {
  Input input(bytes);
  const auto mode = static_cast<Mode>(input.number(1) % kModes);
  Machine machine;
  machine.load(input);
  const Result<std::unique_ptr<Pool>> pool = machine.open(mode);
  if (pool) {
    use(machine, **pool);
    std::ignore = machine.run((*pool)->close());
  } else {
    EXPECT_FALSE(pool.error().message.empty());
  }
  if (mode == kReadOnly) EXPECT_EQ(machine.bytes_written(), 0);
}

}  // namespace coppice::fuzz
