#include "config/yaml_tree.h"

#include <fmt/format.h>
#include <yaml-cpp/eventhandler.h>
#include <yaml-cpp/exceptions.h>
#include <yaml-cpp/parser.h>

#include <algorithm>
#include <map>
#include <set>
#include <sstream>

#include "config/text.h"

namespace coppice::config {
namespace {

constexpr std::size_t kMaxDepth = 32;
constexpr std::size_t kMaxWeight = 16 * kMiB;
constexpr std::size_t kNodeWeight = 32;
constexpr std::string_view kNoBreakSpace = "\u00a0";
constexpr std::string_view kTooDeep = "lists and maps are nested more than 32 deep";

// Thrown through yaml-cpp, which has no other way to be stopped.
struct Refusal {
  int line;
  std::string_view message;
};

std::vector<std::string_view> split_lines(std::string_view text) {
  std::vector<std::string_view> lines;
  while (!text.empty()) {
    lines.push_back(text.substr(0, text.find('\n')));
    text.remove_prefix(std::min(text.size(), lines.back().size() + 1));
  }
  return lines;
}

// The number of spaces that a tab most likely stands for.
std::size_t indent_step(const std::vector<std::string_view>& lines) {
  for (const std::string_view line : lines) {
    const std::size_t spaces = line.find_first_not_of(' ');
    if (spaces > 0 && spaces <= 8 && line[spaces] != '#') return spaces;
  }
  return 2;
}

// Reports what cannot stand in YAML's lines, and mends it so that the faults behind it are found in the same run.
std::string tidy(const std::vector<std::string_view>& lines, bool json, Problems& problems) {
  const std::size_t step = indent_step(lines);
  std::string text;
  int number = 0;
  for (std::string_view line : lines) {
    ++number;
    std::size_t indent = 0;
    std::string_view fault;
    for (;; ++indent) {
      if (line.starts_with('\t')) {
        fault = "indented with a tab, which YAML forbids; use spaces";
        indent += step - 1;
      } else if (line.starts_with(kNoBreakSpace)) {
        fault = "indented with a no-break space, as pasted from a web page; use ordinary spaces";
        line.remove_prefix(1);
      } else if (!line.starts_with(' ')) {
        break;
      }
      line.remove_prefix(1);
    }
    if (!fault.empty() && !line.empty() && !line.starts_with('#') && !json) problems.add(number, "", fault);
    const auto is_forbidden = [](unsigned char byte) { return byte < ' ' && byte != '\t'; };
    if (std::ranges::any_of(line, is_forbidden))
      throw Refusal{number, "holds a control character; is this a text file?"};
    if (line.starts_with("```")) {
      problems.add(number, "", "a Markdown fence was pasted with the text; remove this line");
      line = "";
    }
    if (indent == 0 && line.starts_with('%') && !line.starts_with("%YAML ") && !line.starts_with("%TAG "))
      problems.add(number, "", "YAML skips a line that starts with %; remove it, or write # for a comment");
    text.append(indent, ' ');
    if (const std::size_t colon = line.find_first_of(":#'\"");
        colon != std::string_view::npos && line[colon] == ':' && line.substr(colon + 1).starts_with(kNoBreakSpace)) {
      problems.add(number, line.substr(0, colon), "a no-break space follows the colon; use an ordinary space");
      text.append(line.substr(0, colon)).append(": ");
      line.remove_prefix(colon + 1 + kNoBreakSpace.size());
    }
    text.append(line).append("\n");
  }
  // yaml-cpp takes a quotation that is never closed for good if the text ends with a line break.
  return text + "#";
}

// yaml-cpp scans a whole run of open brackets, at some 200 bytes each, before it reports the first.
void refuse_runaway_brackets(const std::vector<std::string_view>& lines) {
  constexpr int kMostOpen = 10'000;
  int open = 0;
  int number = 0;
  for (const std::string_view line : lines) {
    ++number;
    for (const char letter : line) {
      if (letter == '[' || letter == '{') ++open;
      if ((letter == ']' || letter == '}') && open > 0) --open;
      if (open > kMostOpen) throw Refusal{number, kTooDeep};
    }
  }
}

class TreeBuilder final : public YAML::EventHandler {
 public:
  TreeBuilder(std::string_view text, Problems& problems) : text_(text), problems_(&problems) {}

