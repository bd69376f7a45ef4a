// Reads everything that a pool stores while it is in use.
//
// The versions of a family are walked together, position by position. A block lives at one position, so that reads each
// once and needs no memory of what has been read. The pointers that the walk carries may be hours old, and nothing
// keeps their blocks from being reused. So a block that fails is only a suspect: the walk then looks up what each
// version has at that place now, and reads that while it cannot be reused.
#include <fmt/core.h>

#include "engine/store/damage_list.h"
#include "engine/store/walks.h"

namespace coppice::engine {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t kVersionsPerBreath = 256;
constexpr auto kLongestNap = 200ms;  // Between two chances to be cancelled.

// Counts what is read, and holds the reader to its bandwidth.
class Pace {
 public:
  Pace(std::uint64_t bandwidth, std::uint64_t total, const Progress& progress)
      : bandwidth_(bandwidth), total_(total), progress_(progress) {}

  void count(std::uint64_t bytes) {
    done_ += bytes;
    if (bandwidth_ > 0) due_ += std::chrono::nanoseconds(bytes * std::nano::den / bandwidth_);
  }

  // Fails with kCancelled.
  Task<Status> rest(Lock& lock) {
    const Unlocked unlocked(lock);
    const Executor& executor = Executor::current();
    for (;;) {
      if (progress_ && !progress_(done_, std::max(done_, total_))) co_return Error(ErrorCode::kCancelled, "cancelled");
      if (due_ <= executor.now()) break;
      co_await sleep_for(std::min<Duration>(due_ - executor.now(), kLongestNap));
    }
    due_ = std::max(due_, executor.now() - kLongestNap);  // A stall does not earn a burst.
    co_await yield();
    co_return {};
  }

 private:
  std::uint64_t bandwidth_;
  std::uint64_t total_;
  const Progress& progress_;
  std::uint64_t done_ = 0;
  Instant due_ = Executor::current().now();
};

// Pointers of the nodes at one place in a family, each once.
struct Child {
  std::size_t slot;
  Pointer pointer;

  auto key() const { return std::tuple(slot, pointer.block(), pointer.checksum()); }
  bool operator<(const Child& other) const { return key() < other.key(); }
};
using Children = std::set<Child>;

class TreeScrub {
 public:
  TreeScrub(Store& store, Pace& pace, CheckReport& report)
      : store_(store), geometry_(store.geometry), pace_(pace), report_(report), damage_(store.geometry) {}

  Task<Status> run(Lock& lock) {
    enrol();
    std::vector<DiskId> families;
    families.reserve(families_.size());
    for (const auto& [family, versions] : families_) families.push_back(family);
    for (const DiskId family : families) {
      family_ = &families_[family];
      CO_TRY(co_await visit(lock, geometry_.max_height(), 0, {}));
    }
    report_.damaged = damage_.finish(store_.catalog);
    co_return {};
  }

 private:
  using Verdicts = std::map<std::pair<BlockNo, std::uint32_t>, bool>;  // Whether a block has that checksum.

  // Sorts the versions made since the last call into their families.
  void enrol() {
    const auto& versions = store_.catalog.versions();
    for (auto at = versions.upper_bound(enrolled_); at != versions.end(); ++at) {
      if (at->second->volume != nullptr) families_[at->second->volume->family].push_back(at->first);
      enrolled_ = at->first;
    }
  }

  const Version* live(DiskId id) const {
    const Version* version = store_.catalog.version(id);
    return version != nullptr && version->volume != nullptr ? version : nullptr;
  }

  static void gather(ConstBytes node, Children& children) {
    for (std::size_t slot = 0; slot < node.size() / sizeof(Pointer); ++slot) {
      const auto pointer = load<Pointer>(node.subspan(slot * sizeof(Pointer)));
      if (pointer) children.insert({slot, pointer});
    }
  }

