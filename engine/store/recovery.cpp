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
  for (const auto& [id, version] : store.catalog.versions()) {
    if (version->root.pointer && !valid(version->root.pointer.block())) co_return nonsense("catalogue");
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
      // After a failed flush the kernel still shows these bytes, but will never write them unless they are written
      // again.
      if (!store_.options.read_only) CO_TRY(co_await store_.blocks.write(run.first, data.bytes()));
    }
    co_return true;
  }

  // Applies a change within one leaf. False if a damaged node is in the way: its range reads as an error either way.
  template <class Change>
  Task<Result<bool>> change_leaf(Lock& lock, const Change& record, std::uint64_t count) {
    const Result<Version*> found = store_.catalog.head(record.volume);
    if (!found) co_return nonsense("journal");
    Version& head = **found;
    const std::uint64_t end = store_.geometry.blocks_in(head.size);
    if (count == 0 || count > left_in_leaf(record.position) || record.position > end || count > end - record.position) {
      co_return nonsense("journal");
    }
    for (Pins pins;;) {
      Forest::Survey survey;
      if (const auto miss =
              store_.forest.survey(head, record.position, count, std::is_same_v<Change, UnmapRecord>, survey)) {
        const Status fetched = co_await store_.fetch(lock, head, record.position, *miss, pins);
        if (!fetched && fetched.error().code == ErrorCode::kCorrupt) co_return false;
        CO_TRY(fetched);
      } else if (store_.space.spare() >= survey.nodes) {
        store_.forest.apply(head, record);
        co_return true;
      } else if (store_.space.free() < survey.nodes - store_.space.spare()) {
        CO_TRY(co_await store_.space.back(lock, survey.nodes));
      } else {
        CO_TRY(co_await store_.space.add_spare(lock, survey.nodes - store_.space.spare()));
      }
    }
  }

  std::uint64_t left_in_leaf(std::uint64_t position) const {
    return store_.geometry.fanout() - store_.geometry.slot(1, position);
  }

  // A leaf at a time, so that a damaged one takes no more of the write with it than it must.
  Task<Status> apply(Lock& lock, const WriteRecord& record) {
    WriteRecord part{record.volume, record.position};
    std::size_t next = 0;
    for (const Run& run : record.runs) {
      for (std::uint32_t at = 0; at < run.count; ++at) {
        const Run block{run.first + at, 1};
        append_run(part.runs, block);
        part.checksums.push_back(record.checksums[next++]);
        if (next < record.checksums.size() && part.checksums.size() < left_in_leaf(part.position)) continue;
        const Result<bool> applied = co_await change_leaf(lock, part, part.checksums.size());
        CO_TRY(applied);
        for (const Run& lost : *applied ? Runs() : part.runs) {
          store_.space.commit(lost);  // Released, not abandoned: another replay may yet verify it.
          store_.space.release(lost);
        }
        part = {record.volume, record.position + next};
      }
    }
    co_return {};
  }

  Task<Status> apply(Lock& lock, const UnmapRecord& record) {
    CO_TRY(co_await change_leaf(lock, record, record.count));
    co_return {};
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
