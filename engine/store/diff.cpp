#include <fmt/core.h>

#include "engine/store/walks.h"

namespace coppice::engine {
namespace {

// Joins changed blocks into extents, less what is masked or out of range.
class ExtentList {
 public:
  ExtentList(Range range, std::vector<Range> masks, std::size_t limit)
      : range_(range), masks_(std::move(masks)), limit_(limit) {}

  // False once the list is full and its last extent can grow no more.
  bool add(Range block, bool zero) {
    std::uint64_t offset = std::max(block.offset, range_.offset);
    const std::uint64_t end = std::min(block.end(), range_.end());
    for (auto mask = std::ranges::upper_bound(masks_, offset, {}, &Range::end); offset < end && !full_; ++mask) {
      const std::uint64_t stop = mask == masks_.end() ? end : std::min(end, mask->offset);
      if (offset < stop) append({offset, stop - offset, zero});
      if (mask == masks_.end()) break;
      offset = mask->end();
    }
    return !full_;
  }

  bool full() const { return full_; }
  std::vector<Extent> take() { return std::move(extents_); }

 private:
  void append(Extent extent) {
    Extent* last = extents_.empty() ? nullptr : &extents_.back();
    if (last != nullptr && last->offset + last->length == extent.offset && last->zero == extent.zero) {
      last->length += extent.length;
    } else if (extents_.size() < limit_) {
      extents_.push_back(extent);
    } else {
      full_ = true;
    }
  }

  Range range_;
  std::vector<Range> masks_;
  std::size_t limit_;
  std::vector<Extent> extents_;
  bool full_ = false;
};

}  // namespace

Task<Result<std::vector<Extent>>> diff_disks(Store& store, DiskId from, DiskId to, Range range, std::size_t limit) {
  Lock lock(store.mutex);
  const Result<Version*> target = store.catalog.disk(to);
  CO_TRY(target);
  if (from != DiskId::kNone) {
    const Result<Version*> base = store.catalog.disk(from);
    CO_TRY(base);
    if ((*base)->volume->family != (*target)->volume->family) {
      co_return Error(ErrorCode::kInvalid, fmt::format("{} and {} have no ancestor in common", Catalog::name_of(**base),
                                                       Catalog::name_of(**target)));
    }
  }
  range.offset = std::min(range.offset, (*target)->size);
  range.length = std::min(range.length, (*target)->size - range.offset);

  const std::uint64_t block_size = store.geometry.block_size();
  ExtentList list(range, (*target)->volume->masks, limit);
  const Forest::Visitor add = [&](std::uint64_t position, const Pointer& now) {
    return list.add({position * block_size, block_size}, !now);
  };
  Pins pins;
  const std::uint64_t end = store.geometry.blocks_in(range.end());
  for (std::uint64_t cursor = range.offset / block_size; cursor < end;) {
    const Result<Version*> newer = store.catalog.disk(to);
    const Result<Version*> older = store.catalog.disk(from == DiskId::kNone ? to : from);
    CO_TRY(newer);
    CO_TRY(older);
    const std::uint64_t before = cursor;
    const auto miss =
        store.forest.compare(from == DiskId::kNone ? Root() : (*older)->root, (*newer)->root, cursor, end, add);
    if (list.full()) break;
    if (cursor != before) pins.clear();
    if (miss) {
      CO_TRY(co_await store.fetch(lock, **newer, cursor, *miss, pins));
    } else if (cursor < end) {
      co_await breathe(lock);
    }
  }
  co_return list.take();
}

}  // namespace coppice::engine
