#include "server/cli/tree.h"

#include <algorithm>
#include <map>

#include "server/cli/output.h"

namespace coppice::cli {
namespace {

// Forks below this depth are drawn at it.
constexpr std::size_t kMaxDepth = 24;

struct Node {
  View view;
  std::vector<Node*> children;  // Oldest first.
  bool leads_to_volume = false;

  bool same_volume(const Node& other) const { return view["volume_id"].number() == other.view["volume_id"].number(); }
};

// A line of descent that is still to be drawn.
struct Branch {
  Node* node;
  std::string first_prefix;
  std::string prefix;
  std::size_t depth = 0;
};

// Takes the child that carries on the node's line out of its children.
Node* take_heir(Node& node) {
  auto heir = node.children.end();
  for (auto child = node.children.begin(); child != node.children.end(); ++child) {
    if (!node.same_volume(**child)) continue;
    heir = child;
    if ((*child)->leads_to_volume) break;
  }
  if (heir == node.children.end()) return nullptr;
  Node* const taken = *heir;
  node.children.erase(heir);
  return taken;
}

void push_children(const Branch& branch, std::vector<Branch>& pending) {
  Node* const heir = take_heir(*branch.node);
  if (heir != nullptr) pending.push_back({heir, branch.prefix, branch.prefix, branch.depth});
  const std::vector<Node*>& forks = branch.node->children;
  for (auto fork = forks.rbegin(); fork != forks.rend(); ++fork) {
    const bool last = heir == nullptr && fork == forks.rbegin();
    if (branch.depth < kMaxDepth) {
      pending.push_back(
          {*fork, branch.prefix + (last ? "└─ " : "├─ "), branch.prefix + (last ? "   " : "│  "), branch.depth + 1});
    } else {
      pending.push_back({*fork, branch.prefix + "…─ ", branch.prefix, branch.depth});
    }
  }
}

}  // namespace

void print_tree(View nodes) {
  std::map<std::uint64_t, Node> by_id;
  for (const View node : nodes.items()) by_id[node["id"].number()].view = node;
  const auto parent_of = [&](const Node& node) {
    const auto parent = by_id.find(node.view["parent_id"].number());
    return parent == by_id.end() ? nullptr : &parent->second;
  };
  std::vector<Branch> pending;
  for (auto& [id, node] : by_id) {
    if (Node* const parent = parent_of(node)) {
      parent->children.push_back(&node);
    } else if (!node.view["deleted"].flag()) {
      pending.push_back({&node});
    }
    if (node.view["kind"].text() != "volume") continue;
    for (Node* up = &node; up != nullptr && up->same_volume(node) && !up->leads_to_volume; up = parent_of(*up)) {
      up->leads_to_volume = true;
    }
  }
  std::ranges::reverse(pending);

  Table table({"NAME", ">SIZE", ">USED", "CREATED"});
  while (!pending.empty()) {
    const Branch branch = std::move(pending.back());
    pending.pop_back();
    const View disk = branch.node->view;
    table.add({branch.first_prefix + disk["name"].text() + (disk["deleted"].flag() ? " (deleted)" : ""),
               size_text(disk["size"]), size_text(disk["used"]), disk["created"].text()});
    push_children(branch, pending);
  }
  table.print();
}

}  // namespace coppice::cli
