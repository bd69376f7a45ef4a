#include "engine/store/recovery.h"

#include <fmt/core.h>

#include "engine/store/damage_list.h"
#include "engine/store/journal_reader.h"
#include "engine/store/members.h"
#include "engine/store/repair.h"

namespace coppice::engine {
namespace {

Error nonsense(std::string_view what) { return {ErrorCode::kCorrupt, fmt::format("the {} makes no sense", what)}; }

// Notes damage that costs no data. Opening for writing mends it, by the end of the first checkpoint.
void note_harmless(Store& store, const std::string& what) {
  store.blocks.log(Severity::kWarning, what);
  store.options.read_only ? store.findings.add_problem(what)
                          : store.findings.add_mended(what + "; it was written anew");
}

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
  if (store.catalog_log.damaged_copies() > 0) note_harmless(store, "one copy of a catalogue block is damaged");
  co_return {};
}

class Replay {
 public:
  explicit Replay(Store& store) : store_(store) {}

  Task<Status> run(Lock& lock, JournalContents& contents) {
    if (!contents.whole && !store_.options.read_only && !store_.options.repair)
      co_return with_advice(contents.whole.error());
    if (!contents.unreadable.empty() && contents.whole)
      note_harmless(store_, "an unused part of the journal cannot be read");
    std::vector<JournalFrame>& frames = contents.frames;
    const std::uint64_t next_sequence = store_.superblock.replay_from.sequence + frames.size();

    if (store_.options.read_only && !frames.empty()) co_await lend_leaked_blocks(store_, lock);

    // All the blocks that records name are claimed before applying any record takes a block for a node.
    for (std::size_t at = 0; at < frames.size(); ++at) {
      const Result<bool> whole = co_await claim(lock, frames[at], frames[at].sequence >= contents.durable_end);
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
    if (!contents.whole) report_loss(contents);
    co_return {};
  }

 private:
  // Says what is known of the changes that come after the damage.
  void report_loss(const JournalContents& contents) {
    std::set<std::tuple<DiskId, std::uint64_t, std::uint64_t>> ranges;
    std::uint64_t changes = 0;
    for (const JournalFrame& frame : contents.stranded) {
      std::string_view rest = frame.records;
      for (std::optional<Record> record; !rest.empty() && (record = take_record(rest));) {
        if (const auto* write = std::get_if<WriteRecord>(&*record)) {
          ranges.emplace(write->volume, write->position, write->checksums.size());
        } else if (const auto* unmap = std::get_if<UnmapRecord>(&*record)) {
          ranges.emplace(unmap->volume, unmap->position, unmap->count);
        } else {
          ++changes;
        }
      }
    }
    DamageList reverted(store_.geometry);
    for (const auto& [volume, position, count] : ranges) {
      if (const Result<Version*> head = store_.catalog.head(volume)) reverted.add(**head, position, count);
    }
    store_.findings.reverted = reverted.finish(store_.catalog);
    const Error loss(
        ErrorCode::kCorrupt,
        fmt::format(
            "{}; the pool is as it was just before that frame. What the frame changed is unknown, and may be in "
            "any volume. Lost after it: {} ranges written or unmapped, and {} other changes",
            contents.whole.error().message, ranges.size(), changes));
    store_.findings.add_problem(loss.message);
    store_.blocks.log(Severity::kError, loss.message);
    if (store_.options.read_only) store_.journal.fail(loss);
  }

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

  // A block that cannot be read is given the benefit of the doubt: it reads as an error, and costs no later write.
  Task<Result<bool>> arrived(const WriteRecord& write) const {
    Blocks& blocks = store_.blocks;
    std::size_t next = 0;
    for (const Run& run : write.runs) {
      const Buffer data(std::size_t{run.count} * blocks.size());
      const Status read = co_await blocks.read(run.first, data.bytes());
      std::vector<Pointer> sound;
      for (std::uint32_t at = 0; at < run.count; ++at) {
        const Pointer pointer(run.first + at, 0, write.checksums[next++].value());
        const Bytes block = data.bytes().subspan(std::size_t{at} * blocks.size(), blocks.size());
        Status status;
        if (!read || !blocks.matches(pointer, block))
          status = co_await blocks.read_again(pointer.block(), pointer.checksum(), Salt::kData, block);
        if (!status && status.error().code == ErrorCode::kCorrupt) co_return false;
        if (status) sound.push_back(pointer);
      }
      // After a failed flush the kernel still shows these bytes, but will never write them unless they are written
      // again.
      if (store_.options.read_only) continue;
      if (sound.size() == run.count) {
        CO_TRY(co_await blocks.write(run.first, data.bytes()));
        continue;
      }
      for (const Pointer& pointer : sound) {
        const std::size_t at = (raw(pointer.block()) - raw(run.first)) * blocks.size();
        CO_TRY(co_await blocks.write(pointer.block(), data.bytes().subspan(at, blocks.size())));
      }
    }
    co_return true;
  }

  // Applies a change within one leaf.
  template <class Change>
  Task<Status> change_leaf(Lock& lock, const Change& record, std::uint64_t count) {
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
        const Status fetched = co_await store_.fetch_to_change(lock, head, record.position, *miss, pins);
        if (!fetched && !store_.options.read_only) co_return with_advice(fetched.error());
        if (!fetched) store_.cache.give_up(*miss);
      } else if (store_.space.spare() >= survey.nodes) {
        store_.forest.apply(head, record);
        co_return {};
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

  // A leaf at a time, which takes the fewest spare blocks.
  Task<Status> apply(Lock& lock, const WriteRecord& record) {
    WriteRecord part{record.volume, record.position};
    std::size_t next = 0;
    for (const Run& run : record.runs) {
      for (std::uint32_t at = 0; at < run.count; ++at) {
        const Run block{run.first + at, 1};
        append_run(part.runs, block);
        part.checksums.push_back(record.checksums[next++]);
        if (next < record.checksums.size() && part.checksums.size() < left_in_leaf(part.position)) continue;
        CO_TRY(co_await change_leaf(lock, part, part.checksums.size()));
        part = {record.volume, record.position + next};
      }
    }
    co_return {};
  }

  Task<Status> apply(Lock& lock, const UnmapRecord& record) { return change_leaf(lock, record, record.count); }

  template <class Management>
  Task<Status> apply(Lock& /*lock*/, const Management& record) {
    if (!store_.catalog.check(record)) co_return nonsense("journal");
    store_.catalog.apply(record);
    co_return {};
  }

  Store& store_;
};

}  // namespace

Error with_advice(const Error& error) {
  return {
      error.code,
      error.message + "; to go on without what is lost, open the pool read-only, or run `coppice pool check --repair`"};
}

Error blame_map(const Store& store, const Error& error) {
  if (store.space.damaged_maps() == 0) return error;
  return {ErrorCode::kCorrupt,
          error.message + "; the allocation map is damaged, and `coppice pool check --repair` rebuilds it"};
}

Task<Result<Recovered>> recover(Devices devices, OpenOptions options) {
  const Result<Assembly> assembly = co_await assemble(std::move(devices), options);
  CO_TRY(assembly);
  auto store = std::make_unique<Store>(assembly->superblock, std::move(options));
  for (const std::shared_ptr<Device>& device : assembly->devices) store->blocks.add(device);
  for (const std::string& damage : assembly->damage) note_harmless(*store, damage);
  CO_TRY(co_await load_catalog(*store));
  JournalContents contents = co_await read_journal(store->blocks, store->superblock);
  {
    // Nothing else knows the store yet, so here the lock may be held across reads.
    Lock lock(store->mutex);
    if (store->options.repair) CO_TRY(co_await rebuild(*store, lock));
    Replay replay(*store);
    const Status replayed = co_await replay.run(lock, contents);
    if (!replayed) co_return blame_map(*store, replayed.error());
  }
  Recovered recovered{std::move(store), std::move(contents.unreadable)};
  co_return std::move(recovered);
}

}  // namespace coppice::engine