  // Scrubs the nodes at one place, and all below them. Roots are at position 0 of any level, and are looked up there.
  Task<Status> visit(Lock& lock, int level, std::uint64_t base, std::vector<Pointer> pointers) {
    Children children;
    Verdicts verdicts;
    const std::vector<bool> sound = co_await read_hopefully(lock, level, pointers, verdicts, children);
    if (base == 0 || std::ranges::count(sound, false) > 0) {
      const std::set<std::size_t> slots = {geometry_.slot(level + 1, base)};
      CO_TRY(co_await confirm(lock, level, round_down(base, geometry_.span(level + 1)), slots, verdicts, children));
    }
    CO_TRY(co_await pace_.rest(lock));
    if (level == 1) co_return co_await visit_data(lock, base, children);

    auto next = children.begin();
    for (std::size_t slot = base == 0 || next == children.end() ? 0 : next->slot; base == 0 || !children.empty();) {
      std::vector<Pointer> below;
      for (; next != children.end() && next->slot == slot; ++next) below.push_back(next->pointer);
      CO_TRY(co_await visit(lock, level - 1, base + slot * geometry_.span(level - 1), std::move(below)));
      if (next == children.end()) break;
      slot = next->slot;
    }
    co_return {};
  }

  Task<Status> visit_data(Lock& lock, std::uint64_t base, const Children& children) {
    std::vector<Child> by_block(children.begin(), children.end());
    std::ranges::sort(by_block, {}, [](const Child& child) { return child.pointer.block(); });
    Verdicts verdicts;
    Children none;
    std::set<std::size_t> suspects;
    const std::size_t most = geometry_.blocks_in(kMiB);
    for (std::size_t first = 0; first < by_block.size(); first += most) {
      std::vector<Pointer> batch;
      for (std::size_t at = first; at < std::min(first + most, by_block.size()); ++at)
        batch.push_back(by_block[at].pointer);
      const std::vector<bool> sound = co_await read_hopefully(lock, 0, batch, verdicts, none);
      for (std::size_t at = 0; at < batch.size(); ++at) {
        if (!sound[at]) suspects.insert(by_block[first + at].slot);
      }
      CO_TRY(co_await pace_.rest(lock));
    }
    if (!suspects.empty()) CO_TRY(co_await confirm(lock, 0, base, suspects, verdicts, none));
    co_return {};
  }

  void passed(int level, ConstBytes block, Children& children) {
    ++(level == 0 ? report_.data_blocks : report_.metadata_blocks);
    if (level > 0) gather(block, children);
  }

  // Says which of the blocks are as the pointers say, and raises no alarm about the others.
  Task<std::vector<bool>> read_hopefully(Lock& lock, int level, std::vector<Pointer> pointers, Verdicts& verdicts,
                                         Children& children) {
    for (Pointer& pointer : pointers) {
      if (pointer.lost() || !store_.space.admits(pointer)) pointer = {};
    }
    const Unlocked unlocked(lock);
    const std::uint32_t size = geometry_.block_size();
    const std::size_t most = geometry_.blocks_in(kMiB);
    std::vector<bool> sound(pointers.size());
    for (std::size_t first = 0; first < pointers.size(); first += most) {
      const auto batch = std::span<const Pointer>(pointers).subspan(first, std::min(most, pointers.size() - first));
      const Buffer buffer(batch.size() * size);
      const Status read = co_await store_.blocks.read(batch, buffer.bytes(), Source::kMedium);
      for (std::size_t at = 0; at < batch.size(); ++at) {
        const ConstBytes block = buffer.bytes().subspan(at * size, size);
        if (!batch[at]) continue;
        pace_.count(size);
        if (!read || !store_.blocks.fits(block, batch[at].checksum(), salt_of(level))) continue;
        sound[first + at] = verdicts[{batch[at].block(), batch[at].checksum()}] = true;
        passed(level, block, children);
      }
    }
    co_return sound;
  }

  // Examines what each version has now in these slots of the node at `base`, which point to blocks of `level`.
  Task<Status> confirm(Lock& lock, int level, std::uint64_t base, const std::set<std::size_t>& slots,
                       Verdicts& verdicts, Children& children) {
    std::erase_if(*family_, [this](DiskId id) { return live(id) == nullptr; });
    for (std::size_t at = 0; enrol(), at < family_->size(); ++at) {
      const std::uint64_t known = verdicts.size();
      for (const std::size_t slot : slots) {
        co_await examine(lock, (*family_)[at], level, base + slot * geometry_.span(level), verdicts, children);
      }
      if (verdicts.size() > known || at % kVersionsPerBreath == kVersionsPerBreath - 1)
        CO_TRY(co_await pace_.rest(lock));
    }
    co_return {};
  }

