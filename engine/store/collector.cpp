#include "engine/store/collector.h"

#include "engine/store/sole_walk.h"

namespace coppice::engine {
namespace {

constexpr std::size_t kNodesPerStep = 32;
constexpr std::size_t kDoubtsPerBreath = 64;
constexpr std::size_t kFewDoubts = 64;
constexpr int kMostStalls = 300;  // A second apart. After that the node counts as lost, so that other deletions go on.
// What waits to be erased is one catalogue entry, which must fit in the reserves of a full pool.
constexpr std::size_t kErasingRunsWhenFull = 128;
constexpr std::size_t kErasingRuns = 4096;
constexpr std::uint64_t kErasingBytes = 128 * kMiB;

}  // namespace

Task<> Collector::step(Lock& lock) {
  co_await judge(lock);
  if (!store_.catalog.doomed().empty()) co_await advance(lock);
  if (store_.forest.doubts().empty()) store_.catalog.tidy();
  store_.note_activity();
  store_.progress.notify_all();
}

Task<> Collector::settle(Lock& lock) {
  std::map<BlockNo, Doubt>& doubts = store_.forest.doubts();
  if (doubts.size() > kFewDoubts) co_await judge(lock);
  store_.cutting = true;  // Whoever could raise more waits.
  while (!doubts.empty()) co_await judge(lock);
  store_.cutting = false;
  store_.catalog.tidy();
  store_.progress.notify_all();
}

// A doubt leaves the list before it is judged, so a relative that drops the block meanwhile raises it again.
Task<> Collector::judge(Lock& lock) {
  std::map<BlockNo, Doubt>& doubts = store_.forest.doubts();
  BlockNo next = BlockNo::kNone;
  for (std::size_t left = doubts.size(); left > 0; --left) {
    const auto found = doubts.lower_bound(next);
    if (found == doubts.end()) break;
    next = found->first + 1;
    const Doubt doubt = doubts.extract(found).mapped();
    const int level = doubt.level + 1;
    Candidates candidates{level, round_down(doubt.position, store_.geometry.span(level))};
    candidates.slots.emplace_back(store_.geometry.slot(level, doubt.position), doubt.pointer);
    const Status asked = co_await strike_shared(store_, lock, *doubt.dropper, candidates);
    // The cut cannot wait for the device. At worst this one block is leaked.
    if (!asked)
      store_.blocks.log(Severity::kWarning,
                        "a block may be leaked until `pool check --repair`: " + asked.error().message);
    if (!candidates.slots.empty()) {
      store_.forest.release(*doubt.dropper, doubt.level, doubt.pointer);
      ++collected_;
    }
    if (left % kDoubtsPerBreath == 0) co_await breathe(lock);
  }
}

Task<> Collector::advance(Lock& lock) {
  Version& dying = *store_.catalog.doomed().front();
  dying.state = Version::State::kDying;
  const auto let_go = [&](int level, const Pointer& pointer) {
    ++collected_;
    if (!dying.erase) return store_.forest.release(dying, level, pointer);
    store_.forest.account_release(dying, level, pointer);
    append_run(store_.erasing, {pointer.block(), 1});
    store_.erasing_changed = true;
    if (const auto tally = erased_.find(dying.id); tally != erased_.end() && level == 0) ++tally->second;
  };
  SoleWalk walk(store_, dying, dying.cursor, let_go);
  const bool finished = co_await walk.run(lock, dying.erase ? 1 : kNodesPerStep, stalls_ < kMostStalls);
  stalls_ = walk.stalled() ? stalls_ + 1 : 0;
  if (!walk.status() && !walk.stalled())
    store_.blocks.log(Severity::kError,
                      "space is leaked until `pool check --repair` below " + walk.status().error().message);
  store_.catalog.touch(dying);
  if (finished) store_.catalog.make_ghost();

  std::uint64_t erasing = 0;
  for (const Run& run : store_.erasing) erasing += run.count;
  const bool roomy = store_.available() > static_cast<std::int64_t>(store_.geometry.blocks_in(kMiB));
  if (erasing > 0 && (finished || erasing >= store_.geometry.blocks_in(kErasingBytes) ||
                      store_.erasing.size() >= (roomy ? kErasingRuns : kErasingRunsWhenFull))) {
    store_.checkpoint_wanted = true;
  }
}

Task<Status> Collector::erase(Lock& lock) {
  if (store_.erasing.empty()) co_return {};
  {
    const Unlocked unlocked(lock);  // Only the holder of Store::maintenance changes the list.
    const Buffer zeros = Buffer::zeroed(kMiB);
    const std::uint64_t most = store_.geometry.blocks_in(zeros.size());
    for (const Run& run : store_.erasing) {
      for (std::uint64_t done = 0; done < run.count; done += most) {
        const ConstBytes piece = zeros.bytes().first(std::min(most, run.count - done) * store_.geometry.block_size());
        CO_TRY(co_await store_.blocks.write(run.first + done, piece));
      }
    }
  }
  CO_TRY(co_await store_.journal.flush_all(lock));
  for (const Run& run : std::exchange(store_.erasing, {})) store_.space.release(run);
  store_.erasing_changed = true;
  store_.note_activity();
  co_return {};
}

}  // namespace coppice::engine
