#include "engine/store/census.h"

#include <fmt/core.h>

namespace coppice::engine {
namespace {

// Walks every tree, oldest first.
class CensusTaker {
 public:
  CensusTaker(Store& store, Reach reach, const Progress& progress)
      : store_(store), reach_(reach), progress_(progress), damage_(store.geometry) {}

  Task<Result<Census>> run(Lock& lock) {
    for (const auto& entry : store_.catalog.versions()) {
      Version& version = *entry.second;
      const Below below = co_await walk(lock, version, version.root.pointer, version.root.height, 0);
      if (cancelled_) co_return Error(ErrorCode::kCancelled, "cancelled");
      if (version.intact()) census_.mapped[version.id] = below.mapped;
      if (!below.sound) census_.hit.insert(version.id);
    }
    for (const auto& [block, doubt] : store_.forest.doubts()) reach(*doubt.dropper, doubt.pointer, doubt.level);
    for (const BlockNo block : store_.catalog_log.all_blocks()) reach_unowned(block);
    for (const Run& run : store_.erasing) {
      for (std::uint32_t at = 0; at < run.count; ++at) reach_unowned(run.first + at);
    }
    co_await compare_map(lock);
    census_.report.metadata_blocks += census_.nodes;
    census_.report.damaged = damage_.finish(store_.catalog);
    co_return std::move(census_);
  }

 private:
  struct Below {
    std::uint64_t mapped = 0;
    bool sound = true;  // Another holder need not look at it again.
  };

  // Whether this is the first pointer to the block.
  bool reach(Version& holder, const Pointer& pointer, int level) {
    if (!reached_.add(pointer.block())) return false;
    ++census_.owned[owner_of(holder, pointer).id];
    ++(level == 0 ? census_.report.data_blocks : census_.nodes);
    return true;
  }

  void reach_unowned(BlockNo block) {
    if (!reached_.add(block)) census_.report.add_problem(fmt::format("block {} has two uses", raw(block)));
    ++census_.report.metadata_blocks;
  }

  void note_second_use(const Version& version, std::uint64_t position) {
    census_.report.add_problem(fmt::format("{}, offset {}: its block has another use too", Catalog::name_of(version),
                                           position * store_.geometry.block_size()));
  }

  static std::uint64_t cursor_of(const Version& version) {
    return version.state == Version::State::kDying ? version.cursor : 0;
  }

  Task<Below> walk(Lock& lock, Version& version, Pointer pointer, int level, std::uint64_t base) {
    const std::uint64_t span = store_.geometry.span(level);
    const Below hole;
    const Below lost{0, false};
    if (!pointer || cancelled_ || base + span <= cursor_of(version)) co_return hole;
    if (!pointer.lost() && !reach(version, pointer, level) && pointer.birth() >= version.watermark) {
      note_second_use(version, base);
      co_return lost;
    }
    Below below;
    if (const auto known = sound_nodes_.find(pointer.block()); known != sound_nodes_.end()) {
      below.mapped = known->second;
      co_return below;
    }
    Pins pins;
    if (!pointer.lost() && !damaged_.contains(pointer.block())) {
      const Miss node{pointer, level};
      const Status fetched = co_await store_.fetch(lock, version, base, node, pins);
      if (!fetched) {
        damaged_.insert(pointer.block());
        census_.bad_nodes.push_back(node);
      }
    }
    if (pins.empty()) {
      damage_.add(version, base, span);
      co_return lost;
    }

    const std::span<const Pointer> slots = pins.back()->slots;
    if (level == 1) below = co_await walk_leaf(lock, version, slots, base);
    for (std::size_t slot = 0; slot < slots.size() && level > 1; ++slot) {
      if (!slots[slot]) continue;
      const Below child =
          co_await walk(lock, version, slots[slot], level - 1, base + slot * store_.geometry.span(level - 1));
      below = {below.mapped + child.mapped, below.sound && child.sound};
    }
    if (below.sound && base >= cursor_of(version)) sound_nodes_.emplace(pointer.block(), below.mapped);
    co_return below;
  }

