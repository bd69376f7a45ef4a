#pragma once

#include <boost/container/small_vector.hpp>
#include <boost/intrusive/list.hpp>
#include <boost/unordered/unordered_flat_map.hpp>
#include <boost/unordered/unordered_flat_set.hpp>
#include <deque>
#include <memory>
#include <vector>

#include "engine/store/node_memory.h"
#include "engine/store/space_map.h"

namespace coppice::engine {

// A block of pointers. A leaf, at level 1, points to data; a node at level n points to nodes at level n - 1.
struct Node : boost::intrusive::list_base_hook<> {
  enum class State : std::uint8_t {
    kClean,
    kDirty,   // Made since the last cut. Only its writer changes it.
    kFrozen,  // The running checkpoint is writing it.
  };

  BlockNo block = BlockNo::kNone;
  int level = 0;
  State state = State::kClean;
  DiskId writer = DiskId::kNone;
  std::uint32_t checksum = Pointer::kUnsealed;  // Set while it is frozen.
  bool freed = false;                           // Before it was ever written, so it need not be.
  bool proven = false;                          // In the cache's main queue.
  bool referenced = false;
  std::span<Pointer> slots;
};

// A node that an operation needs and the cache lacks.
struct Miss {
  Pointer pointer;
  int level = 0;
};

// Keeps nodes in the cache while an operation waits for others.
using Pins = boost::container::small_vector<std::shared_ptr<Node>, 2>;

// The one cache of tree nodes, keyed by block so that clones share entries. A new node waits in a short queue, and
// enters the main one only if it is wanted again after leaving that: a scan cannot flush what is in steady use (2Q).
// Dirty and frozen nodes count against the bound, and stay. The pool's lock guards it.
class NodeCache {
 public:
  NodeCache(Blocks& blocks, const SpaceMap& space, std::uint64_t bytes);
  ~NodeCache();

  // A lost pointer leads to a node of lost pointers.
  Node* find(const Pointer& pointer, int level);
  // Lets the next change below a damaged node take it for lost. Other holders, and readers, go on trying to read it.
  void give_up(const Miss& miss) { given_up_.insert_or_assign(raw(miss.pointer.block()), miss.pointer.checksum()); }
  Node* find_to_change(const Pointer& pointer, int level);
  void end_giving_up(const Pointer& pointer) { given_up_.erase(raw(pointer.block())); }
  // Brings the node in, and pins it as the last of `pins`. The caller keeps its block from being reused meanwhile.
  Task<Status> load(Lock& lock, Miss miss, Pins& pins);
  // A dirty copy of `source`, or an empty node. It evicts nothing, so call shrink() when the change is complete.
  Node& create(BlockNo block, int level, DiskId writer, const Node* source);
  void shrink();
  // The node's block has been released. The next shrink() drops it.
  void forget(BlockNo block);

  // A checkpoint calls these in this order. Pointers to frozen nodes have no checksum until seal(): it fills in those
  // within frozen nodes, then lets `seal_roots` do the roots, then does those in the nodes made since.
  void cut();
  Task<> seal(Lock& lock, const std::function<void()>& seal_roots);
  void seal(Pointer& pointer) const;
  Task<Status> write_frozen(Lock& lock);
  void finish();

  std::size_t capacity() const { return capacity_; }
  std::size_t size() const { return nodes_.size(); }
  std::size_t dirty() const { return dirty_.size(); }
  std::size_t frozen() const { return frozen_.size(); }
  std::uint64_t bytes_per_node() const;
  std::uint64_t hits() const { return hits_; }
  std::uint64_t misses() const { return misses_; }

 private:
  using Queue = boost::intrusive::list<Node>;

  Node& insert(BlockNo block, int level);
  void enqueue(Node& node);
  std::shared_ptr<Node> remove(Node& node);
  std::shared_ptr<Node> evict();
  void drop_if_clean(BlockNo block);
  std::shared_ptr<Node> blank();

  Blocks& blocks_;
  const SpaceMap& space_;
  std::size_t capacity_;
  NodeMemory memory_;
  boost::unordered_flat_map<std::uint64_t, std::shared_ptr<Node>> nodes_;
  Queue trial_;
  Queue main_;
  std::deque<std::uint64_t> left_order_;  // Blocks that lately left the trial queue.
  boost::unordered_flat_set<std::uint64_t> left_;
  std::vector<std::shared_ptr<Node>> unused_;  // To use again, once nothing pins them.
  std::vector<BlockNo> released_;
  std::vector<Node*> dirty_;
  std::vector<Node*> frozen_;
  std::map<BlockNo, Condition> loading_;
  Node lost_;
  boost::unordered_flat_map<std::uint64_t, std::uint32_t> given_up_;  // Checksums by block.
  std::uint64_t hits_ = 0;
  std::uint64_t misses_ = 0;
};

}  // namespace coppice::engine
