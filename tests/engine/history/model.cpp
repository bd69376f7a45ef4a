#include "tests/engine/history/model.h"

#include <isa-l/crc.h>

namespace coppice::testing {
namespace {

using Words = std::array<std::uint64_t, kModelSector / 8>;

Words words_of(std::uint64_t sector, Stamp stamp) {
  Words words{};
  if (stamp == 0) return words;
  words[0] = stamp;
  for (std::size_t at = 1; at < words.size(); ++at) words[at] = (stamp << 40 ^ sector) + at * 0x9e3779b97f4a7c15;
  auto* bytes = reinterpret_cast<unsigned char*>(words.data());
  const std::uint32_t crc = crc32_iscsi(bytes, kModelSector - sizeof crc, 0);
  std::memcpy(bytes + kModelSector - sizeof crc, &crc, sizeof crc);
  return words;
}

// Whether a change that began after this one was acknowledged had, by `since`, got as far as `stage`.
bool replaced(const std::vector<Change>& changes, const Change& change, std::uint64_t Change::* stage,
              std::uint64_t since) {
  return std::ranges::any_of(
      changes, [&](const Change& later) { return later.began > change.acknowledged && later.*stage < since; });
}

template <class Visit>
void for_each_sector(ModelDisk& disk, engine::Range range, Visit visit) {
  const auto end = disk.sectors.lower_bound(range.end() / kModelSector);
  for (auto at = disk.sectors.lower_bound(range.offset / kModelSector); at != end; ++at) visit(at->second);
}

}  // namespace

void stamp_sectors(Bytes sectors, std::uint64_t first_sector, Stamp stamp) {
  for (std::size_t at = 0; at < sectors.size(); at += kModelSector) {
    std::memcpy(&sectors[at], words_of(first_sector++, stamp).data(), kModelSector);
  }
}

std::optional<Stamp> stamp_of(ConstBytes sector, std::uint64_t number) {
  const auto stamp = load<Stamp>(sector);
  if (std::memcmp(sector.data(), words_of(number, stamp).data(), kModelSector) != 0) return std::nullopt;
  return stamp;
}

bool ModelDisk::masked(engine::Range range) const {
  return std::ranges::any_of(
      masks, [&](const engine::Range& mask) { return mask.offset < range.end() && range.offset < mask.end(); });
}

void ModelDisk::begin(engine::Range range, Stamp stamp, std::uint64_t now) {
  for (std::uint64_t sector = range.offset / kModelSector; sector < range.end() / kModelSector; ++sector) {
    std::vector<Change>& changes = sectors[sector];
    if (changes.empty()) changes.push_back({0, 0, 0, 0});
    changes.push_back({stamp, now});
  }
}

void ModelDisk::acknowledge(engine::Range range, std::uint64_t began, std::uint64_t now, bool durable) {
  for_each_sector(*this, range, [&](std::vector<Change>& changes) {
    for (Change& change : changes) {
      if (change.began == began) change = {change.stamp, began, now, durable ? now : Change::kNever};
    }
  });
}

void ModelDisk::withdraw(engine::Range range, std::uint64_t began) {
  for_each_sector(*this, range, [&](std::vector<Change>& changes) {
    std::erase_if(changes, [&](const Change& change) { return change.began == began; });
  });
}

void ModelDisk::flushed(std::uint64_t began) {
  for (auto& [sector, changes] : sectors) {
    for (Change& change : changes) {
      if (change.acknowledged < began) change.durable = std::min(change.durable, began);
    }
  }
}

bool ModelDisk::allows(std::uint64_t sector, Stamp stamp, std::uint64_t since, bool power_cut) const {
  const auto found = sectors.find(sector);
  if (found == sectors.end()) return stamp == 0;
  return std::ranges::any_of(found->second, [&](const Change& change) {
    return change.stamp == stamp &&
           !replaced(found->second, change, power_cut ? &Change::durable : &Change::acknowledged, since);
  });
}

ModelDisk ModelDisk::copy(std::uint64_t since) const {
  ModelDisk copied{.size = size, .sector_size = sector_size, .masks = masks};
  for (const auto& [sector, changes] : sectors) {
    std::vector<Change>& possible = copied.sectors[sector];
    for (const Change& change : changes) {
      if (!replaced(changes, change, &Change::acknowledged, since)) possible.push_back({change.stamp, 0, 0, 0});
    }
  }
  return copied;
}

void ModelDisk::settle(std::uint64_t sector, Stamp stamp) {
  if (stamp == 0) {
    sectors.erase(sector);
  } else {
    sectors[sector] = {{stamp, 0, 0, 0}};
  }
}

}  // namespace coppice::testing
