#include "engine/store/recovery.h"

#include <fmt/core.h>

#include "engine/store/journal_reader.h"
#include "engine/store/members.h"

namespace coppice::engine {
namespace {

Error nonsense(std::string_view what) { return {ErrorCode::kCorrupt, fmt::format("the {} makes no sense", what)}; }

Task<Status> load_catalog(Store& store) {
  const std::function<bool(BlockNo)> valid = [&](BlockNo block) { return store.space.contains(block); };
  const Result<CatalogLog::Entries> entries = co_await store.catalog_log.load(store.superblock, valid);
  CO_TRY(entries);
  for (const auto& [key, value] : *entries) {
    bool restored = false;
    if (key.kind == EntryKind::kRegions) {
      restored = store.space.restore_entry(SpaceMap::RegionId{key.id}, *value);
    } else if (key.kind == EntryKind::kErasing) {
      restored = decode(*value, store.erasing) &&
                 std::ranges::all_of(store.erasing, [&](const Run& run) { return store.space.contains(run); });
    } else {
      restored = store.catalog.restore_entry(key, *value);
    }
    if (!restored) co_return nonsense("catalogue");
  }
  if (store.catalog_log.damaged_copies() > 0) store.damage.emplace_back("one copy of a catalogue block is damaged");
  co_return {};
}

class Replay {
 public:
  explicit Replay(Store& store) : store_(store) {}

  Task<Status> run(Lock& lock) {
    Result<JournalContents> contents = co_await read_journal(store_.blocks, store_.superblock);
    CO_TRY(contents);
    std::vector<JournalFrame>& frames = contents->frames;
    const std::uint64_t next_sequence = store_.superblock.replay_from.sequence + frames.size();

    // All the blocks that records name are claimed before applying any record takes a block for a node.
    for (std::size_t at = 0; at < frames.size(); ++at) {
      const Result<bool> whole = co_await claim(lock, frames[at], frames[at].sequence >= contents->durable_end);
      CO_TRY(whole);
      if (*whole) continue;
      store_.blocks.log(Severity::kWarning, "the last writes before a power cut were never flushed, and are dropped");
      frames.resize(at + 1);
    }
    co_await store_.space.confirm_backing(lock);
    for (const JournalFrame& frame : frames) {
      for (std::string_view rest = frame.records; !rest.empty();) {
        const Record record = *take_record(rest);
        const Task<Status> applied = std::visit([&](const auto& one) { return apply(lock, one); }, record);
        CO_TRY(co_await applied);
      }
    }

    // A lap further on, nothing that is in the ring now can pass for new.
    store_.journal.start_at({store_.superblock.replay_from.position + store_.journal.size(), next_sequence});
    co_return {};
  }

 private:
  // Cuts the frame short, and returns false, at the first write whose data did not arrive.
  Task<Result<bool>> claim(Lock& lock, JournalFrame& frame, bool verify) {
    for (std::string_view rest = frame.records; !rest.empty();) {
      const std::size_t start = frame.records.size() - rest.size();
      const std::optional<Record> record = take_record(rest);
      if (!record) co_return nonsense("journal");
      const auto* write = std::get_if<WriteRecord>(&*record);
      if (write == nullptr) continue;
      if (!well_formed(*write)) co_return nonsense("journal");
      if (verify) {
        const Result<bool> there = co_await arrived(*write);
        CO_TRY(there);
        if (!*there) {
          frame.records.resize(start);
          co_return false;
        }
      }
      for (const Run& run : write->runs) CO_TRY(co_await store_.space.claim_exactly(lock, run));
    }
    co_return true;
  }

  bool well_formed(const WriteRecord& write) const {
    std::uint64_t count = 0;
    for (const Run& run : write.runs) {
      if (!store_.space.contains(run)) return false;
      count += run.count;
    }
    return count > 0 && count == write.checksums.size() && count <= store_.geometry.blocks_in(kMaxAtomicWrite) + 1 &&
           std::ranges::count(write.checksums, Pointer::kUnsealed, &U32::value) == 0;
  }

  Task<Result<bool>> arrived(const WriteRecord& write) const {
    const std::uint32_t block_size = store_.geometry.block_size();
    std::size_t next = 0;
    for (const Run& run : write.runs) {
      const Buffer data(std::size_t{run.count} * block_size);
      CO_TRY(co_await store_.blocks.read(run.first, data.bytes()));
      for (std::size_t at = 0; at < data.size(); at += block_size) {
        const std::uint32_t sum = store_.blocks.checksum().of_block(data.bytes().subspan(at, block_size), Salt::kData);
        if (sum != write.checksums[next++].value()) co_return false;
      }
    }
    co_return true;
  }

  // Returns when the change can be applied at once.
  Task<Result<Version*>> prepare(Lock& lock, DiskId volume, Range blocks, bool unmap) {
    const Result<Version*> head = store_.catalog.head(volume);
    if (!head) co_return nonsense("journal");
    const std::uint64_t end = store_.geometry.blocks_in((*head)->size);
    if (blocks.length == 0 || blocks.offset > end || blocks.length > end - blocks.offset) co_return nonsense("journal");
    for (Pins pins;;) {
      Forest::Survey survey;
      if (const auto miss = store_.forest.survey(**head, blocks.offset, blocks.length, unmap, survey)) {
        CO_TRY(co_await store_.fetch(lock, **head, blocks.offset, *miss, pins));
      } else if (store_.space.spare() >= survey.nodes) {
        co_return head;
      } else if (store_.space.free() < survey.nodes - store_.space.spare()) {
        CO_TRY(co_await store_.space.back(lock, survey.nodes));
      } else {
        CO_TRY(co_await store_.space.add_spare(lock, survey.nodes - store_.space.spare()));
      }
    }
  }

  template <class Change>
  Task<Status> change_tree(Lock& lock, const Change& record, std::uint64_t count) {
    const Range blocks{record.position, count};
    const Result<Version*> head = co_await prepare(lock, record.volume, blocks, std::is_same_v<Change, UnmapRecord>);
    CO_TRY(head);
    store_.forest.apply(**head, record);
    co_return {};
  }

  Task<Status> apply(Lock& lock, const WriteRecord& record) {
    return change_tree(lock, record, record.checksums.size());
  }

  Task<Status> apply(Lock& lock, const UnmapRecord& record) {
    const bool one_leaf = store_.geometry.slot(1, record.position) + record.count <= store_.geometry.fanout();
    return change_tree(lock, record, one_leaf ? record.count : 0);
  }

  template <class Management>
  Task<Status> apply(Lock& /*lock*/, const Management& record) {
    if (!store_.catalog.check(record)) co_return nonsense("journal");
    store_.catalog.apply(record);
    co_return {};
  }

  Store& store_;
};

}  // namespace

Task<Result<std::unique_ptr<Store>>> recover(Devices devices, OpenOptions options) {
  const Result<Assembly> assembly = co_await assemble(std::move(devices), options);
  CO_TRY(assembly);
  auto store = std::make_unique<Store>(assembly->superblock, std::move(options));
  for (const std::shared_ptr<Device>& device : assembly->devices) store->blocks.add(device);
  store->damage = assembly->damage;
  CO_TRY(co_await load_catalog(*store));
  {
    // Nothing else knows the store yet, so here the lock may be held across reads.
    Lock lock(store->mutex);
    Replay replay(*store);
    CO_TRY(co_await replay.run(lock));
  }
  for (const std::string& damage : store->damage) store->blocks.log(Severity::kWarning, damage);
  if (!store->options.read_only) store->damage.clear();  // It is mended by now, or by the first checkpoint.
  co_return std::move(store);
}

}  // namespace coppice::engine
