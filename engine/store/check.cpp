#include <fmt/core.h>

#include <bitset>
#include <unordered_map>

#include "engine/store/walks.h"

namespace coppice::engine {
namespace {

constexpr std::size_t kListedProblems = 1000;

class BlockSet {
 public:
  // Whether it was not there.
  bool add(BlockNo block) {
    auto bit = chunks_[raw(block) / kChunk][raw(block) % kChunk];
    const bool added = !bit;
    bit = true;
    return added;
  }
  void remove(BlockNo block) { chunks_[raw(block) / kChunk][raw(block) % kChunk] = false; }

  std::uint64_t count_outside(const BlockSet& other) const {
    std::uint64_t count = 0;
    for (const auto& [number, bits] : chunks_) {
      const auto theirs = other.chunks_.find(number);
      count += (theirs == other.chunks_.end() ? bits : bits & ~theirs->second).count();
    }
    return count;
  }

 private:
  static constexpr std::size_t kChunk = 8192;
  std::unordered_map<std::uint64_t, std::bitset<kChunk>> chunks_;
};

// Walks every tree, oldest first, and reads each sound block once.
class Check {
 public:
  Check(Store& store, const Progress& progress) : store_(store), progress_(progress) {}

  Task<Result<CheckReport>> run(Lock& lock) {
    for (const std::string& damage : store_.damage) problem(damage);
    for (const auto& entry : store_.catalog.versions()) {
      Version& version = *entry.second;
      const std::optional<std::uint64_t> mapped =
          co_await walk(lock, version, version.root.pointer, version.root.height, 0);
      if (cancelled_) co_return Error(ErrorCode::kCancelled, "cancelled");
      if (version.intact() && mapped && *mapped != version.mapped) {
        problem(fmt::format("{} has {} blocks, but counts {}", Catalog::name_of(version), *mapped, version.mapped));
      }
    }
    for (const auto& [block, doubt] : store_.forest.doubts()) reach(*doubt.dropper, doubt.pointer, doubt.level);
    if (report_.sound()) compare_counts();
    for (const BlockNo block : store_.catalog_log.all_blocks()) reach_unowned(block);
    for (const Run& run : store_.erasing) {
      for (std::uint32_t at = 0; at < run.count; ++at) reach_unowned(run.first + at);
    }
    co_await compare_map(lock);
    co_return std::move(report_);
  }

 private:
  void problem(std::string text) {
    if (report_.problem_count++ < kListedProblems) report_.problems.push_back(std::move(text));
  }

  void problem(const Version& version, std::uint64_t position, std::string_view what) {
    problem(fmt::format("{}, offset {}: {}", Catalog::name_of(version), position * store_.geometry.block_size(), what));
  }

  // Whether this is the first pointer to the block.
  bool reach(Version& holder, const Pointer& pointer, int level) {
    if (!reached_.add(pointer.block())) return false;
    ++owned_[owner_of(holder, pointer).id];
    ++(level == 0 ? report_.data_blocks : nodes_);
    return true;
  }

  void reach_unowned(BlockNo block) {
    if (!reached_.add(block)) problem(fmt::format("block {} has two uses", raw(block)));
    ++report_.metadata_blocks;
  }

  static std::uint64_t cursor_of(const Version& version) {
    return version.state == Version::State::kDying ? version.cursor : 0;
  }

  // The data blocks below the pointer; nothing if any of it is damaged.
  Task<std::optional<std::uint64_t>> walk(Lock& lock, Version& version, Pointer pointer, int level,
                                          std::uint64_t base) {
    if (!pointer || cancelled_ || base + store_.geometry.span(level) <= cursor_of(version)) co_return 0;
    if (!reach(version, pointer, level) && pointer.birth() >= version.watermark) {
      problem(version, base, "its node has another use too");
      co_return std::nullopt;
    }
    if (const auto known = sound_nodes_.find(pointer.block()); known != sound_nodes_.end()) co_return known->second;
    Pins pins;
    const Miss node{pointer, level};
    const Status fetched = co_await store_.fetch(lock, version, base, node, pins);
    if (!fetched) {
      problem(fmt::format("{}; up to {} bytes from there are lost", fetched.error().message,
                          std::min(store_.geometry.span(level), store_.geometry.blocks_in(version.size) - base) *
                              store_.geometry.block_size()));
      co_return std::nullopt;
    }

    const std::span<const Pointer> slots = pins.back()->slots;
    std::optional<std::uint64_t> mapped = 0;
    if (level == 1) mapped = co_await verify_leaf(lock, version, slots, base);
    for (std::size_t slot = 0; slot < slots.size() && level > 1; ++slot) {
      if (!slots[slot]) continue;
      const auto below =
          co_await walk(lock, version, slots[slot], level - 1, base + slot * store_.geometry.span(level - 1));
      mapped = mapped && below ? std::optional(*mapped + *below) : std::nullopt;
    }
    if (mapped && base >= cursor_of(version)) sound_nodes_.emplace(pointer.block(), *mapped);
    co_return mapped;
  }

