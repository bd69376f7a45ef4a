#include "config/field.h"

#include <fmt/format.h>

#include <algorithm>
#include <charconv>
#include <filesystem>
#include <numeric>

#include "config/text.h"
#include "config/units.h"

namespace coppice::config {
namespace {

std::size_t edit_distance(std::string_view from, std::string_view to) {
  std::vector<std::size_t> row(to.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : from) {
    std::size_t diagonal = row[0]++;
    for (std::size_t index = 1; index < row.size(); ++index) {
      const std::size_t replaced = diagonal + (letter == to[index - 1] ? 0 : 1);
      diagonal = row[index];
      row[index] = std::min({replaced, row[index] + 1, row[index - 1] + 1});
    }
  }
  return row.back();
}

std::string unknown_key_advice(std::string_view typed, std::initializer_list<Field::Key> keys) {
  const std::string lower = to_lower(typed.substr(0, 64));
  std::vector<std::string_view> names;
  for (const Field::Key& key : keys) names.push_back(key.name);
  const auto distance = [&](std::string_view name) { return edit_distance(lower, name); };
  const std::string_view nearest = *std::ranges::min_element(names, {}, distance);
  const std::string guess = distance(nearest) <= 2 ? fmt::format("did you mean {}? The", nearest) : "the";
  return fmt::format("unknown key; {} keys here are {}", guess, fmt::join(names, ", "));
}

}  // namespace

Field Field::child(const Node::Child& entry) const {
  Field field(*entry.value, *folder_, *problems_);
  field.line_ = entry.line;
  field.key_ = entry.key;
  field.path_ = path_.empty() || entry.key.empty() ? path_ + entry.key : path_ + "." + entry.key;
  return field;
}

bool Field::has(std::string_view key) const {
  return std::ranges::find(node_->children, key, &Node::Child::key) != node_->children.end();
}

bool Field::check(const Status& status) const {
  if (!status) fail(status.error().message);
  return static_cast<bool>(status);
}

void Field::read_keys(std::initializer_list<Key> keys) const {
  for (const Field& entry : entries()) {
    const auto* known = std::ranges::find(keys, entry.key_, &Key::name);
    if (known != keys.end()) {
      known->read(entry);
    } else if (entry.node_->kind == Node::Kind::kEmpty && (has("user") || entry.key_.find(':') != std::string::npos)) {
      // What looks like a key may be part of a secret, so it is not shown.
      problems_->add(entry.line_, path_,
                     "text without a value; put a space after each colon, and quote values with commas");
    } else if (!path_.empty() || !entry.key_.starts_with("x-")) {
      entry.fail(unknown_key_advice(entry.key_, keys));
    }
  }
}

std::vector<Field> Field::entries() const {
  std::vector<Field> fields;
  if (is_map()) {
    for (const Node::Child& entry : node_->children) fields.push_back(child(entry));
  } else if (!node_->null()) {
    fail(is_list() ? "expected \"key: value\" pairs, not a list; remove the dashes or brackets"
                   : "expected \"key: value\" pairs, with a space after each colon");
  }
  return fields;
}

std::vector<Field> Field::items() const {
  if (node_->null()) return {};
  if (!is_list()) return {*this};
  std::vector<Field> fields;
  for (const Node::Child& item : node_->children) {
    fields.push_back(child(item));
    fields.back().path_ += fmt::format("[{}]", fields.size() - 1);
  }
  return fields;
}

std::optional<std::string> Field::text() const {
  const std::string& typed = node_->text;
  if (node_->kind == Node::Kind::kEmpty) {
    fail("has no value; give one, in quotes if it starts with # or &, or remove the key");
  } else if (node_->kind != Node::Kind::kText) {
    fail("expected a single value; put it in quotes if it holds brackets, braces or \": \"");
  } else if (node_->plain && (typed.starts_with("\u201c") || typed.starts_with("\u2018"))) {
    fail("starts with a curly quote, which YAML takes as part of the text; use straight quotes");
  } else if (node_->plain && (typed.starts_with("\u00a0") || typed.ends_with("\u00a0"))) {
    fail("starts or ends with a no-break space; remove it, or put the value in quotes");
  } else if (has_control_character(typed)) {
    fail("holds a line break or another control character; write the value on one line");
  } else if (is_utf8(typed)) {  // Otherwise parse_yaml() has reported it.
    return typed;
  }
  return std::nullopt;
}

std::optional<std::string> Field::path() const {
  const std::optional<std::string> typed = text();
  if (!typed) return std::nullopt;
  if (typed->empty() || node_->null_word) {
    fail("needs the name of a file");
  } else if (typed->starts_with("~/")) {
    fail("~ is not expanded here; write the whole path, or one relative to this file");
  } else {
    // ".." stays, because the folder before it may be a symbolic link.
    const std::filesystem::path whole = std::filesystem::path(*folder_) / *typed;
    return typed->find("..") == std::string::npos ? whole.lexically_normal().string() : whole.string();
  }
  return std::nullopt;
}

std::optional<bool> Field::flag() const {
  return parsed([](const std::string& typed) -> Result<bool> {
    if (const std::optional<bool> value = parse_flag(typed)) return *value;
    return Error(ErrorCode::kInvalid, fmt::format("\"{}\" is neither true nor false", typed));
  });
}

std::optional<std::uint64_t> Field::number(std::uint64_t least, std::uint64_t most) const {
  return parsed([&](const std::string& typed) { return parse_number(typed, least, most); });
}

std::optional<std::uint64_t> Field::size(std::uint64_t least_bare) const {
  const std::optional<std::uint64_t> bytes = parsed(parse_size);
  if (!bytes || *bytes >= least_bare || node_->text.find_first_not_of("0123456789") != std::string::npos) return bytes;
  fail(fmt::format("{0} would mean {0} bytes; add a unit, as in {0}MiB or {0}GiB", *bytes));
  return std::nullopt;
}

std::optional<std::size_t> Field::choice(std::initializer_list<std::string_view> words) const {
  return parsed([&](const std::string& typed) -> Result<std::size_t> {
    const auto* found = std::ranges::find(words, to_lower(typed));
    if (found != words.end()) return static_cast<std::size_t>(found - words.begin());
    return Error(ErrorCode::kInvalid, fmt::format("\"{}\" is none of {}", typed, fmt::join(words, ", ")));
  });
}

std::optional<bool> parse_flag(std::string_view text) {
  const std::string word = to_lower(text);
  if (word == "true" || word == "yes" || word == "on") return true;
  if (word == "false" || word == "no" || word == "off") return false;
  return std::nullopt;
}

Result<std::uint64_t> parse_number(std::string_view text, std::uint64_t least, std::uint64_t most) {
  std::uint64_t value = 0;
  const auto [stop, error] = std::from_chars(text.begin(), text.end(), value);
  if (error != std::errc() || stop != text.end() || value < least || value > most) {
    return Error(ErrorCode::kInvalid,
                 fmt::format("\"{}\" is not a whole number from {} to {}, in digits only", text, least, most));
  }
  if (text.front() == '0' && value > 7) {
    return Error(ErrorCode::kInvalid, fmt::format("\"{}\" could be octal or decimal; drop the leading zero", text));
  }
  return value;
}

}  // namespace coppice::config
