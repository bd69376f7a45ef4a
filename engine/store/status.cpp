#include "engine/store/store.h"

namespace coppice::engine {
namespace {

constexpr std::size_t kDeletionsCounted = 1000;

// Blocks that are certain to be freed, though nothing has released them yet.
std::uint64_t condemned(const Store& store) {
  std::uint64_t blocks = 0;
  const std::deque<Version*>& doomed = store.catalog.doomed();
  for (std::size_t at = 0; at < std::min(doomed.size(), kDeletionsCounted); ++at) {
    if (doomed[at]->children.empty()) blocks += doomed[at]->owned;
  }
  for (const Run& run : store.erasing) blocks += run.count;
  return blocks;
}

std::uint64_t less(std::uint64_t value, std::uint64_t amount) { return value - std::min(value, amount); }

}  // namespace

PoolStatus status_of(const Store& store) {
  const std::uint64_t block = store.geometry.block_size();
  const SpaceMap& space = store.space;
  PoolStatus status{
      .uuid = store.superblock.pool, .format_version = kFormatVersion, .block_size = store.geometry.block_size()};
  for (const Member& member : store.members) {
    status.devices.push_back({member.name, member.size});
    status.size += member.size;
  }

  // The catalogue's garbage comes and goes within its reserve, and is counted there.
  const std::uint64_t fixed = status.size - space.capacity() * block;
  const std::uint64_t going = condemned(store);
  const std::uint64_t trees_and_data = less(space.live(), store.catalog_log.stored_blocks() + going);
  status.used = fixed + (trees_and_data + store.catalog_log.live_blocks()) * block;
  status.metadata = std::min(status.used, fixed + (store.forest.nodes() + store.catalog_log.live_blocks()) * block);
  status.reclaiming = std::min(less(status.size, status.used), (space.pending() + going) * block);
  const std::uint64_t reachable = space.host_full() ? space.backed() : space.capacity();
  status.free = less(reachable, space.live() + space.pending() + store.catalog.owed() + store.reserves()) * block;
  status.reserved = less(status.size, status.used + status.free + status.reclaiming);

  status.pending_deletions = store.catalog.doomed().size();
  status.volumes = store.catalog.volume_count();
  status.snapshots = store.catalog.snapshot_count();
  status.cache_size = store.cache.capacity() * store.cache.bytes_per_node();
  status.cache_used = store.cache.size() * store.cache.bytes_per_node();
  status.cache_dirty = (store.cache.dirty() + store.cache.frozen()) * store.cache.bytes_per_node();
  status.journal_size = store.journal.size();
  status.journal_used = store.journal.used();
  status.read_only = !store.writable();
  if (store.journal.failure()) status.failure = store.journal.failure()->message;
  status.cache_hits = store.cache.hits();
  status.cache_misses = store.cache.misses();
  status.journal_writes = store.journal.writes();
  status.flushes = store.journal.flushes();
  status.checkpoints = store.checkpoints;
  status.checksum_errors = store.blocks.checksum_errors();
  status.io_errors = store.blocks.io_errors();
  return status;
}

}  // namespace coppice::engine