  Task<> examine(Lock& lock, DiskId id, int level, std::uint64_t position, Verdicts& verdicts, Children& children) {
    Pointer pointer;
    for (Pins pins;;) {
      const Version* version = live(id);
      if (version == nullptr || damage_.covers(*version, position)) co_return;
      std::span<const Pointer> slots;
      const std::optional<Miss> miss = store_.forest.slots(version->root, level + 1, position, slots);
      if (const std::size_t slot = geometry_.slot(level + 1, position); slot < slots.size()) pointer = slots[slot];
      if (!miss) break;
      const Status fetched = co_await store_.fetch(lock, *version, position, *miss, pins);
      const std::uint64_t span = geometry_.span(miss->level);
      if (!fetched) co_return note_hit(id, round_down(position, span), span);
    }
    if (!pointer) co_return;
    if (pointer.lost()) co_return note_hit(id, position, geometry_.span(level));

    const Node* cached = level > 0 ? store_.cache.find(pointer, level) : nullptr;
    if (cached != nullptr && cached->state != Node::State::kClean) {  // It is not stored yet.
      co_return gather(std::as_bytes(std::span(cached->slots)), children);
    }
    const std::pair key(pointer.block(), pointer.checksum());
    if (!verdicts.contains(key)) {
      const bool sound = co_await read_surely(lock, level, pointer, cached, children);
      verdicts[key] = sound;
    }
    if (!verdicts[key]) note_hit(id, position, geometry_.span(level));
  }

  void note_hit(DiskId id, std::uint64_t position, std::uint64_t count) {
    if (const Version* version = live(id)) damage_.add(*version, position, count);
  }

  // Reads a block that a version holds now. If the medium fails but a cache still has it, it is written back.
  Task<bool> read_surely(Lock& lock, int level, Pointer pointer, const Node* cached, Children& children) {
    const Store::Reader reader(store_);
    Blocks& blocks = store_.blocks;
    const Buffer block(blocks.size());
    const Buffer copy =
        cached != nullptr ? Buffer::copy_of(std::as_bytes(std::span(cached->slots))) : Buffer(block.size());
    const bool in_memory = cached != nullptr;
    const bool writable = static_cast<bool>(store_.writable());
    const Unlocked unlocked(lock);
    pace_.count(block.size());
    Status status = co_await blocks.verify(pointer.block(), pointer.checksum(), salt_of(level), block.bytes());
    if (!status && writable) {
      Status found;
      if (!in_memory) found = co_await blocks.read(pointer.block(), copy.bytes());
      if (found && blocks.fits(copy.bytes(), pointer.checksum(), salt_of(level))) {
        status = co_await blocks.write(pointer.block(), copy.bytes());
        if (status) status = co_await blocks.verify(pointer.block(), pointer.checksum(), salt_of(level), block.bytes());
        if (status) report_.add_mended(blocks.describe(pointer.block(), "rewrote from memory the block"));
      }
    }
    if (status) passed(level, block.bytes(), children);
    co_return static_cast<bool>(status);
  }

  Store& store_;
  const Geometry& geometry_;
  Pace& pace_;
  CheckReport& report_;
  DamageList damage_;
  std::map<DiskId, std::vector<DiskId>> families_;  // Their versions.
  std::vector<DiskId>* family_ = nullptr;
  DiskId enrolled_ = DiskId::kNone;
};

// The superblocks, the catalogue and the bitmaps. Only checkpoints change them, and those wait for each short read.
class RecordScrub {
 public:
  RecordScrub(Store& store, Pace& pace, CheckReport& report) : store_(store), pace_(pace), report_(report) {}

  Task<Status> run(Lock& lock) {
    for (std::size_t member = 0; member < store_.blocks.count(); ++member) co_await label(lock, member);
    for (const CatalogLink& link : store_.catalog_log.links()) {
      co_await catalog_block(lock, link);
      CO_TRY(co_await pace_.rest(lock));
    }
    for (BlockNo block = BlockNo::kNone;;) {
      block = co_await bitmap_after(lock, block);
      if (block == BlockNo::kNone) co_return {};
      CO_TRY(co_await pace_.rest(lock));
    }
  }

  // What a checkpoint will mend.
  const std::vector<std::string>& pending() const { return pending_; }

 private:
  // A checkpoint that failed leaves memory ahead of what is stored.
  bool comparable() const { return store_.options.read_only || store_.writable(); }

