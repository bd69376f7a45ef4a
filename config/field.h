#pragma once

#include <cstdint>
#include <functional>
#include <initializer_list>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "config/problems.h"
#include "config/yaml_tree.h"

namespace coppice::config {

// One value of the file, and where it stands. A reading that fails reports why, and returns nothing.
class Field {
 public:
  struct Key {
    std::string_view name;
    std::function<void(const Field&)> read;
  };

  // The whole of a file in `folder`.
  Field(const Node& root, const std::string& folder, Problems& problems)
      : node_(&root), folder_(&folder), problems_(&problems), line_(root.line) {}

  const std::string& key() const { return key_; }
  int line() const { return line_; }
  bool is_map() const { return node_->kind == Node::Kind::kMap; }
  bool is_list() const { return node_->kind == Node::Kind::kList; }
  bool has(std::string_view key) const;

  void fail(std::string_view message) const { problems_->add(line_, path_, message); }
  // Reports the error, if it is one.
  bool check(const Status& status) const;

  // Reads a map whose keys are ours. An empty value counts as an empty map.
  void read_keys(std::initializer_list<Key> keys) const;
  // The entries of a map whose keys are the user's.
  std::vector<Field> entries() const;
  // The items of a list. A lone value counts as a list of one.
  std::vector<Field> items() const;

  // Exactly as typed. It may be empty only if it is quoted.
  std::optional<std::string> text() const;
  // Absolute; a relative one starts from the file's folder.
  std::optional<std::string> path() const;
  std::optional<bool> flag() const;
  std::optional<std::uint64_t> number(std::uint64_t least, std::uint64_t most) const;
  // Refuses a bare number below `least_bare`, whose unit was surely forgotten.
  std::optional<std::uint64_t> size(std::uint64_t least_bare) const;
  // The index of the word given, in any letter case.
  std::optional<std::size_t> choice(std::initializer_list<std::string_view> words) const;

  // What `parse` makes of the text.
  template <class Parse>
  auto parsed(Parse parse) const {
    std::optional<std::remove_cvref_t<decltype(*parse(std::string()))>> value;
    if (const std::optional<std::string> typed = text()) {
      auto result = parse(*typed);
      if (result) value = std::move(*result);
      if (!result) fail(result.error().message);
    }
    return value;
  }

 private:
  Field child(const Node::Child& entry) const;

  const Node* node_;
  const std::string* folder_;
  Problems* problems_;
  int line_;
  std::string key_;
  std::string path_;
};

// "true", "yes" and "on", or their opposites, in any letter case.
std::optional<bool> parse_flag(std::string_view text);
// Plain decimal digits.
Result<std::uint64_t> parse_number(std::string_view text, std::uint64_t least, std::uint64_t most);

// Sets `target` if there is a value.
template <class Target, class Value>
void assign(Target& target, std::optional<Value> value) {
  if (value) target = static_cast<Target>(std::move(*value));
}

}  // namespace coppice::config
