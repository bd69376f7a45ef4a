#include "engine/store/node_cache.h"

namespace coppice::engine {
namespace {

constexpr std::size_t kLeastNodes = 32;
constexpr std::uint64_t kOverheadPerNode = 192;
constexpr std::size_t kNodesPerBreath = 64;
constexpr std::size_t kWriteBatch = 2 * kMiB;

ConstBytes contents(const Node& node) { return std::as_bytes(node.slots); }

}  // namespace

NodeCache::NodeCache(Blocks& blocks, const SpaceMap& space, std::uint64_t bytes)
    : blocks_(blocks),
      space_(space),
      capacity_(std::max(kLeastNodes, bytes / bytes_per_node())),
      memory_(blocks.size()) {
  lost_.slots = memory_.take();
  std::ranges::fill(lost_.slots, Pointer::to_lost());
}

NodeCache::~NodeCache() {
  trial_.clear();
  main_.clear();
}

std::uint64_t NodeCache::bytes_per_node() const { return blocks_.size() + kOverheadPerNode; }

Node* NodeCache::find(const Pointer& pointer, int level) {
  const auto found = nodes_.find(raw(pointer.block()));
  if (found == nodes_.end() || found->second->level != level) return pointer.lost() ? &lost_ : nullptr;
  ++hits_;
  found->second->referenced = true;
  return found->second.get();
}

Node* NodeCache::find_to_change(const Pointer& pointer, int level) {
  if (Node* node = find(pointer, level)) return node;
  const auto found = given_up_.find(raw(pointer.block()));
  return found != given_up_.end() && found->second == pointer.checksum() ? &lost_ : nullptr;
}

Task<Status> NodeCache::load(Lock& lock, Miss miss, Pins& pins) {
  const BlockNo block = miss.pointer.block();
  const auto nonsense = [&] {
    return blocks_.note(Error(ErrorCode::kCorrupt, "a tree node points to the wrong place"));
  };
  while (loading_.contains(block)) co_await loading_[block].wait(lock);

  if (!nodes_.contains(raw(block))) {
    if (!space_.contains(block)) co_return nonsense();
    ++misses_;
    loading_.try_emplace(block);
    const Buffer buffer(blocks_.size());
    Status status;
    {
      const Unlocked unlocked(lock);
      status = co_await blocks_.read_checked(block, miss.pointer.checksum(), salt_of(miss.level), buffer.bytes());
    }
    loading_.extract(block).mapped().notify_all();
    CO_TRY(status);
    for (std::size_t at = 0; at < buffer.size(); at += sizeof(Pointer)) {
      const auto child = coppice::load<Pointer>(buffer.bytes().subspan(at, sizeof(Pointer)));
      if (child && !space_.admits(child)) co_return nonsense();
    }
    if (!nodes_.contains(raw(block))) {
      Node& node = insert(block, miss.level);
      std::memcpy(node.slots.data(), buffer.data(), buffer.size());
      node.proven = left_.erase(raw(block)) != 0;
      enqueue(node);
    }
  }
  const std::shared_ptr<Node>& node = nodes_.at(raw(block));
  if (node->level != miss.level) co_return nonsense();
  pins.push_back(node);
  shrink();
  co_return {};
}

std::shared_ptr<Node> NodeCache::blank() {
  const auto free =
      std::find_if(unused_.rbegin(), unused_.rend(), [](const auto& node) { return node.use_count() == 1; });
  if (free == unused_.rend()) return std::make_shared<Node>(Node{.slots = memory_.take()});
  std::swap(*free, unused_.back());
  std::shared_ptr<Node> node = std::move(unused_.back());
  unused_.pop_back();
  *node = Node{.slots = node->slots};
  return node;
}

Node& NodeCache::insert(BlockNo block, int level) {
  std::shared_ptr<Node> node = blank();
  node->block = block;
  node->level = level;
  return *(nodes_[raw(block)] = std::move(node));
}

void NodeCache::enqueue(Node& node) { (node.proven ? main_ : trial_).push_back(node); }

std::shared_ptr<Node> NodeCache::remove(Node& node) {
  Queue& queue = node.proven ? main_ : trial_;
  if (node.is_linked()) queue.erase(queue.iterator_to(node));
  const auto found = nodes_.find(raw(node.block));
  std::shared_ptr<Node> removed = std::move(found->second);
  nodes_.erase(found);
  return removed;
}

std::shared_ptr<Node> NodeCache::evict() {
  for (std::size_t left = 2 * (trial_.size() + main_.size()); left > 0; --left) {
    const bool from_trial = main_.empty() || trial_.size() > capacity_ / 8;
    Queue& queue = from_trial ? trial_ : main_;
    Node& node = queue.front();
    const bool pinned = nodes_.at(raw(node.block)).use_count() > 1;
    if (pinned || (std::exchange(node.referenced, false) && !from_trial)) {
      queue.pop_front();
      node.proven = true;
      enqueue(node);
      continue;
    }
    if (from_trial && left_.insert(raw(node.block)).second) left_order_.push_back(raw(node.block));
    if (left_order_.size() > capacity_) {
      left_.erase(left_order_.front());
      left_order_.pop_front();
    }
    return remove(node);
  }
  return nullptr;
}

Node& NodeCache::create(BlockNo block, int level, DiskId writer, const Node* source) {
  drop_if_clean(block);  // A read that was in flight when the block was last released may have left it here.
  Node& node = insert(block, level);
  if (source != nullptr) {
    std::memcpy(node.slots.data(), source->slots.data(), blocks_.size());
    node.proven = source->proven;
  } else {
    std::ranges::fill(node.slots, Pointer());
  }
  node.state = Node::State::kDirty;
  node.writer = writer;
  dirty_.push_back(&node);
  return node;
}

void NodeCache::forget(BlockNo block) {
  const auto found = nodes_.find(raw(block));
  if (found == nodes_.end()) return;
  Node& node = *found->second;
  if (node.state == Node::State::kDirty) node.freed = true;
  if (node.state == Node::State::kClean) released_.push_back(block);
}

void NodeCache::drop_if_clean(BlockNo block) {
  const auto found = nodes_.find(raw(block));
  if (found != nodes_.end() && found->second->state == Node::State::kClean) unused_.push_back(remove(*found->second));
}

void NodeCache::shrink() {
  for (const BlockNo block : released_) drop_if_clean(block);
  released_.clear();
  while (nodes_.size() > capacity_) {
    std::shared_ptr<Node> evicted = evict();
    if (!evicted) return;
    unused_.push_back(std::move(evicted));
  }
}

void NodeCache::cut() {
  frozen_.swap(dirty_);
  for (Node* node : frozen_) node->state = Node::State::kFrozen;
}

void NodeCache::seal(Pointer& pointer) const {
  if (pointer && pointer.checksum() == Pointer::kUnsealed) pointer.seal(nodes_.at(raw(pointer.block()))->checksum);
}

Task<> NodeCache::seal(Lock& lock, const std::function<void()>& seal_roots) {
  const auto seal_children = [this](Node& node) {
    if (node.level > 1) std::ranges::for_each(node.slots, [this](Pointer& child) { seal(child); });
  };
  std::ranges::sort(frozen_, {}, &Node::level);
  for (std::size_t at = 0; at < frozen_.size(); ++at) {
    Node& node = *frozen_[at];
    seal_children(node);
    node.checksum = blocks_.checksum().of_block(contents(node), salt_of(node.level));
    if (at % kNodesPerBreath == kNodesPerBreath - 1) co_await breathe(lock);
  }
  seal_roots();
  // A copy of a node that this has yet to reach joins the end of the list.
  for (std::size_t at = 0, interior = 0; at < dirty_.size(); ++at) {
    seal_children(*dirty_[at]);
    if (dirty_[at]->level > 1 && ++interior % kNodesPerBreath == 0) co_await breathe(lock);
  }
}

Task<Status> NodeCache::write_frozen(Lock& lock) {
  std::vector<const Node*> nodes;
  std::ranges::copy_if(frozen_, std::back_inserter(nodes), [](const Node* node) { return !node->freed; });
  const Unlocked unlocked(lock);  // Sealed nodes no longer change.
  std::ranges::sort(nodes, {}, &Node::block);
  for (std::size_t next = 0; next < nodes.size();) {
    const Buffer batch(std::min(kWriteBatch, (nodes.size() - next) * blocks_.size()));
    Runs runs;
    for (std::byte* out = batch.data(); out < batch.data() + batch.size(); ++next, out += blocks_.size()) {
      std::memcpy(out, nodes[next]->slots.data(), blocks_.size());
      append_run(runs, {nodes[next]->block, 1});
    }
    CO_TRY(co_await blocks_.write({runs.data(), runs.size()}, batch.bytes()));
  }
  co_return {};
}

void NodeCache::finish() {
  for (Node* node : frozen_) {
    node->state = Node::State::kClean;
    enqueue(*node);
    if (node->freed) forget(node->block);
  }
  frozen_.clear();
  shrink();
}

}  // namespace coppice::engine
