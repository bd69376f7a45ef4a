#include "engine/store/checkpoint.h"

namespace coppice::engine {
namespace {

class Checkpoint {
 public:
  explicit Checkpoint(Store& store) : store_(store) { cut(); }

  Task<Status> write(Lock& lock) {
    CO_TRY(co_await claim_catalog_blocks(lock));
    CO_TRY(co_await store_.space.write_bitmaps(lock, epoch_));
    const std::function<void()> seal_roots = [this] { this->seal_roots(); };
    co_await store_.cache.seal(lock, seal_roots);
    CO_TRY(co_await store_.cache.write_frozen(lock));
    CO_TRY(co_await write_catalog(lock));
    CO_TRY(co_await store_.journal.flush_all(lock));
    for (std::size_t copy = 0; copy < kSuperblockOffsets.size(); ++copy) {
      {
        const Unlocked unlocked(lock);
        CO_TRY(co_await write_superblock(store_.blocks.device(0), superblock_, copy));
      }
      CO_TRY(co_await store_.journal.flush_all(lock));
    }

    // Neither superblock leads to the last checkpoint or its journal any more.
    store_.superblock = superblock_;
    store_.cache.finish();
    store_.journal.advance_tail(superblock_.replay_from);
    store_.progress.notify_all();
    while (store_.readers[epoch_.number % 2] > 0) co_await store_.readers_left.wait(lock);
    co_await store_.space.finish(lock, epoch_);
    co_return {};
  }

 private:
  void cut() {
    superblock_ = store_.superblock;
    ++superblock_.generation;
    superblock_.members = store_.members;
    superblock_.replay_from = store_.journal.cut();
    superblock_.next_id = store_.catalog.next_id();
    superblock_.tree_nodes = store_.forest.nodes();
    epoch_ = store_.space.cut();
    store_.cache.cut();

    for (const EntryKey& key : store_.catalog.cut()) changes_.emplace(key, entry(key));
    const EntryKey erasing{EntryKind::kErasing};
    if (std::exchange(store_.erasing_changed, false)) changes_.emplace(erasing, entry(erasing));
    add_region_entries();
    for (const BlockNo block : store_.catalog_log.plan(changes_, [this](const EntryKey& key) { return entry(key); })) {
      store_.space.release({block, 1}, epoch_);
    }
  }

  std::optional<std::string> entry(const EntryKey& key) const {
    if (key.kind == EntryKind::kRegions) return store_.space.encode_entry(SpaceMap::RegionId{key.id});
    if (key.kind != EntryKind::kErasing) return store_.catalog.encode_entry(key);
    return store_.erasing.empty() ? std::nullopt : std::optional(encode(store_.erasing));
  }

  // Their size is fixed, so room can be made for them before their contents are known.
  void add_region_entries() {
    for (const SpaceMap::RegionId first : epoch_.entries) {
      const EntryKey key{EntryKind::kRegions, static_cast<std::uint64_t>(first)};
      if (!changes_.contains(key)) changes_.emplace(key, entry(key));
    }
  }

  // Taking blocks for the catalogue changes regions, whose entries may need yet more.
  Task<Status> claim_catalog_blocks(Lock& lock) {
    std::array<Runs, 2> copies;
    for (std::size_t claimed = 0;;) {
      add_region_entries();
      const std::size_t needed = store_.catalog_log.blocks_for(changes_);
      if (needed <= claimed) break;
      while (store_.space.free() < needed - claimed) CO_TRY(co_await store_.space.back(lock, needed - claimed));
      std::array<Runs, 2> runs;
      CO_TRY(co_await store_.space.claim_twice(lock, (needed - claimed) / 2, runs));
      for (std::size_t copy = 0; copy < runs.size(); ++copy) {
        for (const Run& run : runs[copy]) {
          store_.space.commit(run, epoch_);
          copies[copy].push_back(run);
        }
      }
      claimed = needed;
    }
    for (const Runs& runs : copies) catalog_runs_.insert(catalog_runs_.end(), runs.begin(), runs.end());
    co_return {};
  }

  // Only a version that changed can have a root that is not sealed.
  void seal_roots() {
    const auto seal_in_memory = [this](const EntryKey& key) {
      Version* version = key.kind == EntryKind::kVersion ? store_.catalog.version(DiskId{key.id}) : nullptr;
      if (version != nullptr) store_.cache.seal(version->root.pointer);
    };
    std::ranges::for_each(store_.catalog.changes(), seal_in_memory);
    for (auto& [key, value] : changes_) {
      seal_in_memory(key);
      if (key.kind != EntryKind::kVersion || !value) continue;
      auto root = load<Pointer>(to_bytes(*value));
      store_.cache.seal(root);
      value->replace(0, sizeof root, to_text(bytes_of(root)));
    }
  }

  Task<Status> write_catalog(Lock& lock) {
    for (auto& [key, value] : changes_) {
      if (key.kind == EntryKind::kRegions) value = entry(key);
    }
    const Buffer blocks = store_.catalog_log.append(changes_, catalog_runs_, superblock_);
    const std::span<const Run> runs(catalog_runs_.data(), catalog_runs_.size());
    const Unlocked unlocked(lock);
    co_return co_await store_.blocks.write(runs, blocks.bytes());
  }

  Store& store_;
  Superblock superblock_;
  SpaceMap::Epoch epoch_;
  CatalogLog::Entries changes_;
  Runs catalog_runs_;
};

}  // namespace

bool has_changes(const Store& store) {
  return !store.catalog.changes().empty() || !store.space.epoch().entries.empty() || store.erasing_changed ||
         store.journal.record_bytes_since_cut() > 0;
}

Task<Status> run_checkpoint(Store& store, Collector& collector, Lock& lock) {
  CO_TRY(store.writable());
  co_await collector.settle(lock);
  store.checkpoint_wanted = false;
  Checkpoint checkpoint(store);
  Status status = co_await checkpoint.write(lock);
  if (status) status = co_await collector.erase(lock);
  if (!status) store.fail(status.error());
  ++store.checkpoints;
  store.progress.notify_all();
  co_return store.writable();
}

}  // namespace coppice::engine
