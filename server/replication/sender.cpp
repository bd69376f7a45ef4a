#include "server/replication/sender.h"

#include <fmt/core.h>

#include "base/executor.h"
#include "server/core/marks.h"
#include "server/replication/batch.h"

namespace coppice::replication {
namespace {

using engine::DiskId;
using engine::DiskInfo;
using engine::Extent;

constexpr std::uint64_t kRecordData = kMiB;
constexpr std::size_t kRecordExtents = 1024;
constexpr std::size_t kRecordsInPiece = 16;
constexpr std::size_t kGrain = 512;

// Leaves out the sectors that `before` has too, since a pool knows what changed only to the block. Zeros stay: they
// compress to nothing, and leaving them out would cut whole blocks into several writes.
Changes without_equal_sectors(const Changes& changes, std::string_view before) {
  Changes left;
  std::size_t at = 0;
  for (const Extent& extent : changes.extents) {
    if (extent.zero) left.extents.push_back(extent);
    for (std::uint64_t done = 0; !extent.zero && done < extent.length; done += kGrain, at += kGrain) {
      const std::string_view sector = std::string_view(changes.data).substr(at, kGrain);
      if (sector == before.substr(at, kGrain) && !all_zero(to_bytes(sector))) continue;
      const std::uint64_t offset = extent.offset + done;
      const Extent* last = left.extents.empty() ? nullptr : &left.extents.back();
      if (last == nullptr || last->zero || last->offset + last->length != offset) left.extents.push_back({offset, 0});
      left.extents.back().length += kGrain;
      left.data += sector;
    }
  }
  return left;
}

}  // namespace

Result<DiskInfo> Sender::snapshot_info(DiskId id) const {
  Result<DiskInfo> snapshot = pool_->info(id);
  if (snapshot && snapshot->is_snapshot() && !snapshot->provisional) return snapshot;
  return Error(ErrorCode::kNotFound, "the snapshot or its base was deleted while it was being sent");
}

Result<Header> Sender::header_of(const DiskInfo& snapshot, const std::optional<DiskInfo>& base) const {
  const Result<DiskInfo> volume = pool_->info(snapshot.volume);
  TRY(volume);
  Header header{.name = server::own_name(snapshot),
                .identity = server::identity_of(snapshot),
                .lineage = server::identity_of(*volume),
                .created = snapshot.created,
                .automatic = server::is_automatic(snapshot),
                .size = snapshot.size,
                .sector_size = snapshot.sector_size,
                .masks = snapshot.masks,
                .labels = volume->labels,
                .start = cursor_.position};
  if (!base) return header;
  if (base->id == snapshot.id)
    return Error(ErrorCode::kInvalid, "a snapshot cannot be its own base; name an older one");
  for (const engine::Range& mask : base->masks) {
    if (hides(snapshot.masks, mask)) continue;
    return Error(ErrorCode::kInvalid,
                 fmt::format("{} hides ranges that {} shows, so it cannot be its base", base->name, snapshot.name));
  }
  header.base = {base->name, server::identity_of(*base), base->volume != snapshot.volume};
  return header;
}

// Finding the end of an extent costs a walk over all of it, so the window widens only while little is found.
Task<Result<std::vector<Extent>>> Sender::next_extents(std::uint64_t size) {
  std::vector<Extent> extents;
  std::uint64_t room = kRecordData;
  for (std::uint64_t window = kRecordData; cursor_.position < size; window *= 2) {
    const engine::Range range{cursor_.position, std::min(window, size - cursor_.position)};
    const Result<std::vector<Extent>> found =
        co_await pool_->diff(cursor_.base, cursor_.snapshot, range, kRecordExtents);
    CO_TRY(found);
    for (Extent extent : *found) {
      if (!extent.zero) room -= extent.length = std::min(extent.length, room);
      extents.push_back(extent);
      cursor_.position = extent.offset + extent.length;
      if (room == 0 || extents.size() == kRecordExtents) co_return extents;
    }
    cursor_.position = range.end();
  }
  co_return extents;
}

// What lies past the end of the disk reads as zeros.
Task<Result<std::string>> Sender::read(const DiskInfo& disk, const std::vector<Extent>& extents) {
  std::string data(kRecordData, '\0');
  std::size_t at = 0;
  Batch reads;
  for (const Extent& extent : extents) {
    if (extent.zero || reads.failed()) continue;
    if (extent.offset < disk.size) {
      const std::uint64_t length = std::min(extent.length, disk.size - extent.offset);
      const Bytes into = std::as_writable_bytes(std::span(data)).subspan(at, length);
      co_await reads.add(pool_->read(disk.id, extent.offset, into));
    }
    at += extent.length;
  }
  CO_TRY(co_await reads.finish());
  data.resize(at);
  co_return std::move(data);
}

Task<Result<std::string>> Sender::next() {
  const Result<DiskInfo> snapshot = snapshot_info(cursor_.snapshot);
  CO_TRY(snapshot);
  std::optional<DiskInfo> base;
  if (cursor_.base != DiskId::kNone) {
    const Result<DiskInfo> found = snapshot_info(cursor_.base);
    CO_TRY(found);
    base = *found;
  }
  if (cursor_.position > snapshot->size || cursor_.position % kGrain != 0) {
    co_return Error(ErrorCode::kInvalid, "the stream cannot go on from there");
  }
  std::string out;
  Encoder encoder(cursor_.chain.value_or(0));
  if (!cursor_.chain) {
    const Result<Header> header = header_of(*snapshot, base);
    CO_TRY(header);
    encoder.begin(out);
    encoder.add(out, *header);
  }
  for (std::size_t count = 0; count < kRecordsInPiece && out.size() < kRecordData && !done_; ++count) {
    Result<std::vector<Extent>> extents = co_await next_extents(snapshot->size);
    CO_TRY(extents);
    Result<std::string> data = co_await read(*snapshot, *extents);
    CO_TRY(data);
    // Damage in the base costs only the saving.
    Result<std::string> before = Error(ErrorCode::kNotFound, "there is no base");
    if (base) before = co_await read(*base, *extents);
    const std::function<void()> encode = [&] {
      Changes changes{std::move(*extents), std::move(*data)};
      if (before) changes = without_equal_sectors(changes, *before);
      if (!changes.extents.empty()) encoder.add(out, changes);
    };
    co_await run_blocking(encode);
    done_ = cursor_.position == snapshot->size;
  }
  if (done_) encoder.end(out);
  cursor_.chain = encoder.chain();
  co_return std::move(out);
}

}  // namespace coppice::replication