  std::shared_ptr<const Node> root() const { return root_ ? root_ : std::make_shared<Node>(); }
  int last_line() const { return last_line_; }
  int open_line() const { return open_.empty() ? last_line_ : open_.back().node->line; }
  std::string path() const {
    std::string path;
    for (const Open& open : open_) {
      if (open.key) path += (path.empty() ? "" : ".") + open.key->text;
    }
    return path;
  }

  void OnDocumentStart(const YAML::Mark& mark) override {
    constexpr int kMostEmptyDocuments = 8;  // A stray comma makes yaml-cpp report empty ones for ever.
    if (++documents_ > kMostEmptyDocuments) throw Refusal{mark.line + 1, "this is not YAML; remove the stray text"};
  }
  void OnDocumentEnd() override {}

  void OnNull(const YAML::Mark& mark, YAML::anchor_t anchor) override {
    const std::shared_ptr<Node> node = make(Node::Kind::kEmpty, mark);
    node->text = null_word_at(mark);
    if (!node->text.empty()) {
      node->kind = Node::Kind::kText;
      node->plain = node->null_word = true;
      last_scalar_ = mark.pos;
    }
    finish(node, anchor);
  }

  void OnScalar(const YAML::Mark& mark, const std::string& tag, YAML::anchor_t anchor,
                const std::string& value) override {
    const std::shared_ptr<Node> node = make(Node::Kind::kText, mark);
    node->text = value;
    node->plain = tag == "?";
    node->weight += value.size();
    last_scalar_ = mark.pos;
    check_tag(mark, tag);
    if (!is_utf8(value)) problems_->add(node->line, path(), "this text is not UTF-8; save the file as UTF-8");
    finish(node, anchor);
  }

  void OnAlias(const YAML::Mark& mark, YAML::anchor_t anchor) override {
    const auto found = anchors_.find(anchor);
    if (found == anchors_.end()) throw Refusal{mark.line + 1, "an alias refers to the value that it is part of"};
    last_line_ = mark.line + 1;
    attach(found->second);
  }

  void OnSequenceStart(const YAML::Mark& mark, const std::string& tag, YAML::anchor_t anchor,
                       YAML::EmitterStyle::value /*style*/) override {
    begin(Node::Kind::kList, mark, tag, anchor);
  }
  void OnMapStart(const YAML::Mark& mark, const std::string& tag, YAML::anchor_t anchor,
                  YAML::EmitterStyle::value /*style*/) override {
    begin(Node::Kind::kMap, mark, tag, anchor);
  }
  void OnSequenceEnd() override { end(); }
  void OnMapEnd() override { end(); }

 private:
  struct Open {
    std::shared_ptr<Node> node;
    YAML::anchor_t anchor = YAML::NullAnchor;
    std::shared_ptr<const Node> key;  // Waits for its value.
    std::map<std::string, int> key_lines;
    std::vector<std::shared_ptr<const Node>> merged;
  };

  std::shared_ptr<Node> make(Node::Kind kind, const YAML::Mark& mark) {
    auto node = std::make_shared<Node>();
    node->kind = kind;
    node->line = mark.line + 1;
    node->weight = kNodeWeight;
    if (kind != Node::Kind::kEmpty) last_line_ = node->line;
    return node;
  }

