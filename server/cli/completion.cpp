#include "server/cli/completion.h"

#include <algorithm>
#include <set>

namespace coppice::cli {
namespace {

constexpr const char* kScript = R"(# Bash completion for coppice, which itself says what may come next.
_coppice() {
  local line=${COMP_LINE:0:COMP_POINT}
  local word=${line##*[[:space:]]}
  # Bash splits names at ":" and "@", and replaces only the last part.
  local kept=${word%"$2"}
  mapfile -t COMPREPLY < <(timeout 5 "$1" completion --line "$line" 2>/dev/null)
  COMPREPLY=("${COMPREPLY[@]#"$kept"}")
  [[ ${COMPREPLY[0]:-} != *@ ]] || compopt -o nospace 2>/dev/null
  return 0
}
complete -o default -F _coppice coppice
)";

using Words = std::vector<std::string>;

// What the finished words of a command line amount to.
struct Progress {
  std::string name;  // As much of a command's as there is.
  const Command* command = nullptr;
  std::size_t positionals = 0;
  const Argument* awaiting_value = nullptr;
  Invocation::Values values;

  std::vector<const Argument*> arguments() const {
    std::vector<const Argument*> all;
    if (command != nullptr) {
      for (const Argument& argument : command->arguments) all.push_back(&argument);
    }
    for (const Argument& argument : common_options()) all.push_back(&argument);
    return all;
  }

  void take(const std::string& word) {
    if (awaiting_value != nullptr) {
      values[std::exchange(awaiting_value, nullptr)->name].push_back(word);
    } else if (word.starts_with('-')) {
      for (const Argument* argument : arguments()) {
        if ((word == argument->name || word == argument->letter) && !argument->is_flag()) awaiting_value = argument;
      }
    } else if (command != nullptr) {
      ++positionals;
    } else {
      name += (name.empty() ? "" : " ") + word;
      const auto found = std::ranges::find(all_commands(), name, &Command::name);
      if (found != all_commands().end()) command = &*found;
    }
  }

  Offer next_offer() const {
    std::size_t position = 0;
    for (const Argument& argument : command->arguments) {
      if (argument.positional() && (position++ == positionals || argument.repeats())) return argument.offer;
    }
    return Offer::kNothing;
  }
};

// The last is the word being typed, and may be empty.
Words split(const std::string& line) {
  Words words(1);
  for (const char letter : line) {
    if (letter != ' ' && letter != '\t') {
      words.back() += letter;
    } else if (!words.back().empty()) {
      words.emplace_back();
    }
  }
  return words;
}

// A name goes into the user's shell, so one that the shell would not take as plain text is left out.
bool is_plain(const std::string& name) {
  return std::ranges::all_of(name, [](unsigned char letter) {
    return std::isalnum(letter) != 0 ||
           std::string_view("._-:+@").find(static_cast<char>(letter)) != std::string_view::npos;
  });
}

Words names_on_server(const Progress& progress, const std::string& typed) {
  const Offer offer = progress.next_offer();
  if (offer == Offer::kNothing) return {};
  const std::size_t at = typed.find('@');
  const bool snapshots = at != std::string::npos && (offer == Offer::kSnapshot || offer == Offer::kDisk);
  Path path{offer == Offer::kTarget ? "targets" : "volumes"};
  if (snapshots) path = Path{"snapshots"}.with("volume", typed.substr(0, at));
  const json::value items = Invocation(progress.values).remote().list(path);
  Words names;
  for (const View item : View(items).items()) {
    names.push_back(item["name"].text() + (offer == Offer::kSnapshot && !snapshots ? "@" : ""));
  }
  return names;
}

Words choices(const Progress& progress, const std::string& typed) {
  if (progress.awaiting_value != nullptr) return {};
  Words words;
  if (typed.starts_with('-')) {
    words.emplace_back("--help");
    for (const Argument* argument : progress.arguments()) words.emplace_back(argument->name);
  } else if (progress.command == nullptr) {
    for (const Command& command : all_commands()) {
      if (command.group() == progress.name) {
        words.emplace_back(command.word());
      } else if (progress.name.empty()) {
        words.emplace_back(command.group());
      }
    }
  } else {
    words = names_on_server(progress, typed);
  }
  return words;
}

}  // namespace

void complete(Invocation& in) {
  if (!in.has("--line")) {
    print(kScript);
    return;
  }
  const Words words = split(in.text("--line"));
  Progress progress;
  for (std::size_t at = 1; at + 1 < words.size(); ++at) progress.take(words[at]);
  const Words all = choices(progress, words.back());
  for (const std::string& word : std::set<std::string>(all.begin(), all.end())) {
    if (word.starts_with(words.back()) && is_plain(word)) print_line(word);
  }
}

}  // namespace coppice::cli
