#include "engine/store/sole_walk.h"

namespace coppice::engine {
namespace {

// The relatives to ask about the candidates that were born below `bound`.
class Inquiry {
 public:
  Inquiry(Store& store, Candidates& candidates, std::uint64_t bound, Status& status)
      : store_(store), candidates_(candidates), bound_(bound), status_(status) {}

  bool settled() const {
    return std::ranges::none_of(candidates_.slots, [this](const auto& slot) { return slot.second.birth() < bound_; });
  }

  void concede() {
    std::erase_if(candidates_.slots, [this](const auto& slot) { return slot.second.birth() < bound_; });
  }

  // Asks the children of `top` but `skip`, and through those that cannot answer for them their children in turn.
  Task<> ask_heirs(Lock& lock, Version& top, const Version* skip) {
    std::vector<Version*> open = {&top};
    while (!open.empty() && !settled()) {
      Version& parent = *open.back();
      open.pop_back();
      const std::size_t count = parent.children.size();
      for (std::size_t step = 0, first = parent.likely_heir; step < count && !settled(); ++step) {
        parent.likely_heir = (first + step) % count;
        Version& child = *parent.children[parent.likely_heir];
        if (&child == skip) continue;
        const bool knows = co_await ask(lock, child);
        if (!child.intact() || !knows) open.push_back(&child);
      }
    }
  }

  // False if it has lost the place of a candidate, which its heirs may then hold without it.
  Task<bool> ask(Lock& lock, const Version& relative) {
    const std::uint64_t span = store_.geometry.span(candidates_.level - 1);
    const std::uint64_t cursor = relative.state == Version::State::kDying ? relative.cursor : 0;
    const auto ahead = [&](std::size_t slot) { return candidates_.base + (slot + 1) * span > cursor; };
    if (candidates_.slots.empty() || !ahead(candidates_.slots.back().first)) co_return true;

    std::span<const Pointer> theirs;
    for (Pins pins;;) {
      const std::optional<Miss> miss = store_.forest.slots(relative.root, candidates_.level, candidates_.base, theirs);
      if (!miss) break;
      const Status fetched = co_await store_.fetch(lock, relative, candidates_.base, *miss, pins);
      if (!fetched) {
        status_ = fetched;
        concede();
        co_return true;
      }
    }
    std::erase_if(candidates_.slots, [&](const auto& mine) {
      return mine.first < theirs.size() && ahead(mine.first) && theirs[mine.first].block() == mine.second.block();
    });
    co_return std::ranges::none_of(
        candidates_.slots, [&](const auto& mine) { return mine.first < theirs.size() && theirs[mine.first].lost(); });
  }

 private:
  Store& store_;
  Candidates& candidates_;
  std::uint64_t bound_;
  Status& status_;
};

}  // namespace

Task<Status> strike_shared(Store& store, Lock& lock, Version& self, Candidates& candidates) {
  Status status;
  if (self.parent != nullptr && self.parent->whole()) Inquiry(store, candidates, self.watermark, status).concede();
  Inquiry below(store, candidates, UINT64_MAX, status);
  co_await below.ask_heirs(lock, self, nullptr);
  for (const Version* at = &self; at->parent != nullptr; at = at->parent) {
    Inquiry inherited(store, candidates, at->watermark, status);
    if (at->parent->whole()) inherited.concede();
    if (inherited.settled()) break;
    co_await inherited.ask(lock, *at->parent);
    co_await inherited.ask_heirs(lock, *at->parent, at);
  }
  co_return status;
}

Candidates SoleWalk::list(int level, std::uint64_t base, std::span<const Pointer> slots) const {
  Candidates candidates{level, base};
  const std::uint64_t span = store_.geometry.span(level - 1);
  for (std::size_t slot = (std::max(cursor_, base) - base) / span; slot < slots.size(); ++slot) {
    if (slots[slot] && !slots[slot].lost()) candidates.slots.emplace_back(slot, slots[slot]);
  }
  return candidates;
}

bool SoleWalk::stops_at(const Status& status) {
  if (status) return false;
  status_ = status;
  return stalled_ = patient_ && status.error().code != ErrorCode::kCorrupt;
}

Task<bool> SoleWalk::run(Lock& lock, std::size_t nodes, bool patient) {
  patient_ = patient;
  budget_ = nodes;
  return walk(lock, list(version_.root.height + 1, 0, {&version_.root.pointer, 1}));
}

Task<bool> SoleWalk::walk(Lock& lock, Candidates candidates) {
  const Status asked = co_await strike_shared(store_, lock, version_, candidates);
  if (stops_at(asked)) co_return false;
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
      const Status fetched = co_await store_.fetch(lock, version_, position, node, pins);
      if (stops_at(fetched)) co_return false;
      if (fetched) {
        Candidates children = list(level, position, pins.back()->slots);
        const bool finished = co_await walk(lock, std::move(children));
        if (!finished) co_return false;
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
