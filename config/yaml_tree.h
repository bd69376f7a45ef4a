// YAML as a tree of text with line numbers. Aliases and merge keys are resolved, and no scalar is interpreted.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "base/bytes.h"
#include "config/problems.h"

namespace coppice::config {

inline constexpr std::size_t kMaxFileSize = kMiB;

struct Node {
  enum class Kind : std::uint8_t { kEmpty, kText, kList, kMap };

  struct Child {
    std::string key;  // Empty in a list.
    int line = 0;
    std::shared_ptr<const Node> value;
  };

  // Nothing was written, or one of YAML's words for nothing.
  bool null() const { return kind == Kind::kEmpty || null_word; }

  Kind kind = Kind::kEmpty;
  int line = 0;
  std::string text;
  bool plain = false;      // Without quotes.
  bool null_word = false;  // "null" or "~" without quotes.
  std::vector<Child> children;
  std::size_t weight = 0;  // About the bytes that it would take with every alias written out.
};

// The one document in `bytes`. Null if a fault, which is added to `problems`, left nothing to read.
std::shared_ptr<const Node> parse_yaml(std::string_view bytes, Problems& problems);

}  // namespace coppice::config
