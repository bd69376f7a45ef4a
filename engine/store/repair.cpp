#include "engine/store/repair.h"

#include <fmt/core.h>

#include "engine/store/census.h"

namespace coppice::engine {
namespace {

// A device that has gone away fails every read, and that is no reason to give up every node.
Task<Status> check_presence(const Blocks& blocks) {
  for (std::size_t member = 0; member < blocks.count(); ++member) CO_TRY(co_await read_label(blocks.device(member)));
  co_return {};
}

// False if the node can be read after all.
Task<Result<bool>> bury(Blocks& blocks, Miss node) {
  const Buffer buffer(blocks.size());
  const Pointer& pointer = node.pointer;
  CO_TRY(co_await check_presence(blocks));
  const Status read = co_await blocks.verify(pointer.block(), pointer.checksum(), salt_of(node.level), buffer.bytes());
  if (read) co_return false;
  const Buffer tombstone = blocks.tombstone(pointer.checksum());
  CO_TRY(co_await blocks.write(pointer.block(), tombstone.bytes()));
  co_return true;
}

// Takes a census in which every node can be read.
Task<Result<Census>> bury_bad_nodes(Store& store, Lock& lock) {
  constexpr int kRounds = 4;
  const Progress silent;
  for (int round = 0; round < kRounds; ++round) {
    Result<Census> census = co_await take_census(store, lock, Reach::kNodes, silent);
    CO_TRY(census);
    if (census->report.problem_count > 0) co_return Error(ErrorCode::kCorrupt, census->report.problems.front());
    if (census->bad_nodes.empty()) co_return census;
    const Unlocked unlocked(lock);
    for (const Miss& node : census->bad_nodes) {
      const Result<bool> buried = co_await bury(store.blocks, node);
      CO_TRY(buried);
      if (*buried) store.findings.add_mended(store.blocks.describe(node.pointer.block(), "gave up the tree node"));
    }
    CO_TRY(co_await store.blocks.flush());
  }
  co_return Error(ErrorCode::kCorrupt, "tree nodes make no sense, or go on failing");
}

Task<> correct_map(Store& store, Lock& lock, BlockSet& wrong, bool used) {
  for (std::vector<BlockNo> blocks; !(blocks = wrong.take_some()).empty();) {
    for (const BlockNo block : blocks) co_await store.space.correct(lock, block, used);
  }
}

}  // namespace

Task<> lend_leaked_blocks(Store& store, Lock& lock) {
  if (store.space.backed() < store.space.capacity()) co_return;
  const std::function<void(BlockNo)> ignore = [](BlockNo /*block*/) {};
  co_await store.space.for_each_stored(lock, ignore);
  if (store.space.damaged_maps() == 0) co_return;
  const Progress silent;
  Result<Census> census = co_await take_census(store, lock, Reach::kNodes, silent);
  // A node that comes back must not find another's node in the place of its child: the cache goes by block alone.
  if (std::ranges::any_of(census->bad_nodes, [](const Miss& node) { return node.level > 1; })) co_return;
  co_await correct_map(store, lock, census->leaked, false);
}

Task<Status> rebuild(Store& store, Lock& lock) {
  Result<Census> census = co_await bury_bad_nodes(store, lock);
  if (!census) co_return Error(census.error().code, "cannot repair the pool: " + census.error().message);

  CheckReport& findings = store.findings;
  if (const std::uint64_t count = census->leaked.size(); count > 0)
    findings.add_mended(fmt::format("freed {} leaked blocks", count));
  if (const std::uint64_t count = census->unmarked.size(); count > 0)
    findings.add_mended(fmt::format("marked {} blocks as in use", count));
  co_await correct_map(store, lock, census->unmarked, true);
  co_await correct_map(store, lock, census->leaked, false);
  if (store.space.damaged_maps() > 0)
    findings.add_mended(fmt::format("rebuilt {} pages of the allocation map", store.space.damaged_maps()));
  store.space.forget_damage();

  if (const std::size_t count = wrong_counters(store, *census).size(); count > 0)
    findings.add_mended(fmt::format("corrected {} counters", count));
  store.forest.correct_nodes(census->nodes);
  for (const auto& [id, version] : store.catalog.versions()) {
    const std::uint64_t mapped = version->intact() ? census->mapped[id] : version->mapped;
    const bool holed = census->hit.contains(id);
    if (version->mapped == mapped && version->owned == census->owned[id] && version->holed == holed) continue;
    version->holed = holed;
    version->mapped = mapped;
    version->owned = census->owned[id];
    store.catalog.touch(*version);
  }
  co_return {};
}

}  // namespace coppice::engine
