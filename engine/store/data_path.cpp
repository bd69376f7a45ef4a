#include "engine/store/data_path.h"

#include <fmt/core.h>

namespace coppice::engine {
namespace {

constexpr std::size_t kRecordBytes = 64;
constexpr std::size_t kRecordBytesPerBlock = 14;
constexpr std::uint64_t kUnmapsPerBreath = 16;

// The blocks that a range of bytes touches.
Range blocks_of(Range bytes, std::uint64_t block_size) {
  const std::uint64_t first = bytes.offset / block_size;
  return {first, divide_up(bytes.end(), block_size) - first};
}

bool overlap(const Range& one, const Range& other) { return one.offset < other.end() && other.offset < one.end(); }

// The leaves that one change may have given up. Whether or not it goes ahead, the next must try to read them again.
class GivenUp {
 public:
  explicit GivenUp(NodeCache& cache) : cache_(cache) {}
  GivenUp(const GivenUp&) = delete;
  GivenUp& operator=(const GivenUp&) = delete;
  ~GivenUp() {
    for (const Pointer& leaf : leaves_) cache_.end_giving_up(leaf);
  }

  void add(const Pointer& leaf) { leaves_.push_back(leaf); }

 private:
  NodeCache& cache_;
  std::vector<Pointer> leaves_;
};

}  // namespace

// One transaction on a volume's tree: a write, or with no data an unmap.
struct DataPath::Put {
  DiskId volume{};
  Range range;  // The bytes that the caller named.
  Range blocks;
  ConstBytes data;
  Record record;
  std::vector<std::pair<std::uint64_t, Pointer>> expected;  // It goes ahead only if these positions are unchanged,
  bool must_not_grow = false;                               // and for a move only if they are still private.
  Journal::Ticket ticket = 0;
};

Result<Version*> DataPath::resolve(DiskId disk, Range range, bool to_write) const {
  if (to_write) TRY(store_.writable());
  Result<Version*> found = to_write ? store_.catalog.head(disk) : store_.catalog.disk(disk);
  if (!found) return found;
  const Version& version = **found;
  if (range.offset > version.size || range.length > version.size - range.offset) {
    return Error(ErrorCode::kOutOfRange, fmt::format("{} ends at offset {}", Catalog::name_of(version), version.size));
  }
  const std::vector<Range>& masks = version.volume->masks;
  const auto mask = std::ranges::upper_bound(masks, range.offset, {}, &Range::end);
  if (range.length > 0 && mask != masks.end() && overlap(*mask, range)) {
    return Error(ErrorCode::kMasked, fmt::format("{} is masked at offset {}", Catalog::name_of(version), mask->offset));
  }
  return found;
}

Error DataPath::damaged(DiskId disk, std::uint64_t position, const Error& cause) {
  const Result<Version*> version = store_.catalog.disk(disk);
  return store_.blocks.note(
      Error(cause.code, fmt::format("{}, offset {}: {}", version ? Catalog::name_of(**version) : "a deleted disk",
                                    position * store_.geometry.block_size(), cause.message)));
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): the coroutine must own it.
Task<Status> DataPath::in_pieces(DiskId disk, Range range, bool to_write, std::function<Task<Status>(Range)> piece) {
  {
    const Lock lock(store_.mutex);
    CO_TRY(resolve(disk, range, to_write));
  }
  for (std::uint64_t offset = range.offset; offset < range.end();) {
    const std::uint64_t end = std::min(range.end(), round_down(offset, kMaxAtomicWrite) + kMaxAtomicWrite);
    const Range next{offset, end - offset};
    CO_TRY(co_await piece(next));
    offset = end;
  }
  co_return {};
}

Task<Status> DataPath::read(DiskId disk, std::uint64_t offset, Bytes into) {
  const std::uint32_t block_size = store_.geometry.block_size();
  const Range range{offset, into.size()};
  if (into.empty() || into.size() > kMaxAtomicWrite) {
    return in_pieces(disk, range, false, [=, this](Range piece) {
      return read(disk, piece.offset, into.subspan(piece.offset - offset, piece.length));
    });
  }
  if (((offset | into.size()) & (block_size - 1)) != 0) return read_unaligned(disk, offset, into);
  return read_blocks(disk, range, offset / block_size, into, nullptr);
}

Task<Status> DataPath::read_unaligned(DiskId disk, std::uint64_t offset, Bytes into) {
  const std::uint32_t block_size = store_.geometry.block_size();
  const Range range{offset, into.size()};
  const Buffer buffer(round_up(offset % block_size + into.size(), block_size));
  CO_TRY(co_await read_blocks(disk, range, offset / block_size, buffer.bytes(), nullptr));
  std::memcpy(into.data(), buffer.data() + offset % block_size, into.size());
  co_return {};
}

// Reads whole blocks on behalf of a request for `range`, and gives their pointers if asked.
Task<Status> DataPath::read_blocks(DiskId disk, Range range, std::uint64_t position, Bytes into, Pointers* pointers) {
  const std::uint32_t block_size = store_.geometry.block_size();
  Pointers found(into.size() / block_size);
  const std::span<Pointer> span(found.data(), found.size());
  Lock lock(store_.mutex);
  for (Pins pins;;) {
    const Result<Version*> version = resolve(disk, range, false);
    CO_TRY(version);
    const std::optional<Miss> miss = store_.forest.lookup((*version)->root, position, span);
    if (!miss) break;
    CO_TRY(co_await store_.fetch(lock, **version, position, *miss, pins));
  }

  const Store::Reader reader(store_);
  Status status;
  std::size_t good = 0;
  {
    const Unlocked unlocked(lock);
    status = co_await store_.blocks.read(span, into);
    while (status && good < found.size() &&
           store_.blocks.matches(found[good], into.subspan(good * block_size, block_size)))
      ++good;
    if (good < found.size()) status = co_await store_.blocks.salvage(span, into, good, status);
  }
  if (!status) {
    Error error = damaged(disk, position + good, status.error());
    const Unlocked unlocked(lock);
    // A block is bad only if the rest of its device is not: a device that is gone says nothing about the data.
    if (error.code == ErrorCode::kIo) {
      const Status answered = co_await store_.blocks.probe(member_of(found[good].block()));
      if (answered) error.code = ErrorCode::kCorrupt;
    }
    co_return error;
  }
  if (pointers != nullptr) *pointers = std::move(found);
  co_return {};
}

Task<Status> DataPath::write(DiskId volume, std::uint64_t offset, ConstBytes data, Durability durability) {
  if (data.empty() || data.size() > kMaxAtomicWrite) {
    return in_pieces(volume, {offset, data.size()}, true, [=, this](Range piece) {
      const bool last = piece.end() == offset + data.size();
      return write(volume, piece.offset, data.subspan(piece.offset - offset, piece.length),
                   last ? durability : Durability::kProcessCrash);
    });
  }
  const bool aligned = ((offset | data.size()) & (store_.geometry.block_size() - 1)) == 0;
  return aligned ? write_blocks(volume, offset, data, durability) : write_unaligned(volume, offset, data, durability);
}

Task<Status> DataPath::write_blocks(DiskId volume, std::uint64_t offset, ConstBytes data, Durability durability) {
  Put write{.volume = volume, .range = {offset, data.size()}, .data = data};
  write.blocks = blocks_of(write.range, store_.geometry.block_size());
  Lock lock(store_.mutex);
  CO_TRY(co_await put(lock, write));
  co_return co_await store_.journal.wait(lock, write.ticket, durability);
}

Task<Status> DataPath::write_unaligned(DiskId volume, std::uint64_t offset, ConstBytes data, Durability durability) {
  const Range range{offset, data.size()};
  const std::function<bool(Bytes)> fill = [data](Bytes bytes) {
    std::memcpy(bytes.data(), data.data(), data.size());
    return true;
  };
  CO_TRY(co_await rewrite(volume, range, fill, true, durability));
  co_return {};
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): the coroutine must own it.
Task<Result<bool>> DataPath::update(DiskId volume, Range range, std::function<bool(Bytes)> edit,
                                    Durability durability) {
  if (range.length == 0 || range.length > kMaxAtomicWrite) {
    co_return Error(ErrorCode::kInvalid, fmt::format("an update takes from 1 to {} bytes", kMaxAtomicWrite));
  }
  co_return co_await rewrite(volume, range, edit, false, durability);
}

Task<Result<bool>> DataPath::rewrite(DiskId volume, Range range, const std::function<bool(Bytes)>& edit,
                                     bool edges_only, Durability durability) {
  Lock lock(store_.mutex);
  CO_TRY(resolve(volume, range, true));
  Put write{.volume = volume, .range = range, .blocks = blocks_of(range, store_.geometry.block_size())};
  const auto in_the_way = [&](const Busy& other) {
    return other.volume == volume && overlap(other.blocks, write.blocks);
  };
  for (auto other = busy_.end(); (other = std::ranges::find_if(busy_, in_the_way)) != busy_.end();) {
    co_await other->released.wait(lock);
  }
  const auto mine = busy_.insert(busy_.end(), Busy{volume, write.blocks, {}});
  lock.unlock();
  const Result<bool> written = co_await rewrite_alone(write, edit, edges_only);
  lock.lock();
  mine->released.notify_all();
  busy_.erase(mine);
  if (written && *written) CO_TRY(co_await store_.journal.wait(lock, write.ticket, durability));
  co_return written;
}

Task<Result<bool>> DataPath::rewrite_alone(Put& put, const std::function<bool(Bytes)>& edit, bool edges_only) {
  const std::uint32_t block_size = store_.geometry.block_size();
  const Buffer buffer(put.blocks.length * block_size);
  put.data = buffer.bytes();
  std::vector<Range> needed;
  if (!edges_only || put.range.offset % block_size != 0) needed.push_back({0, edges_only ? 1 : put.blocks.length});
  if (edges_only && put.range.end() % block_size != 0 && (needed.empty() || put.blocks.length > 1)) {
    needed.push_back({put.blocks.length - 1, 1});
  }
  for (;;) {
    put.expected.clear();
    for (const Range& part : needed) {
      Pointers pointers;
      std::uint64_t position = put.blocks.offset + part.offset;
      const Bytes into = buffer.bytes().subspan(part.offset * block_size, part.length * block_size);
      CO_TRY(co_await read_blocks(put.volume, put.range, position, into, &pointers));
      for (const Pointer& pointer : pointers) put.expected.emplace_back(position++, pointer);
    }
    if (!edit(buffer.bytes().subspan(put.range.offset % block_size, put.range.length))) co_return false;
    Lock lock(store_.mutex);
    put.record = WriteRecord();
    const Result<bool> done = co_await this->put(lock, put);
    if (!done || *done) co_return done;
  }
}

Task<Result<bool>> DataPath::move(DiskId volume, std::uint64_t position, std::span<const Pointer> pointers, Run to) {
  const Buffer buffer(pointers.size() * store_.geometry.block_size());
  Put write{.volume = volume, .blocks = {position, pointers.size()}, .data = buffer.bytes(), .must_not_grow = true};
  std::get<WriteRecord>(write.record).runs.push_back(to);
  Pointers read;
  const Status status = co_await read_blocks(volume, write.range, position, buffer.bytes(), &read);
  Lock lock(store_.mutex);
  if (!status || !std::ranges::equal(read, pointers, {}, &Pointer::block, &Pointer::block)) {
    store_.space.abandon(to);
    store_.progress.notify_all();
    co_return status ? Result<bool>(false) : status.error();
  }
  for (const Pointer& pointer : pointers) write.expected.emplace_back(position++, pointer);
  const Result<bool> moved = co_await put(lock, write);
  if (moved && *moved) CO_TRY(co_await store_.journal.wait(lock, write.ticket, Durability::kProcessCrash));
  co_return moved;
}

// Writes the data to fresh blocks and commits them. False if what it expected has changed.
Task<Result<bool>> DataPath::put(Lock& lock, Put& put) {
  auto& record = std::get<WriteRecord>(put.record);
  record.volume = put.volume;
  record.position = put.blocks.offset;
  if (record.runs.empty()) {
    CO_TRY(resolve(put.volume, put.range, true));
    if (!store_.has_room_for_data(put.blocks.length))
      CO_TRY(co_await store_.make_room_for_data(lock, put.blocks.length));
    CO_TRY(co_await store_.space.claim(lock, put.blocks.length, record.runs));
  }
  Status written;
  {
    const Unlocked unlocked(lock);
    const std::uint32_t block_size = store_.geometry.block_size();
    for (std::size_t at = 0; at < put.data.size(); at += block_size) {
      record.checksums.emplace_back(store_.blocks.checksum().of_block(put.data.subspan(at, block_size), Salt::kData));
    }
    const std::span<const Run> runs(record.runs.data(), record.runs.size());
    written = co_await store_.blocks.write(runs, put.data);
  }
  Result<bool> committed = false;
  if (written) {
    committed = co_await commit(lock, put);
  } else {
    committed = damaged(put.volume, put.blocks.offset, written.error());
  }
  if (!committed || !*committed) {
    for (const Run& run : record.runs) store_.space.abandon(run);
  }
  store_.progress.notify_all();
  co_return committed;
}

// Waits until nothing stands in the way, then changes the tree and logs that in one hold of the lock.
Task<Result<bool>> DataPath::commit(Lock& lock, Put& put) {
  const bool unmap = put.data.empty();
  GivenUp given_up(store_.cache);
  for (Pins pins;;) {
    const Result<Version*> found = resolve(put.volume, put.range, true);
    CO_TRY(found);
    Version& head = **found;
    if (put.blocks.end() > store_.geometry.blocks_in(head.size)) co_return false;  // Rolled back to a smaller size.
    if (unmap && put.blocks.end() * store_.geometry.block_size() > put.range.end() && head.size > put.range.end()) {
      co_return false;  // Grown, so the last block is no longer all within the range.
    }
    const bool may_raise_doubts = head.parent != nullptr && !head.parent->whole();
    if ((may_raise_doubts && store_.doubts_congested()) ||
        store_.congested(kRecordBytes + put.blocks.length * (unmap ? 0 : kRecordBytesPerBlock))) {
      co_await store_.wait_for_checkpoint(lock);
      continue;
    }
    Forest::Survey survey;
    if (const auto miss = store_.forest.survey(head, put.blocks.offset, put.blocks.length, unmap, survey)) {
      const std::size_t pinned = pins.size();
      CO_TRY(co_await store_.fetch_to_change(lock, head, put.blocks.offset, *miss, pins));
      if (pins.size() == pinned) given_up.add(miss->pointer);
      continue;
    }
    for (const auto& [position, pointer] : put.expected) {
      Pointer now;
      const std::optional<Miss> miss = store_.forest.lookup(head.root, position, {&now, 1});
      if (miss || now.block() != pointer.block() || now.checksum() != pointer.checksum()) co_return false;
    }
    const auto growth = static_cast<std::int64_t>(survey.growth);
    if (growth > 0 && put.must_not_grow) co_return false;
    if (growth > 0 && !head.volume->thick && store_.available() < growth) {
      CO_TRY(co_await store_.secure(lock, growth));
      continue;
    }
    if (store_.space.spare() < survey.nodes) {
      CO_TRY(co_await store_.stock_nodes(lock, survey.nodes));
      continue;
    }
    if (unmap) {
      store_.forest.apply(head, std::get<UnmapRecord>(put.record));
    } else {
      store_.forest.apply(head, std::get<WriteRecord>(put.record));
    }
    put.ticket = store_.log(put.record);
    co_return true;
  }
}

Task<Status> DataPath::unmap(DiskId volume, Range range, Durability durability) {
  const std::uint32_t block_size = store_.geometry.block_size();
  Lock lock(store_.mutex);
  const Result<Version*> head = resolve(volume, range, true);
  CO_TRY(head);
  const bool to_the_end = range.end() == (*head)->size;  // The rest of the last block is zeros already.
  lock.unlock();

  const std::uint64_t first = std::min(round_up(range.offset, block_size), range.end());
  const std::uint64_t end = to_the_end ? range.end() : std::max(first, round_down(range.end(), block_size));
  const std::function<bool(Bytes)> clear = [](Bytes bytes) {
    if (all_zero(bytes)) return false;
    std::ranges::fill(bytes, std::byte{0});
    return true;
  };
  // Whole blocks go first: in a full pool, they may make the room that the edges need.
  if (first < end) CO_TRY(co_await unmap_blocks(volume, range, first / block_size, divide_up(end, block_size)));
  const std::array<Range, 2> edges = {Range{range.offset, first - range.offset}, Range{end, range.end() - end}};
  for (const Range& edge : edges) {
    if (edge.length > 0) CO_TRY(co_await rewrite(volume, edge, clear, false, Durability::kProcessCrash));
  }

  lock.lock();
  const Result<Version*> now = resolve(volume, range, true);
  CO_TRY(now);
  if (to_the_end && range.end() != (*now)->size) {
    lock.unlock();
    co_return co_await unmap(volume, range, durability);
  }
  // A hole that we found may be another's unmap, still on its way to the journal.
  co_return co_await store_.journal.wait_for_all(lock, durability);
}

Task<Status> DataPath::unmap_blocks(DiskId volume, Range range, std::uint64_t position, std::uint64_t end) {
  Lock lock(store_.mutex);
  bool mapped = false;
  const Forest::Visitor stop = [&](std::uint64_t /*position*/, const Pointer& /*to*/) {
    mapped = true;
    return false;
  };
  Pins pins;
  for (std::uint64_t steps = 1; position < end; ++steps) {
    const Result<Version*> head = resolve(volume, range, true);
    CO_TRY(head);
    mapped = false;
    const std::uint64_t before = position;
    const std::optional<Miss> miss = store_.forest.compare({}, (*head)->root, position, end, stop);
    if (position != before) pins.clear();
    if (miss) {
      const Status fetched = co_await store_.fetch(lock, **head, position, *miss, pins);
      mapped = !fetched;  // The commit deals with a damaged node.
    }
    if (mapped) {
      const std::uint64_t fanout = store_.geometry.fanout();
      const auto count = static_cast<std::uint32_t>(std::min(end, round_down(position, fanout) + fanout) - position);
      Put put{.volume = volume, .range = range, .blocks = {position, count}};
      put.record = UnmapRecord{volume, position, count};
      CO_TRY(co_await commit(lock, put));
      position += count;
      pins.clear();
    }
    if (steps % kUnmapsPerBreath == 0) co_await breathe(lock);
  }
  co_return {};
}

}  // namespace coppice::engine
