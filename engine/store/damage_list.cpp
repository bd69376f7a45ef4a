#include "engine/store/damage_list.h"

namespace coppice::engine {
namespace {

constexpr std::size_t kListedRanges = 100'000;  // Beyond these, each disk still gets its first.

DiskId disk_of(const Version& version) {
  if (version.volume == nullptr) return DiskId::kNone;
  return version.state == Version::State::kHead ? version.volume->id : version.id;
}

}  // namespace

void DamageList::add(const Version& version, std::uint64_t position, std::uint64_t count) {
  const std::uint64_t blocks = divide_up(version.size, block_size_);
  if (version.volume == nullptr || position >= blocks) return;
  auto& [disk, last] = entries_[disk_of(version)];
  const std::uint64_t offset = std::max(position * block_size_, last.end());
  const std::uint64_t end = std::min(version.size, std::min(blocks, position + count) * block_size_);
  if (end <= offset) return;
  disk.bytes += end - offset;
  last = offset == last.end() ? Range{last.offset, end - last.offset} : Range{offset, end - offset};
  if (!disk.ranges.empty() && disk.ranges.back().offset == last.offset) {
    disk.ranges.back() = last;
  } else if (ranges_++ < kListedRanges || disk.ranges.empty()) {
    disk.ranges.push_back(last);
  }
}

bool DamageList::covers(const Version& version, std::uint64_t position) const {
  const auto found = entries_.find(disk_of(version));
  return found != entries_.end() && position >= found->second.last.offset / block_size_ &&
         position < divide_up(found->second.last.end(), block_size_);
}

std::vector<DamagedDisk> DamageList::finish(const Catalog& catalog) {
  std::vector<DamagedDisk> disks;
  for (auto& [id, entry] : std::exchange(entries_, {})) {
    const Result<Version*> version = catalog.disk(id);
    if (!version) continue;
    entry.disk.id = id;
    entry.disk.name = Catalog::name_of(**version);
    disks.push_back(std::move(entry.disk));
  }
  std::ranges::sort(disks, {}, &DamagedDisk::name);
  return disks;
}

}  // namespace coppice::engine