  // yaml-cpp reports these words as it does a missing value, whose mark is that of a neighbour.
  std::string_view null_word_at(const YAML::Mark& mark) const {
    if (mark.pos <= last_scalar_ || static_cast<std::size_t>(mark.pos) >= text_.size()) return {};
    const std::string_view rest = text_.substr(static_cast<std::size_t>(mark.pos));
    const std::string_view word = rest.substr(0, rest.find_first_not_of("nulNUL~"));
    if (word != "null" && word != "Null" && word != "NULL" && word != "~") return {};
    const char next = rest[rest.find_first_not_of(" \t", word.size())];
    const bool is_key = !open_.empty() && open_.back().node->kind == Node::Kind::kMap && !open_.back().key;
    return is_key || std::string_view("\n#,]}").find(next) != std::string_view::npos ? word : std::string_view();
  }

  void check_tag(const YAML::Mark& mark, const std::string& tag) {
    static const std::set<std::string, std::less<>> kHarmless{"str", "int", "float", "bool", "map", "seq"};
    constexpr std::string_view kStandard = "tag:yaml.org,2002:";
    const bool quoted = tag == "!" && !text_.substr(static_cast<std::size_t>(mark.pos)).starts_with('!');
    if (tag == "?" || quoted || (tag.starts_with(kStandard) && kHarmless.contains(tag.substr(kStandard.size()))))
      return;
    problems_->add(mark.line + 1, path(), "YAML reads a leading ! as a tag; put the value in quotes");
  }

  void begin(Node::Kind kind, const YAML::Mark& mark, const std::string& tag, YAML::anchor_t anchor) {
    if (open_.size() == kMaxDepth) throw Refusal{mark.line + 1, kTooDeep};
    check_tag(mark, tag);
    open_.push_back({.node = make(kind, mark), .anchor = anchor});
  }

  // A map's own keys win over merged ones, and an earlier merged map over a later.
  void end() {
    Open open = std::move(open_.back());
    open_.pop_back();
    for (const auto& source : open.merged) {
      for (const Node::Child& child : source->children) {
        if (open.key_lines.emplace(child.key, child.line).second) open.node->children.push_back(child);
      }
    }
    finish(open.node, open.anchor);
  }

  void finish(const std::shared_ptr<const Node>& node, YAML::anchor_t anchor) {
    if (anchor != YAML::NullAnchor) anchors_[anchor] = node;
    attach(node);
  }

  void attach(const std::shared_ptr<const Node>& node) {
    if (open_.empty()) {
      if (node->null()) return;
      if (root_) throw Refusal{node->line, "a second document starts here; check the indentation, or remove the ---"};
      root_ = node;
      return;
    }
    Open& parent = open_.back();
    parent.node->weight += node->weight;
    if (parent.node->weight > kMaxWeight) throw Refusal{last_line_, "aliases expand to more than the limit of 16 MiB"};
    if (parent.node->kind == Node::Kind::kList) {
      parent.node->children.push_back({"", node->kind == Node::Kind::kEmpty ? last_line_ : node->line, node});
    } else if (!parent.key) {
      parent.key = node;
    } else {
      add_entry(parent, node);
      parent.key = nullptr;
    }
  }

  void add_entry(Open& map, const std::shared_ptr<const Node>& value) {
    const Node& key = *map.key;
    if (key.kind != Node::Kind::kText) {
      problems_->add(key.line, "", "a key must be text; put it in quotes, or remove the stray punctuation");
    } else if (key.plain && key.text == "<<") {
      if (value->kind != Node::Kind::kList) return merge(map, value);
      for (const Node::Child& child : value->children) merge(map, child.value);
    } else if (const auto [first, fresh] = map.key_lines.emplace(key.text, key.line); !fresh) {
      const bool maybe_secret = value->kind == Node::Kind::kEmpty;  // As what follows a comma in one would be.
      problems_->add(key.line, maybe_secret ? "" : path(),
                     fmt::format("repeats the key on line {}; keep one of them", first->second));
    } else {
      map.node->children.push_back({key.text, key.line, value});
    }
  }

