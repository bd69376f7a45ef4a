#include "engine/store/sole_walk.h"

namespace coppice::engine {
namespace {

constexpr int kReadAttempts = 3;

// A failed read here leaks space for good, so it is worth another try.
Task<Status> fetch_patiently(Store& store, Lock& lock, const Version& version, std::uint64_t position, Miss miss,
                             Pins& pins) {
  Status status;
  for (int attempt = 0; attempt < kReadAttempts; ++attempt) {
    status = co_await store.fetch(lock, version, position, miss, pins);
    if (status) break;
  }
  co_return status;
}

// The relatives to ask about the candidates that were born below `bound`.
class Inquiry {
 public:
  Inquiry(Store& store, Candidates& candidates, std::uint64_t bound)
      : store_(store), candidates_(candidates), bound_(bound) {}

  bool settled() const {
    return std::ranges::none_of(candidates_.slots, [this](const auto& slot) { return slot.second.birth() < bound_; });
  }

  void concede() {
    std::erase_if(candidates_.slots, [this](const auto& slot) { return slot.second.birth() < bound_; });
  }

  // Asks the children of `top` but `skip`, and through those that are not intact their children in turn.
  Task<> ask_heirs(Lock& lock, const Version& top, const Version* skip) {
    std::vector<const Version*> open = {&top};
    while (!open.empty()) {
      const Version& parent = *open.back();
      open.pop_back();
      for (std::size_t at = 0; at < parent.children.size(); ++at) {  // NOLINT(modernize-loop-convert): it can grow.
        const Version& child = *parent.children[at];
        if (settled()) co_return;
        if (&child == skip) continue;
        if (!child.intact()) open.push_back(&child);
        co_await ask(lock, child);
      }
    }
  }

  Task<> ask(Lock& lock, const Version& relative) {
    const std::uint64_t span = store_.geometry.span(candidates_.level - 1);
    const std::uint64_t cursor = relative.state == Version::State::kDying ? relative.cursor : 0;
    const auto ahead = [&](std::size_t slot) { return candidates_.base + (slot + 1) * span > cursor; };
    if (candidates_.slots.empty() || !ahead(candidates_.slots.back().first)) co_return;

    std::span<const Pointer> theirs;
    for (Pins pins;;) {
      const std::optional<Miss> miss = store_.forest.slots(relative.root, candidates_.level, candidates_.base, theirs);
      if (!miss) break;
      const Status fetched = co_await fetch_patiently(store_, lock, relative, candidates_.base, *miss, pins);
      if (!fetched) co_return concede();
    }
    std::erase_if(candidates_.slots, [&](const auto& mine) {
      return mine.first < theirs.size() && ahead(mine.first) && theirs[mine.first].block() == mine.second.block();
    });
  }

 private:
  Store& store_;
  Candidates& candidates_;
  std::uint64_t bound_;
};

}  // namespace

Task<> strike_shared(Store& store, Lock& lock, Version& self, Candidates& candidates) {
  if (self.parent != nullptr && self.parent->intact()) Inquiry(store, candidates, self.watermark).concede();
  Inquiry below(store, candidates, UINT64_MAX);
  co_await below.ask_heirs(lock, self, nullptr);
  for (const Version* at = &self; at->parent != nullptr; at = at->parent) {
    Inquiry inherited(store, candidates, at->watermark);
    if (at->parent->intact()) inherited.concede();
    if (inherited.settled()) break;
    co_await inherited.ask(lock, *at->parent);
    co_await inherited.ask_heirs(lock, *at->parent, at);
  }
}

Candidates SoleWalk::list(int level, std::uint64_t base, std::span<const Pointer> slots) const {
  Candidates candidates{level, base};
  const std::uint64_t span = store_.geometry.span(level - 1);
  for (std::size_t slot = (std::max(cursor_, base) - base) / span; slot < slots.size(); ++slot) {
    if (slots[slot]) candidates.slots.emplace_back(slot, slots[slot]);
  }
  return candidates;
}

Task<bool> SoleWalk::run(Lock& lock, std::size_t nodes) {
  budget_ = nodes;
  return walk(lock, list(version_.root.height + 1, 0, {&version_.root.pointer, 1}));
}

Task<bool> SoleWalk::walk(Lock& lock, Candidates candidates) {
  co_await strike_shared(store_, lock, version_, candidates);
  const int level = candidates.level - 1;
  const std::uint64_t span = store_.geometry.span(level);
  for (const auto& candidate : candidates.slots) {
    const Pointer pointer = candidate.second;
    const std::uint64_t position = candidates.base + candidate.first * span;
    cursor_ = std::max(cursor_, position);
    if (level > 0) {
      if (budget_ == 0) co_return false;
      Pins pins;
      const Miss node{pointer, level};
      const Status fetched = co_await fetch_patiently(store_, lock, version_, position, node, pins);
      if (fetched) {
        Candidates children = list(level, position, pins.back()->slots);
        const bool finished = co_await walk(lock, std::move(children));
        if (!finished) co_return false;
      } else if (status_) {
        status_ = fetched;
      }
      budget_ -= std::min<std::size_t>(budget_, 1);
    }
    visit_(level, pointer);
    cursor_ = position + span;
    if (level > 0) co_await breathe(lock);
  }
  co_return true;
}

}  // namespace coppice::engine
