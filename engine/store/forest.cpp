#include "engine/store/forest.h"

namespace coppice::engine {
namespace {

constexpr std::size_t kSlotsPerCompare = 8192;

bool is_private(const Version& head, const Pointer& pointer) { return pointer && pointer.birth() >= head.watermark; }

// Only its writer changes a dirty node in place. Were it also any version that has come to own it, replay, which
// does not repeat the collector's work, could need more blocks than the pool has.
bool in_place(const Version& head, const Node& node) {
  return node.state == Node::State::kDirty && node.writer == head.id;
}

}  // namespace

Version& owner_of(Version& holder, const Pointer& pointer) {
  Version* owner = &holder;
  while (pointer.birth() < owner->watermark && owner->parent != nullptr) owner = owner->parent;
  return *owner;
}

std::optional<Miss> Forest::slots(const Root& root, int level, std::uint64_t position,
                                  std::span<const Pointer>& found) {
  found = {};
  if (level > root.height + 1 || position >= geometry_.span(std::max<int>(level, root.height))) return std::nullopt;
  std::span<const Pointer> current(&root.pointer, 1);
  for (int at = root.height; at >= level; --at) {
    const Pointer& pointer = current[geometry_.slot(at + 1, position)];
    if (!pointer) return std::nullopt;
    const Node* node = cache_.find(pointer, at);
    if (node == nullptr) return Miss{pointer, at};
    current = node->slots;
  }
  found = current;
  return std::nullopt;
}

std::optional<Miss> Forest::lookup(const Root& root, std::uint64_t position, std::span<Pointer> found) {
  while (!found.empty()) {
    std::span<const Pointer> leaf;
    if (const auto miss = slots(root, 1, position, leaf)) return miss;
    const std::size_t first = geometry_.slot(1, position);
    const std::size_t count = std::min(found.size(), geometry_.fanout() - first);
    if (leaf.empty()) {
      std::fill_n(found.begin(), count, Pointer());
    } else {
      std::copy_n(&leaf[first], count, found.data());
    }
    found = found.subspan(count);
    position += count;
  }
  return std::nullopt;
}

// A subtree. Seen from above its own level, as the root of a short tree is, it hangs from slot 0.
struct Forest::Side {
  Pointer pointer;
  int level = 0;
};

struct Forest::Walk {
  std::uint64_t& cursor;
  std::uint64_t end;
  const Visitor& visit;
  std::size_t work = 0;
  std::optional<Miss> miss;
};

std::optional<Miss> Forest::compare(const Root& from, const Root& to, std::uint64_t& cursor, std::uint64_t end,
                                    const Visitor& visit) {
  Walk walk{cursor, end, visit};
  const int height = std::max(from.height, to.height);
  if (cursor >= geometry_.span(height) ||
      compare(walk, {from.pointer, from.height}, {to.pointer, to.height}, height, 0)) {
    cursor = end;
  }
  return walk.miss;
}

// Whether it dealt with the whole subtree.
bool Forest::compare(Walk& walk, Side from, Side to, int level, std::uint64_t base) {
  if (from.pointer.block() == to.pointer.block() && !to.pointer.lost()) return true;
  if (level == 0) return walk.visit(base, to.pointer);
  if (walk.work > kSlotsPerCompare) return false;

  const std::array<const Side*, 2> sides = {&from, &to};
  std::array<const Node*, 2> nodes{};
  for (std::size_t side = 0; side < sides.size(); ++side) {
    if (!sides[side]->pointer || sides[side]->level < level) continue;
    nodes[side] = cache_.find(sides[side]->pointer, level);
    if (nodes[side] != nullptr) continue;
    walk.miss = Miss{sides[side]->pointer, level};
    return false;
  }
  const auto child = [&](std::size_t side, std::size_t slot) {
    if (nodes[side] != nullptr) return Side{nodes[side]->slots[slot], level - 1};
    return slot == 0 ? *sides[side] : Side();
  };
  const std::uint64_t span = geometry_.span(level - 1);
  for (std::size_t slot = (walk.cursor - base) / span; slot < geometry_.fanout() && walk.cursor < walk.end; ++slot) {
    if (!compare(walk, child(0, slot), child(1, slot), level - 1, base + slot * span)) return false;
    walk.cursor = std::min(walk.end, base + (slot + 1) * span);
    ++walk.work;
  }
  return true;
}

std::optional<Miss> Forest::survey(const Version& head, std::uint64_t position, std::uint64_t count, bool unmap,
                                   Survey& survey) {
  const std::uint64_t end = position + count;
  const Root& root = head.root;
  const int height = unmap ? root.height : std::max<int>(root.height, geometry_.height_for(end));
  survey.growth = survey.nodes = root.pointer ? height - root.height : 0;
  std::uint64_t freed = 0;
  while (position < end) {
    const std::uint64_t stop = std::min(end, round_down(position, geometry_.fanout()) + geometry_.fanout());
    const bool within = position < geometry_.span(root.height);
    Pointer pointer = within ? root.pointer : Pointer();
    const Node* node = nullptr;
    for (int level = pointer ? root.height : height; level >= 1; --level) {
      node = pointer ? cache_.find_to_change(pointer, level) : nullptr;
      if (pointer && node == nullptr) return Miss{pointer, level};
      if (node == nullptr || !in_place(head, *node)) ++survey.nodes;
      if (!is_private(head, pointer)) ++survey.growth;
      pointer = node != nullptr ? node->slots[geometry_.slot(level, position)] : Pointer();
    }
    for (; position < stop; ++position) {
      const bool owned = node != nullptr && is_private(head, node->slots[geometry_.slot(1, position)]);
      if (unmap && owned) ++freed;
      if (!unmap && !owned) ++survey.growth;
    }
  }
  survey.growth -= std::min(survey.growth, freed);
  return std::nullopt;
}

struct Forest::Edit {
  Version& head;
  std::uint64_t first;
  std::uint64_t end;
  std::span<const Pointer> pointers;  // None to unmap.
};

void Forest::apply(Version& head, const WriteRecord& record) {
  Pointers pointers;
  for (const Run& run : record.runs) {
    space_.commit(run);
    for (std::uint32_t at = 0; at < run.count; ++at) {
      pointers.emplace_back(run.first + at, head.watermark, record.checksums[pointers.size()].value());
    }
  }
  Edit change{head, record.position, record.position + pointers.size(), {pointers.data(), pointers.size()}};
  for (Root& root = head.root; change.end > geometry_.span(root.height); ++root.height) {
    const Pointer below = root.pointer;
    if (below) add_node(head, root.pointer, root.height + 1, nullptr).slots[0] = below;
  }
  head.mapped += pointers.size();
  head.owned += pointers.size();
  edit(change, head.root.pointer, head.root.height, 0);
  catalog_.touch(head);
  cache_.shrink();
}

void Forest::apply(Version& head, const UnmapRecord& record) {
  if (!head.root.pointer || record.position >= geometry_.span(head.root.height)) return;
  Edit change{head, record.position, record.position + record.count, {}};
  edit(change, head.root.pointer, head.root.height, 0);
  catalog_.touch(head);
  cache_.shrink();
}

void Forest::edit(Edit& change, Pointer& slot, int level, std::uint64_t base) {
  const bool unmap = change.pointers.empty();
  Node& node = writable(change.head, slot, level, base);
  const std::uint64_t span = geometry_.span(level - 1);
  const std::uint64_t end = std::min(change.end, base + geometry_.span(level));
  for (std::uint64_t position = std::max(base, round_down(change.first, span)); position < end; position += span) {
    Pointer& child = node.slots[geometry_.slot(level, position)];
    if (level > 1) {
      if (child || !unmap) edit(change, child, level - 1, position);
      continue;
    }
    if (child && !child.lost()) {
      --change.head.mapped;
      drop(change.head, 0, position, child);
    }
    child = unmap ? Pointer() : change.pointers[position - change.first];
  }
  if (unmap && all_zero(std::as_bytes(std::span(node.slots)))) drop(change.head, level, base, std::exchange(slot, {}));
}

Node& Forest::writable(Version& head, Pointer& slot, int level, std::uint64_t base) {
  const Pointer old = slot;
  if (!old) return add_node(head, slot, level, nullptr);
  Node* source = cache_.find_to_change(old, level);
  INVARIANT(source != nullptr);
  if (in_place(head, *source)) return *source;
  Node& copy = add_node(head, slot, level, source);
  cache_.end_giving_up(old);
  // Nothing was lost beyond the end, and no write could heal it there before the volume grows into it.
  for (std::size_t at = copy.slots.size(); at-- > 0;) {
    if (!copy.slots[at].lost() || base + at * geometry_.span(level - 1) < geometry_.blocks_in(head.size)) break;
    copy.slots[at] = {};
  }
  if (!old.lost()) drop(head, level, base, old);
  return copy;
}

Node& Forest::add_node(Version& head, Pointer& slot, int level, const Node* source) {
  slot = Pointer(space_.commit_spare(), head.watermark, Pointer::kUnsealed);
  ++head.owned;
  ++nodes_;
  return cache_.create(slot.block(), level, head.id, source);
}

void Forest::drop(Version& head, int level, std::uint64_t position, Pointer pointer) {
  if (is_private(head, pointer) || head.parent == nullptr) {
    release(head, level, pointer);
  } else if (!head.parent->whole()) {
    doubts_.try_emplace(pointer.block(), Doubt{&head, level, position, pointer});
  }
}

void Forest::account_release(Version& holder, int level, const Pointer& pointer) {
  Version& owner = owner_of(holder, pointer);
  owner.owned -= std::min<std::uint64_t>(owner.owned, 1);
  if (!owner.changed) catalog_.touch(owner);
  if (!doubts_.empty()) doubts_.erase(pointer.block());
  if (level == 0) return;
  --nodes_;
  cache_.forget(pointer.block());
}

void Forest::release(Version& holder, int level, const Pointer& pointer) {
  account_release(holder, level, pointer);
  space_.release({pointer.block(), 1});
}

}  // namespace coppice::engine
