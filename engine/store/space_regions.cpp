// SpaceMap: where regions lie, and their backing by the device.
#include "engine/store/space_map.h"

namespace coppice::engine {
namespace {

constexpr std::uint64_t kLeastRegionBlocks = 16;
constexpr std::uint64_t kMostRegionsAtOnce = 32;

BlockNo as_block(SpaceMap::RegionId id) { return BlockNo{static_cast<std::uint64_t>(id)}; }

}  // namespace

SpaceMap::SpaceMap(Blocks& blocks, const Superblock& superblock, bool read_only)
    : blocks_(blocks),
      region_blocks_(superblock.region_blocks),
      most_spare_(std::min<std::uint32_t>(64, 256 * kKiB / superblock.block_size)),
      read_only_(read_only) {
  for (std::size_t index = 0; index < superblock.members.size(); ++index) adopt(index, superblock.members[index]);
}

SpaceMap::RegionId SpaceMap::region_id(std::size_t member, std::uint64_t number) {
  return RegionId{raw(block_at(member, number))};
}

SpaceMap::RegionId SpaceMap::region_of(BlockNo block) const {
  return region_id(member_of(block), (index_of(block) - areas_[member_of(block)].first_block) / region_blocks_);
}

std::uint32_t SpaceMap::bit_of(BlockNo block) const {
  return (index_of(block) - areas_[member_of(block)].first_block) & (region_blocks_ - 1);
}

BlockNo SpaceMap::first_block(RegionId id) const {
  const std::size_t member = member_of(as_block(id));
  return block_at(member, areas_[member].first_block + index_of(as_block(id)) * region_blocks_);
}

std::uint32_t SpaceMap::length(RegionId id) const {
  const Area& area = areas_[member_of(as_block(id))];
  return std::min<std::uint64_t>(region_blocks_, area.blocks - index_of(as_block(id)) * region_blocks_);
}

SpaceMap::Region& SpaceMap::region(RegionId id) {
  Area& area = areas_[member_of(as_block(id))];
  const std::uint64_t number = index_of(as_block(id));
  if (number >= area.regions.size()) {
    area.regions.resize(number + 1);
    area.hints.resize(number / kRegionsPerHint + 1);
  }
  return area.regions[number];
}

bool SpaceMap::contains(BlockNo block) const {
  if (member_of(block) >= areas_.size()) return false;
  const Area& area = areas_[member_of(block)];
  return index_of(block) - area.first_block < area.blocks && bit_of(block) >= kMapSlots;
}

bool SpaceMap::contains(Run run) const {
  return run.count > 0 && contains(run.first) &&
         std::uint64_t{bit_of(run.first)} + run.count <= length(region_of(run.first));
}

void SpaceMap::adopt(std::size_t index, const Member& member) {
  if (index == areas_.size()) areas_.push_back({.first_block = member.data_start / blocks_.size()});
  Area& area = areas_[index];
  const RegionId last = region_id(index, area.count == 0 ? 0 : area.count - 1);
  const bool last_backed = area.count > 0 && area.regions.size() == area.count && region(last).backed;
  const std::uint32_t last_length = length(last);

  capacity_ -= area.blocks - area.count * kMapSlots;
  area.blocks = member.size / blocks_.size() - area.first_block;
  if (area.blocks % region_blocks_ < kLeastRegionBlocks) area.blocks = round_down(area.blocks, region_blocks_);
  area.count = divide_up(area.blocks, region_blocks_);
  capacity_ += area.blocks - area.count * kMapSlots;
  if (last_backed) {
    backed_ += length(last) - last_length;
    add_free(last, length(last) - last_length);
  }
}

Range SpaceMap::extension(std::size_t index, const Member& member) const {
  const Area& area = areas_[index];
  const std::uint64_t start = (area.first_block + area.blocks) * blocks_.size();
  const std::uint64_t end = (area.first_block + area.count * region_blocks_) * blocks_.size();
  return {start, std::min(end, round_down(member.size, blocks_.size())) - start};
}

void SpaceMap::add_free(RegionId id, std::uint32_t count) {
  const std::uint16_t now = region(id).free += count;
  std::uint16_t& hint = areas_[member_of(as_block(id))].hints[index_of(as_block(id)) / kRegionsPerHint];
  hint = std::max(hint, now);
  free_ += count;
}

std::optional<SpaceMap::RegionId> SpaceMap::emptiest() {
  for (;;) {
    std::uint16_t* best = nullptr;
    std::size_t member = 0;
    for (std::size_t index = 0; index < areas_.size(); ++index) {
      const auto hint = std::ranges::max_element(areas_[index].hints);
      if (hint == areas_[index].hints.end() || (best != nullptr && *hint <= *best)) continue;
      best = &*hint;
      member = index;
    }
    if (best == nullptr || *best == 0) return std::nullopt;
    const Area& area = areas_[member];
    const std::size_t first = (best - area.hints.data()) * kRegionsPerHint;
    const auto group = std::span(area.regions).subspan(first, std::min(kRegionsPerHint, area.regions.size() - first));
    const auto found = std::ranges::max_element(group, {}, &Region::free);
    if (std::exchange(*best, found->free) == found->free) return region_id(member, first + (found - group.begin()));
  }
}

bool SpaceMap::worth_leaving(BlockNo block) const {
  const RegionId id = region_of(block);
  const std::vector<Region>& regions = areas_[member_of(block)].regions;
  const std::uint64_t number = index_of(as_block(id));
  return id != contiguous_.region && number < regions.size() && regions[number].free > usable(id) / 2;
}

// Neighbouring writes are merged, and neighbouring sectors fail together. So the second copy comes from the end of its
// region that is further from the first.
Task<Status> SpaceMap::claim_twice(Lock& lock, std::uint32_t count, std::array<Runs, 2>& copies) {
  Runs near;
  CO_TRY(co_await claim(lock, 2 * count, near));
  std::uint32_t place = 0;
  for (const Run& run : near) {
    for (std::uint32_t at = 0; at < run.count; ++at, ++place) {
      const Run block{run.first + at, 1};
      append_run(copies[place / count], place < count ? block : trade_for_far(block));
    }
  }
  co_return {};
}

Run SpaceMap::trade_for_far(Run claimed) {
  const RegionId id = region_of(claimed.first);
  const Bits& busy = bitmaps_.at(id).busy;
  const std::uint32_t near = bit_of(claimed.first);
  const bool upwards = near < length(id) / 2;
  for (std::uint32_t bit = upwards ? length(id) - 1 : kMapSlots; bit != near; upwards ? --bit : ++bit) {
    if (test_bit(busy, bit)) continue;
    const Run far{first_block(id) + bit, 1};
    --free_;
    mark_claimed(far);
    abandon(claimed);
    return far;
  }
  return claimed;
}

Pointer SpaceMap::next_bitmap(BlockNo block) const {
  const bool first = block == BlockNo::kNone;
  std::uint64_t number = first ? 0 : index_of(as_block(region_of(block))) + 1;
  for (std::size_t member = member_of(block); member < areas_.size(); ++member, number = 0) {
    for (const std::vector<Region>& regions = areas_[member].regions; number < regions.size(); ++number) {
      const Region& found = regions[number];
      if (found.used != 0) return {first_block(region_id(member, number)) + found.slot, 0, found.checksum};
    }
  }
  return {};
}

bool SpaceMap::rewrite_bitmap(BlockNo block) {
  const auto found = bitmaps_.find(region_of(block));
  if (found == bitmaps_.end() || !found->second.loaded || found->second.guessed) return false;
  touch(found->first, epoch_);
  return true;
}

Task<> SpaceMap::correct(Lock& lock, BlockNo block, bool used) {
  const RegionId id = region_of(block);
  if (!region(id).backed) set_backed(id, true);
  Bitmap* map = co_await bitmap(lock, id);
  map->guessed = false;
  touch(id, epoch_);
  if (assign_bits(map->stored, bit_of(block), 1, used) == 0) co_return;
  assign_bits(map->busy, bit_of(block), 1, used);
  if (used) {
    ++region(id).used;
    ++live_;
    --region(id).free;
    --free_;
  } else {
    --region(id).used;
    --live_;
    add_free(id, 1);
  }
}

void SpaceMap::set_backed(RegionId id, bool backed) {
  Region& changed = region(id);
  changed.backed = backed;
  if (backed) {
    backed_ += usable(id);
    add_free(id, usable(id) - changed.used);
  } else {
    backed_ -= usable(id);
    free_ -= std::exchange(changed.free, 0);
    std::uint64_t& lowest = areas_[member_of(as_block(id))].first_unbacked;
    lowest = std::min(lowest, index_of(as_block(id)));
  }
  epoch_.entries.insert(RegionId{round_down(raw(as_block(id)), kRegionsPerEntry)});
}

Task<> SpaceMap::wait_for_backing(Lock& lock) {
  while (backing_) co_await changed_.wait(lock);
}

Task<Status> SpaceMap::reserve(Lock& lock, RegionId first, std::uint64_t regions) {
  if (read_only_) co_return {};
  const RegionId last{raw(as_block(first)) + regions - 1};
  Device& device = blocks_.device(member_of(as_block(first)));
  const std::uint64_t offset = blocks_.offset_of(first_block(first));
  const std::uint64_t size = blocks_.offset_of(first_block(last) + length(last)) - offset;
  const Unlocked unlocked(lock);
  const Status reserved = co_await device.reserve(offset, size);
  if (!reserved && regions > 1) {  // The file system keeps the part that it did find.
    const Status discarded = co_await device.discard(offset, size);
    if (!discarded) blocks_.note(discarded.error());
  }
  co_return reserved;
}

Task<Status> SpaceMap::back(Lock& lock, std::uint64_t count) {
  const std::uint64_t before = backed_;
  co_await wait_for_backing(lock);
  if (backed_ > before) co_return {};

  backing_ = true;
  Status status = Error(ErrorCode::kNoSpace, "the pool is full");
  for (std::size_t member = 0; member < areas_.size() && !status; ++member) {
    const auto is_backed = [&](std::uint64_t number) {
      return number < areas_[member].regions.size() && areas_[member].regions[number].backed;
    };
    while (is_backed(areas_[member].first_unbacked)) ++areas_[member].first_unbacked;
    const std::uint64_t first = areas_[member].first_unbacked;
    const std::uint64_t wanted = std::clamp<std::uint64_t>(count / region_blocks_, 1, kMostRegionsAtOnce);
    std::uint64_t regions = 0;
    while (regions < wanted && first + regions < areas_[member].count && !is_backed(first + regions)) ++regions;
    if (regions == 0) continue;

    status = co_await reserve(lock, region_id(member, first), regions);
    for (std::uint64_t at = 0; at < regions && status; ++at) set_backed(region_id(member, first + at), true);
  }
  if (!status && !host_full_ && backed_ < capacity_) blocks_.log(Severity::kWarning, status.error().message);
  host_full_ = !status && backed_ < capacity_;
  backing_ = false;
  changed_.notify_all();
  co_return status;
}

Task<> SpaceMap::confirm_backing(Lock& lock) {
  for (std::size_t member = 0; member < areas_.size(); ++member) {
    for (std::uint64_t number = 0; number < areas_[member].regions.size(); ++number) {
      const RegionId id = region_id(member, number);
      if (!region(id).backed || region(id).free != usable(id)) continue;
      const Status reserved = co_await reserve(lock, id, 1);
      if (!reserved) set_backed(id, false);
    }
  }
}

Task<std::uint64_t> SpaceMap::trim(Lock& lock, const std::function<std::uint64_t()>& surplus) {
  for (const BlockNo block : std::exchange(spare_, {})) abandon({block, 1});
  close(cursor_);
  close(contiguous_);
  std::uint64_t trimmed = 0;
  for (std::size_t member = areas_.size(); member-- > 0;) {
    for (std::uint64_t number = areas_[member].regions.size(); number-- > 0;) {
      const RegionId id = region_id(member, number);
      if (region(id).free != usable(id)) continue;
      co_await wait_for_backing(lock);
      if (region(id).free != usable(id) || bitmaps_.contains(id) || usable(id) > surplus()) continue;

      set_backed(id, false);
      trimmed += usable(id);
      const std::uint64_t offset = blocks_.offset_of(first_block(id));
      const std::uint64_t size = std::uint64_t{length(id)} * blocks_.size();
      backing_ = true;
      {
        const Unlocked unlocked(lock);
        const Status discarded = co_await blocks_.device(member).discard(offset, size);
        if (!discarded) blocks_.note(discarded.error());
      }
      backing_ = false;
      changed_.notify_all();
    }
  }
  co_return trimmed;
}

std::string SpaceMap::encode_entry(RegionId first) const {
  std::array<RegionEntry, kRegionsPerEntry> entries{};
  const std::vector<Region>& regions = areas_[member_of(as_block(first))].regions;
  for (std::uint64_t at = 0, number = index_of(as_block(first)); at < entries.size() && number < regions.size();
       ++at, ++number) {
    entries[at].used = regions[number].used;
    entries[at].checksum = regions[number].checksum;
    entries[at].slot = regions[number].slot;
    entries[at].backed = regions[number].backed ? 1 : 0;
  }
  return encode(entries);
}

bool SpaceMap::restore_entry(RegionId first, std::string_view value) {
  std::array<RegionEntry, kRegionsPerEntry> entries{};
  const std::size_t member = member_of(as_block(first));
  std::uint64_t number = index_of(as_block(first));
  if (!decode(value, entries) || member >= areas_.size() || number % kRegionsPerEntry != 0) return false;
  if (number >= areas_[member].count) return false;
  for (const RegionEntry& entry : entries) {
    const RegionId id = region_id(member, number++);
    if (entry.backed == 0 && entry.used.value() == 0) continue;
    if (number > areas_[member].count || entry.used.value() > usable(id) || entry.slot >= kMapSlots) return false;
    Region& restored = region(id);
    restored.used = entry.used.value();
    restored.checksum = entry.checksum.value();
    restored.slot = entry.slot;
    live_ += restored.used;
    set_backed(id, true);
  }
  epoch_.entries.erase(first);
  return true;
}

}  // namespace coppice::engine