  void merge(Open& map, const std::shared_ptr<const Node>& source) {
    if (source->kind == Node::Kind::kMap) return map.merged.push_back(source);
    problems_->add(map.key->line, path(), "only maps can be merged; write <<: *name for a map marked &name");
  }

  std::string_view text_;
  Problems* problems_;
  std::vector<Open> open_;
  std::map<YAML::anchor_t, std::shared_ptr<const Node>> anchors_;
  std::shared_ptr<const Node> root_;
  int documents_ = 0;
  int last_line_ = 1;
  int last_scalar_ = -1;
};

// Says what yaml-cpp found in the words of someone who must mend it. Never quotes the line: it may hold a secret.
void explain(const YAML::Exception& error, const TreeBuilder& builder, const std::vector<std::string_view>& lines,
             Problems& problems) {
  namespace messages = YAML::ErrorMsg;
  int line = std::clamp(error.mark.line + 1, 1, std::max(1, static_cast<int>(lines.size())));
  const std::string_view source = lines.empty() ? "" : lines[static_cast<std::size_t>(line) - 1];
  std::string message =
      error.msg + "; check the indentation, and quote any value that holds \": \" or starts with a sign";
  if (error.msg == messages::EOF_IN_SCALAR || error.msg == messages::DOC_IN_SCALAR) {
    const auto unbalanced = [](std::string_view text) {
      return !text.starts_with('#') &&
             (std::ranges::count(text, '"') % 2 != 0 || std::ranges::count(text, '\'') % 2 != 0);
    };
    line = std::min(line, builder.last_line());
    const auto found = std::find_if(lines.begin() + line - 1, lines.end(), unbalanced);
    if (found != lines.end()) line = static_cast<int>(found - lines.begin()) + 1;
    message = "a quotation is never closed; add the closing quote";
  } else if (source.find("]:") != std::string_view::npos && source.find('"') == std::string_view::npos) {
    message = "YAML reads brackets as a list; put an IPv6 address in quotes, as in \"[::1]:3260\"";
  } else if (error.msg == messages::END_OF_MAP_FLOW || error.msg == messages::END_OF_SEQ_FLOW ||
             error.msg == messages::FLOW_END) {
    message =
        fmt::format("brackets or braces do not match, or a comma is missing, from line {} on", builder.open_line());
  } else if (error.msg.starts_with(messages::UNKNOWN_ANCHOR)) {
    message = "YAML reads a leading * as an alias, and no such anchor comes before it; define it, or use quotes";
  } else if (error.msg.starts_with(messages::INVALID_ESCAPE) || error.msg == messages::INVALID_HEX ||
             error.msg.starts_with(messages::INVALID_UNICODE)) {
    message = "a backslash between double quotes starts an escape; use single quotes";
  }
  problems.add(line, builder.path(), message);
}

}  // namespace

std::shared_ptr<const Node> parse_yaml(std::string_view bytes, Problems& problems) {
  try {
    if (bytes.size() > kMaxFileSize) throw Refusal{0, "the file is larger than the limit of 1 MiB"};
    const std::string decoded = decode_text(bytes);
    const std::vector<std::string_view> lines = split_lines(decoded);
    refuse_runaway_brackets(lines);
    const std::string text = tidy(lines, decoded.starts_with('{'), problems);
    std::istringstream input("\xef\xbb\xbf" + text);  // The mark keeps yaml-cpp from guessing at the encoding again.
    const bool mended = problems.count() > 0;
    TreeBuilder builder(text, problems);
    try {
      for (YAML::Parser parser(input); parser.HandleNextDocument(builder);) {
      }
      return builder.root();
    } catch (const YAML::Exception& error) {
      if (!mended) explain(error, builder, lines, problems);  // Otherwise our guess at the indentation may be at fault.
    }
  } catch (const Refusal& refusal) {
    problems.add(refusal.line, "", refusal.message);
  }
  return nullptr;
}

}  // namespace coppice::config
