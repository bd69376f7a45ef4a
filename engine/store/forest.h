#pragma once

#include <map>
#include <optional>

#include "engine/store/catalog.h"
#include "engine/store/node_cache.h"

namespace coppice::engine {

using Pointers = boost::container::small_vector<Pointer, 8>;

// A pointer that a volume dropped while the block's owner was deleted. Whether any other version holds it is for the
// collector to judge, before the next cut.
struct Doubt {
  Version* dropper = nullptr;
  int level = 0;  // Of what it points to.
  std::uint64_t position = 0;
  Pointer pointer;
};

// The radix trees of all versions. No call waits: one that needs a node which is not cached changes nothing and
// returns a Miss, to be loaded before calling again. The pool's lock guards it.
class Forest {
 public:
  // What changing a range would take.
  struct Survey {
    std::uint32_t nodes = 0;   // At least as many as it would copy or add.
    std::uint64_t growth = 0;  // At least as many blocks as would be in use afterwards that are not now.
  };

  // Is told of each position where two trees differ, and returns whether to go on.
  using Visitor = std::function<bool(std::uint64_t position, const Pointer& to)>;

  Forest(const Geometry& geometry, NodeCache& cache, SpaceMap& space, Catalog& catalog, std::uint64_t nodes)
      : geometry_(geometry), cache_(cache), space_(space), catalog_(catalog), nodes_(nodes) {}

  // The slots of the node at `level` above `position`; none for a hole. One level above the root, the root alone.
  [[nodiscard]] std::optional<Miss> slots(const Root& root, int level, std::uint64_t position,
                                          std::span<const Pointer>& found);
  [[nodiscard]] std::optional<Miss> lookup(const Root& root, std::uint64_t position, std::span<Pointer> found);
  // Walks two trees in step from `cursor` to `end`, skipping what they share. It also stops when the visitor says so
  // or after some work, and leaves `cursor` at the first position that it has not dealt with.
  [[nodiscard]] std::optional<Miss> compare(const Root& from, const Root& to, std::uint64_t& cursor, std::uint64_t end,
                                            const Visitor& visit);

  [[nodiscard]] std::optional<Miss> survey(const Version& head, std::uint64_t position, std::uint64_t count, bool unmap,
                                           Survey& survey);
  // These follow a survey of the same range, under the same hold of the lock, and need that many spare blocks.
  void apply(Version& head, const WriteRecord& record);
  void apply(Version& head, const UnmapRecord& record);

  // No version holds the pointer any more, and `holder` was the last.
  void account_release(Version& holder, int level, const Pointer& pointer);
  void release(Version& holder, int level, const Pointer& pointer);
  std::map<BlockNo, Doubt>& doubts() { return doubts_; }
  const std::map<BlockNo, Doubt>& doubts() const { return doubts_; }
  std::uint64_t nodes() const { return nodes_; }
  void correct_nodes(std::uint64_t nodes) { nodes_ = nodes; }

 private:
  struct Edit;
  struct Side;
  struct Walk;

  void edit(Edit& change, Pointer& slot, int level, std::uint64_t base);
  Node& writable(Version& head, Pointer& slot, int level, std::uint64_t base);
  Node& add_node(Version& head, Pointer& slot, int level, const Node* source);
  void drop(Version& head, int level, std::uint64_t position, Pointer pointer);
  bool compare(Walk& walk, Side from, Side to, int level, std::uint64_t base);

  Geometry geometry_;
  NodeCache& cache_;
  SpaceMap& space_;
  Catalog& catalog_;
  std::map<BlockNo, Doubt> doubts_;
  std::uint64_t nodes_;
};

// The version that owns a pointer which `holder` has or had.
Version& owner_of(Version& holder, const Pointer& pointer);

}  // namespace coppice::engine
