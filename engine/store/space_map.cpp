// SpaceMap: the bitmaps, and the life of a block.
#include "engine/store/space_map.h"

#include <fmt/core.h>

#include <bit>
#include <boost/endian/conversion.hpp>

namespace coppice::engine {
namespace {

constexpr std::size_t kWritesAtOnce = 64;
constexpr std::size_t kRunsPerBreath = 1024;

// The first bit from `from` that has this value, or `end`.
std::uint32_t find_bit(const std::vector<std::uint64_t>& bits, std::uint32_t from, std::uint32_t end, bool value) {
  for (; from < end; from = (from | 63U) + 1) {
    const std::uint64_t word = (value ? bits[from / 64] : ~bits[from / 64]) >> (from % 64);
    if (word != 0) return std::min<std::uint32_t>(end, from + std::countr_zero(word));
  }
  return end;
}

}  // namespace

std::uint32_t assign_bits(std::vector<std::uint64_t>& bits, std::uint32_t first, std::uint32_t count, bool value) {
  std::uint32_t changed = 0;
  while (count > 0) {
    const std::uint32_t here = std::min(count, 64 - first % 64);
    const std::uint64_t mask = ~0ULL >> (64 - here) << (first % 64);
    std::uint64_t& word = bits[first / 64];
    const std::uint64_t flip = mask & (value ? ~word : word);
    word ^= flip;
    changed += std::popcount(flip);
    first += here;
    count -= here;
  }
  return changed;
}

Task<SpaceMap::Bitmap*> SpaceMap::bitmap(Lock& lock, RegionId id) {
  const auto [entry, added] = bitmaps_.try_emplace(id);
  Bitmap& found = entry->second;
  ++found.pins;
  if (added) co_await load(lock, id, found);
  while (!found.loaded) co_await changed_.wait(lock);
  --found.pins;
  co_return &found;
}

Task<> SpaceMap::load(Lock& lock, RegionId id, Bitmap& bitmap) {
  bitmap.stored.resize(region_blocks_ / 64);
  const Region before = region(id);
  if (before.used != 0) {
    const Buffer buffer(blocks_.size());
    const BlockNo block = first_block(id) + before.slot;
    bool intact = false;
    bool unreadable = false;
    {
      const Unlocked unlocked(lock);
      const Status read = co_await blocks_.read_checked(block, before.checksum, Salt::kMap, buffer.bytes());
      intact = static_cast<bool>(read);
      unreadable = !read && read.error().code == ErrorCode::kIo;
    }
    if (unreadable) silent_member_ = member_of(block);
    std::uint32_t used = 0;
    for (std::size_t word = 0; word < bitmap.stored.size() && intact; ++word) {
      bitmap.stored[word] = coppice::load<U64>(buffer.bytes().subspan(word * 8)).value();
      used += std::popcount(bitmap.stored[word]);
    }
    used -= assign_bits(bitmap.stored, 0, kMapSlots, false);
    used -= assign_bits(bitmap.stored, length(id), region_blocks_ - length(id), false);
    if (used != before.used) {
      blocks_.log(Severity::kError,
                  "a page of the allocation map is damaged; `pool check --repair` gets its free space back");
      ++damaged_maps_;
      bitmap.guessed = true;
      assign_bits(bitmap.stored, kMapSlots, usable(id), true);
      Region& damaged = region(id);
      live_ += damaged.free;
      free_ -= std::exchange(damaged.free, 0);
      damaged.used = usable(id);
      touch(id, epoch_);
    }
  }
  bitmap.busy = bitmap.stored;
  bitmap.loaded = true;
  changed_.notify_all();
}

void SpaceMap::drop_if_idle(RegionId id) {
  const auto found = bitmaps_.find(id);
  if (found != bitmaps_.end() && found->second.pins == 0 && region(id).touched <= finished_epoch_)
    bitmaps_.erase(found);
}

void SpaceMap::close(Cursor& cursor) {
  if (!cursor.region) return;
  --bitmaps_.at(*cursor.region).pins;
  drop_if_idle(*std::exchange(cursor.region, std::nullopt));
}

// Moves the cursor to the emptiest region; to a new one if that has less than `wanted_free`.
Task<> SpaceMap::open_next(Lock& lock, Cursor& cursor, std::uint32_t wanted_free) {
  if (opening_) {
    while (opening_) co_await changed_.wait(lock);
    co_return;
  }
  opening_ = true;
  close(cursor);
  std::optional<RegionId> id = emptiest();
  if ((!id || region(*id).free < wanted_free) && backed_ < capacity_ && !host_full_) {
    const Status backed = co_await back(lock, 1);
    static_cast<void>(backed);  // If the host is full, the emptiest will do.
    id = emptiest();
  }
  if (id) {
    Bitmap* opened = co_await bitmap(lock, *id);
    ++opened->pins;
    cursor = {id, kMapSlots, region(*id).free == usable(*id) ? 0 : length(*id)};
  }
  opening_ = false;
  changed_.notify_all();
}

// The next free run after the cursor of at least `least` blocks, cut to `most`. Empty if there is none.
Run SpaceMap::next_run(Cursor& cursor, std::uint32_t least, std::uint32_t most) {
  if (!cursor.region) return {};
  const Bits& busy = bitmaps_.at(*cursor.region).busy;
  const std::uint32_t end = length(*cursor.region);
  while (cursor.next < end) {
    const std::uint32_t first = find_bit(busy, cursor.next, end, false);
    cursor.next = find_bit(busy, first, std::min(end, first + most), true);
    if (cursor.next - first >= least) return {first_block(*cursor.region) + first, cursor.next - first};
  }
  return {};
}

void SpaceMap::mark_claimed(Run run) {
  const RegionId id = region_of(run.first);
  Bitmap& map = bitmaps_.at(id);
  assign_bits(map.busy, bit_of(run.first), run.count, true);
  map.pins += run.count;
  region(id).free -= run.count;
  claimed_ += run.count;
}

Task<Status> SpaceMap::claim(Lock& lock, std::uint32_t count, Runs& runs) {
  free_ -= count;
  while (count > 0) {
    const Run run = next_run(cursor_, 1, count);
    if (run.count > 0) {
      mark_claimed(run);
      append_run(runs, run);
      count -= run.count;
      continue;
    }
    Status status;
    if (silent_member_) {
      status = co_await probe(lock);
    } else if (emptiest()) {
      co_await open_next(lock, cursor_, region_blocks_ / 4);
    } else {  // A damaged bitmap took what we were promised.
      status = co_await back(lock, count);
    }
    if (status) continue;
    free_ += count;
    for (const Run& taken : std::exchange(runs, {})) abandon(taken);
    co_return status;
  }
  co_return {};
}

// While a device fails every read, each region that was opened would be written off for its bitmap.
Task<Status> SpaceMap::probe(Lock& lock) {
  Device& device = blocks_.device(*silent_member_);
  {
    const Unlocked unlocked(lock);
    CO_TRY(co_await read_label(device));
  }
  silent_member_.reset();
  co_return {};
}

Task<std::optional<Run>> SpaceMap::claim_contiguous(Lock& lock, std::uint32_t count) {
  for (int attempt = 0; attempt < 3 && count <= free_; ++attempt) {
    const Run run = next_run(contiguous_, count, count);
    if (run.count > 0) {
      free_ -= count;
      mark_claimed(run);
      co_return run;
    }
    co_await open_next(lock, contiguous_, region_blocks_ - kMapSlots);
  }
  co_return std::nullopt;
}

bool SpaceMap::nears_unprimed(std::uint32_t distance) const {
  return cursor_.region && cursor_.primed < std::min(cursor_.next + distance, length(*cursor_.region));
}

Task<> SpaceMap::prime(Lock& lock, std::uint32_t count) {
  // Writes pass over these blocks while they are claimed, so it starts a little way ahead.
  Cursor ahead{cursor_.region, std::max(cursor_.primed, cursor_.next + count / 4)};
  const Run run = next_run(ahead, 1, count);
  cursor_.primed = ahead.next;
  if (run.count == 0) co_return;
  free_ -= run.count;
  mark_claimed(run);
  {
    const Unlocked unlocked(lock);
    Device& device = blocks_.device(member_of(run.first));
    const Status primed =
        co_await device.prime(blocks_.offset_of(run.first), std::uint64_t{run.count} * blocks_.size());
    if (!primed) blocks_.note(primed.error());
  }
  abandon(run);
}

Task<Status> SpaceMap::claim_exactly(Lock& lock, Run run) {
  const Error taken(ErrorCode::kCorrupt, "the journal names a block that is not free");
  const RegionId id = region_of(run.first);
  if (!region(id).backed) set_backed(id, true);
  Bitmap* map = co_await bitmap(lock, id);
  const std::uint32_t first = bit_of(run.first);
  if (map->guessed) {
    if (assign_bits(map->stored, first, run.count, false) != run.count) co_return taken;
    assign_bits(map->busy, first, run.count, false);
    region(id).used -= run.count;
    live_ -= run.count;
    add_free(id, run.count);
  }
  if (find_bit(map->busy, first, first + run.count, true) != first + run.count) co_return taken;
  free_ -= run.count;
  mark_claimed(run);
  co_return {};
}

void SpaceMap::touch(RegionId id, Epoch& epoch) {
  std::uint64_t& touched = region(id).touched;
  if (touched == epoch.number) return;
  // A checkpoint adds to its own epoch after the next has begun.
  if (touched < epoch.number || std::ranges::find(epoch.regions, id) == epoch.regions.end())
    epoch.regions.push_back(id);
  touched = std::max(touched, epoch.number);
  epoch.entries.insert(RegionId{round_down(static_cast<std::uint64_t>(id), kRegionsPerEntry)});
}

void SpaceMap::commit(Run run, Epoch& epoch) {
  const RegionId id = region_of(run.first);
  touch(id, epoch);
  append_run(epoch.committed, run);
  bitmaps_.at(id).pins -= run.count;
  claimed_ -= run.count;
  live_ += run.count;
}

void SpaceMap::abandon(Run run) {
  const RegionId id = region_of(run.first);
  Bitmap& map = bitmaps_.at(id);
  assign_bits(map.busy, bit_of(run.first), run.count, false);
  map.pins -= run.count;
  claimed_ -= run.count;
  add_free(id, run.count);
  drop_if_idle(id);
}

void SpaceMap::release(Run run, Epoch& epoch) {
  touch(region_of(run.first), epoch);
  append_run(epoch.released, run);
  epoch.released_blocks += run.count;
  if (&epoch != &epoch_) quarantined_ += run.count;
  live_ -= std::min<std::uint64_t>(live_, run.count);
}

Task<Status> SpaceMap::add_spare(Lock& lock, std::uint32_t count) {
  Runs runs;
  CO_TRY(co_await claim(lock, count, runs));
  std::vector<BlockNo> blocks;
  for (const Run& run : runs) {
    for (std::uint32_t at = 0; at < run.count; ++at) blocks.push_back(run.first + at);
  }
  spare_.insert(spare_.begin(), blocks.rbegin(), blocks.rend());  // They are taken from the back.
  co_return {};
}

BlockNo SpaceMap::commit_spare() {
  INVARIANT(!spare_.empty());
  const BlockNo block = spare_.back();
  spare_.pop_back();
  commit({block, 1});
  return block;
}

SpaceMap::Epoch SpaceMap::cut() {
  quarantined_ = epoch_.released_blocks;
  return std::exchange(epoch_, Epoch{.number = epoch_.number + 1});
}

Task<Status> SpaceMap::write_bitmaps(Lock& lock, const Epoch& epoch) {
  for (const RegionId id : epoch.regions) co_await bitmap(lock, id);
  std::size_t steps = 0;
  for (const bool used : {true, false}) {
    for (const Run& run : used ? epoch.committed : epoch.released) {
      const RegionId id = region_of(run.first);
      if (assign_bits(bitmaps_.at(id).stored, bit_of(run.first), run.count, used) != run.count) {
        co_return Error(ErrorCode::kCorrupt, "the allocation map disagrees with the trees");
      }
      region(id).used += used ? run.count : -run.count;
      if (++steps % kRunsPerBreath == 0) co_await breathe(lock);
    }
  }

  for (std::size_t next = 0; next < epoch.regions.size();) {
    const Buffer pages = Buffer::zeroed(std::min(kWritesAtOnce, epoch.regions.size()) * blocks_.size());
    Runs places;
    for (; next < epoch.regions.size() && places.size() < kWritesAtOnce; ++next) {
      const RegionId id = epoch.regions[next];
      Region& changed = region(id);
      if (changed.used == 0) continue;
      const Bytes page = pages.bytes().subspan(places.size() * blocks_.size(), blocks_.size());
      std::byte* out = page.data();
      for (const std::uint64_t word : bitmaps_.at(id).stored) out = std::ranges::copy(bytes_of(U64(word)), out).out;
      changed.slot ^= 1U;
      changed.checksum = blocks_.checksum().of_block(page, Salt::kMap);
      places.push_back({first_block(id) + changed.slot, 1});
    }
    const Unlocked unlocked(lock);
    CO_TRY(co_await blocks_.write({places.data(), places.size()}, pages.bytes().first(places.size() * blocks_.size())));
  }
  co_return {};
}

Task<> SpaceMap::finish(Lock& lock, const Epoch& epoch) {
  std::size_t steps = 0;
  for (const Run& run : epoch.released) {
    const RegionId id = region_of(run.first);
    add_free(id, assign_bits(bitmaps_.at(id).busy, bit_of(run.first), run.count, false));
    quarantined_ -= run.count;
    if (++steps % kRunsPerBreath == 0) co_await breathe(lock);
  }
  finished_epoch_ = epoch.number;
  for (const RegionId id : epoch.regions) drop_if_idle(id);
}

Task<> SpaceMap::for_each_stored(Lock& lock, const std::function<void(BlockNo)>& visit) {
  for (std::size_t member = 0; member < areas_.size(); ++member) {
    for (std::uint64_t number = 0; number < areas_[member].regions.size(); ++number) {
      const RegionId id = region_id(member, number);
      if (region(id).used == 0) continue;
      const Bitmap* map = co_await bitmap(lock, id);
      for (std::uint32_t bit = kMapSlots; bit < length(id); ++bit) {
        if (test_bit(map->stored, bit)) visit(first_block(id) + bit);
      }
      drop_if_idle(id);
    }
  }
}

}  // namespace coppice::engine