  Task<Below> walk_leaf(Lock& lock, Version& version, std::span<const Pointer> slots, std::uint64_t base) {
    Below below;
    std::vector<Pointer> unread;
    for (std::size_t slot = 0; slot < slots.size(); ++slot) {
      const Pointer& pointer = slots[slot];
      if (!pointer || pointer.lost() || base + slot < cursor_of(version)) continue;
      ++below.mapped;
      if (reach(version, pointer, 0)) {
        if (reach_ == Reach::kData) unread.push_back(pointer);
      } else if (pointer.birth() >= version.watermark) {
        note_second_use(version, base + slot);
      }
    }
    {
      const Unlocked unlocked(lock);
      const std::size_t most = store_.geometry.blocks_in(kMiB);
      for (std::size_t first = 0; first < unread.size(); first += most) {
        co_await verify(std::span<const Pointer>(unread).subspan(first, std::min(most, unread.size() - first)));
      }
    }
    for (std::size_t slot = 0; slot < slots.size(); ++slot) {
      if (!slots[slot].lost() && !damaged_.contains(slots[slot].block())) continue;
      damage_.add(version, base + slot, 1);
      below.sound = false;
    }

    const std::uint32_t block_size = store_.geometry.block_size();
    const std::uint64_t total = store_.space.live() * block_size;
    const Unlocked unlocked(lock);
    cancelled_ =
        progress_ && !progress_(std::min(total, (census_.report.data_blocks + census_.nodes) * block_size), total);
    co_return below;
  }

  Task<> verify(std::span<const Pointer> batch) {
    const std::uint32_t block_size = store_.geometry.block_size();
    const Buffer buffer(batch.size() * block_size);
    const Status all = co_await store_.blocks.read(batch, buffer.bytes(), Source::kMedium);
    for (std::size_t at = 0; at < batch.size(); ++at) {
      const Bytes block = buffer.bytes().subspan(at * block_size, block_size);
      if (all && store_.blocks.matches(batch[at], block)) continue;
      const Status alone = co_await store_.blocks.verify(batch[at].block(), batch[at].checksum(), Salt::kData, block);
      if (!alone) damaged_.insert(batch[at].block());
    }
  }

  Task<> compare_map(Lock& lock) {
    BlockSet used;
    const std::function<void(BlockNo)> add = [&](BlockNo block) { used.add(block); };
    co_await store_.space.for_each_stored(lock, add);
    for (const Run& run : store_.space.epoch().committed) {
      for (std::uint32_t at = 0; at < run.count; ++at) used.add(run.first + at);
    }
    for (const Run& run : store_.space.epoch().released) {
      for (std::uint32_t at = 0; at < run.count; ++at) used.remove(run.first + at);
    }
    census_.leaked = used.without(reached_);
    census_.unmarked = reached_.without(used);
  }

  Store& store_;
  Reach reach_;
  const Progress& progress_;
  Census census_;
  DamageList damage_;
  BlockSet reached_;
  std::set<BlockNo> damaged_;
  std::unordered_map<BlockNo, std::uint64_t> sound_nodes_;
  bool cancelled_ = false;
};

}  // namespace

bool BlockSet::add(BlockNo block) {
  auto bit = chunks_[raw(block) / kChunk][raw(block) % kChunk];
  const bool added = !bit;
  bit = true;
  return added;
}

BlockSet BlockSet::without(const BlockSet& other) const {
  BlockSet rest;
  for (const auto& [number, bits] : chunks_) {
    const auto theirs = other.chunks_.find(number);
    const std::bitset<kChunk> left = theirs == other.chunks_.end() ? bits : bits & ~theirs->second;
    if (left.any()) rest.chunks_.emplace(number, left);
  }
  return rest;
}

std::uint64_t BlockSet::size() const {
  std::uint64_t count = 0;
  for (const auto& [number, bits] : chunks_) count += bits.count();
  return count;
}

std::vector<BlockNo> BlockSet::take_some() {
  std::vector<BlockNo> blocks;
  while (blocks.empty() && !chunks_.empty()) {
    const auto chunk = chunks_.extract(chunks_.begin());
    for (std::size_t bit = 0; bit < kChunk; ++bit) {
      if (chunk.mapped()[bit]) blocks.push_back(BlockNo{chunk.key() * kChunk + bit});
    }
  }
  return blocks;
}

Task<Result<Census>> take_census(Store& store, Lock& lock, Reach reach, const Progress& progress) {
  CensusTaker taker(store, reach, progress);
  co_return co_await taker.run(lock);
}

std::vector<std::string> wrong_counters(const Store& store, Census& census) {
  std::vector<std::string> lines;
  const auto compare = [&](const std::string& who, const char* what, std::uint64_t found, std::uint64_t counted) {
    if (found != counted) lines.push_back(fmt::format("{} has {} {}, but counts {}", who, found, what, counted));
  };
  for (const auto& [id, version] : store.catalog.versions()) {
    if (version->intact()) compare(Catalog::name_of(*version), "data blocks", census.mapped[id], version->mapped);
    compare(Catalog::name_of(*version), "blocks of its own", census.owned[id], version->owned);
  }
  compare("the pool", "nodes", census.nodes, store.forest.nodes());
  return lines;
}

}  // namespace coppice::engine