  Task<bool> sound(Lock& lock, BlockNo block, std::uint32_t checksum, Salt salt) {
    const Unlocked unlocked(lock);
    const Buffer buffer(store_.blocks.size());
    const Status status = co_await store_.blocks.verify(block, checksum, salt, buffer.bytes());
    pace_.count(buffer.size());
    ++report_.metadata_blocks;
    co_return static_cast<bool>(status);
  }

  Task<> label(Lock& lock, std::size_t member) {
    const AsyncMutex::Guard guard = co_await take_maintenance(store_, lock);
    if (!comparable()) co_return;
    Superblock wanted = store_.superblock;
    const bool writable = static_cast<bool>(store_.writable());
    const Unlocked unlocked(lock);
    Device& device = store_.blocks.device(member);
    const Result<std::optional<Label>> read = co_await read_label(device);
    const bool found = read && *read && (*read)->newest.pool == wanted.pool && (*read)->newest.member == member;
    // Opening for writing made the copies alike; otherwise one may be older by a crash.
    if (found && (writable ? (*read)->other_current : (*read)->other_intact) &&
        (member != 0 || (*read)->newest.generation == wanted.generation)) {
      co_return;
    }
    const std::string what = fmt::format("a superblock of {} is damaged", device.name());
    store_.blocks.note(Error(ErrorCode::kCorrupt, what));
    // A sound copy is left alone, and two are never in flight at once, for a power cut may tear the write.
    const bool one = found && (member != 0 || (*read)->newest.generation == wanted.generation);
    if (one) wanted = (*read)->newest;
    wanted.member = member;
    Status written;
    for (std::size_t copy = 0; copy < kSuperblockOffsets.size() && writable && written; ++copy) {
      if (one && copy == (*read)->newest_copy) continue;
      written = co_await write_superblock(device, wanted, copy);
      Lock again(store_.mutex);
      if (written) written = co_await store_.journal.flush_all(again);
    }
    written ? pending_.push_back(what) : report_.add_problem(what + ": " + written.error().message);
  }

  Task<> catalog_block(Lock& lock, CatalogLink link) {
    for (const U48& copy : link.copies) {
      const BlockNo block{copy.value()};
      const AsyncMutex::Guard guard = co_await take_maintenance(store_, lock);
      if (!comparable() || !store_.catalog_log.has(link)) co_return;
      const bool intact = co_await sound(lock, block, link.checksum.value(), Salt::kCatalog);
      if (intact) continue;
      store_.catalog_log.note_damage();
      pending_.push_back(store_.blocks.describe(block, "a copy of the catalogue is damaged"));
    }
  }

  Task<BlockNo> bitmap_after(Lock& lock, BlockNo last) {
    const AsyncMutex::Guard guard = co_await take_maintenance(store_, lock);
    const Pointer bitmap = comparable() ? store_.space.next_bitmap(last) : Pointer();
    if (!bitmap) co_return BlockNo::kNone;
    const bool intact = co_await sound(lock, bitmap.block(), bitmap.checksum(), Salt::kMap);
    if (!intact) {
      std::string what = store_.blocks.describe(bitmap.block(), "the allocation map is damaged");
      store_.space.rewrite_bitmap(bitmap.block()) ? pending_.push_back(what) : report_.add_problem(what);
    }
    co_return bitmap.block();
  }

  Store& store_;
  Pace& pace_;
  CheckReport& report_;
  std::vector<std::string> pending_;
};

}  // namespace

// NOLINTNEXTLINE(performance-unnecessary-value-param): the coroutine must own it.
Task<Result<CheckReport>> scrub_pool(Store& store, Maintenance& maintenance, std::uint64_t bandwidth,
                                     Progress progress) {
  CheckReport report;
  Lock lock(store.mutex);
  Pace pace(bandwidth, store.space.live() * store.geometry.block_size(), progress);
  RecordScrub records(store, pace, report);
  CO_TRY(co_await records.run(lock));
  if (!records.pending().empty()) {
    const Unlocked unlocked(lock);
    const Status stored = co_await maintenance.checkpoint();
    for (const std::string& what : records.pending())
      stored ? report.add_mended(what + "; it was written anew") : report.add_problem(what);
  }
  TreeScrub trees(store, pace, report);
  CO_TRY(co_await trees.run(lock));
  if (report.mended_count > 0 && store.writable()) CO_TRY(co_await store.journal.flush_all(lock));
  if (store.journal.failure()) report.add_problem(store.journal.failure()->message);
  co_return report;
}

}  // namespace coppice::engine