  Task<std::optional<std::uint64_t>> verify_leaf(Lock& lock, Version& version, std::span<const Pointer> slots,
                                                 std::uint64_t base) {
    const std::uint32_t block_size = store_.geometry.block_size();
    const std::uint64_t problems = report_.problem_count;
    std::uint64_t mapped = 0;
    std::vector<Pointer> unread;
    std::vector<std::uint64_t> positions;
    for (std::size_t slot = 0; slot < slots.size(); ++slot) {
      const Pointer& pointer = slots[slot];
      if (!pointer || base + slot < cursor_of(version)) continue;
      ++mapped;
      const bool first = reach(version, pointer, 0);
      if (!first && pointer.birth() >= version.watermark)
        problem(version, base + slot, "its block has another use too");
      if (!first && !damaged_.contains(pointer.block())) continue;
      unread.push_back(pointer);
      positions.push_back(base + slot);
    }

    const std::size_t most = store_.geometry.blocks_in(kMiB);
    for (std::size_t first = 0; first < unread.size(); first += most) {
      const auto batch = std::span<const Pointer>(unread).subspan(first, std::min(most, unread.size() - first));
      const std::vector<std::string> faults = co_await verify(lock, batch);
      for (std::size_t at = 0; at < batch.size(); ++at) {
        if (faults[at].empty()) continue;
        damaged_.insert(batch[at].block());
        problem(version, positions[first + at], faults[at]);
      }
    }
    const std::uint64_t total = store_.space.live() * block_size;
    const Unlocked unlocked(lock);
    cancelled_ = progress_ && !progress_(std::min(total, (report_.data_blocks + nodes_) * block_size), total);
    co_return report_.problem_count == problems ? std::optional(mapped) : std::nullopt;
  }

  // What is wrong with each block, if anything.
  Task<std::vector<std::string>> verify(Lock& lock, std::span<const Pointer> batch) const {
    const Unlocked unlocked(lock);
    const std::uint32_t block_size = store_.geometry.block_size();
    const Buffer buffer(batch.size() * block_size);
    std::vector<std::string> faults(batch.size());
    const Status all = co_await store_.blocks.read(batch, buffer.bytes());
    for (std::size_t at = 0; at < batch.size(); ++at) {
      const Bytes block = buffer.bytes().subspan(at * block_size, block_size);
      Status read;
      if (!all) read = co_await store_.blocks.read(batch[at].block(), block);
      if (!read) {
        faults[at] = read.error().message;
      } else if (!store_.blocks.matches(batch[at], block)) {
        faults[at] = "the data fails its checksum";
      }
    }
    co_return faults;
  }

  void compare_counts() {
    for (const auto& [id, version] : store_.catalog.versions()) {
      if (owned_[id] == version->owned) continue;
      problem(fmt::format("{} owns {} blocks, but counts {}", Catalog::name_of(*version), owned_[id], version->owned));
    }
    if (nodes_ != store_.forest.nodes())
      problem(fmt::format("the pool has {} nodes, but counts {}", nodes_, store_.forest.nodes()));
  }

  Task<> compare_map(Lock& lock) {
    report_.metadata_blocks += nodes_;
    BlockSet used;
    const std::function<void(BlockNo)> add = [&](BlockNo block) { used.add(block); };
    co_await store_.space.for_each_stored(lock, add);
    for (const Run& run : store_.space.epoch().committed) {
      for (std::uint32_t at = 0; at < run.count; ++at) used.add(run.first + at);
    }
    for (const Run& run : store_.space.epoch().released) {
      for (std::uint32_t at = 0; at < run.count; ++at) used.remove(run.first + at);
    }
    if (store_.space.damaged_maps() > 0)
      problem(fmt::format("{} pages of the allocation map are damaged", store_.space.damaged_maps()));
    report_.leaked_blocks = used.count_outside(reached_);
    if (report_.leaked_blocks > 0)
      problem(fmt::format("{} blocks are leaked: allocated, but reached by nothing", report_.leaked_blocks));
    if (const std::uint64_t count = reached_.count_outside(used); count > 0) {
      problem(fmt::format("{} blocks are in use, but free in the allocation map", count));
    }
  }

  Store& store_;
  const Progress& progress_;
  CheckReport report_;
  BlockSet reached_;
  std::set<BlockNo> damaged_;
  std::unordered_map<BlockNo, std::uint64_t> sound_nodes_;
  std::unordered_map<DiskId, std::uint64_t> owned_;
  std::uint64_t nodes_ = 0;
  bool cancelled_ = false;
};

}  // namespace

// NOLINTNEXTLINE(performance-unnecessary-value-param): the coroutine must own it.
Task<Result<CheckReport>> check_pool(Store& store, Progress progress) {
  const AsyncMutex::Guard guard = co_await store.maintenance.lock();
  Lock lock(store.mutex);
  Check check(store, progress);
  co_return co_await check.run(lock);
}

}  // namespace coppice::engine
