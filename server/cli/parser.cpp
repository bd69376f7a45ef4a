#include "server/cli/parser.h"

#include <fmt/core.h>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <cstdio>

#include "server/cli/invocation.h"
#include "server/cli/manual.h"

namespace coppice::cli {
namespace {

using Bindings = std::vector<std::pair<const Argument*, const CLI::Option*>>;

void bind(CLI::App& app, const Argument& argument, Bindings& bindings) {
  const std::string names =
      argument.letter[0] == '\0' ? argument.name : fmt::format("{},{}", argument.letter, argument.name);
  if (argument.is_flag()) {
    bindings.emplace_back(&argument, app.add_flag(names)->disable_flag_override());
    return;
  }
  // CLI11 allows fewer characters in a name than "VOLUME[@SNAPSHOT]" has.
  CLI::Option* option = app.add_option(argument.positional() ? names.substr(0, names.find_first_of("[@:=")) : names);
  option->required(argument.required());
  if (argument.repeats()) option->multi_option_policy(CLI::MultiOptionPolicy::TakeAll);
  if (argument.repeats() && argument.positional()) option->expected(1, -1)->allow_extra_args();
  bindings.emplace_back(&argument, option);
}

// CLI11 takes its words last first, and would split "[a,b]" into a list. A NUL, which no word can hold, prevents that.
std::vector<std::string> guarded_words(int argc, char** argv) {
  std::vector<std::string> words;
  for (int at = argc - 1; at > 0; --at) {
    if (words.emplace_back(argv[at]).ends_with(']')) words.back() += '\0';
  }
  return words;
}

class Parser {
 public:
  Parser() {
    root_.fallthrough()->require_subcommand(0, 1);
    root_.set_version_flag("--version", "coppice " COPPICE_VERSION);
    for (const Argument& argument : common_options()) bind(root_, argument, bindings_);
    std::map<std::string_view, CLI::App*> groups{{"", &root_}};
    for (const Command& command : all_commands()) {
      CLI::App*& group = groups[command.group()];
      if (group == nullptr) group = root_.add_subcommand(std::string(command.group()))->require_subcommand(0, 1);
      CLI::App* app = group->add_subcommand(std::string(command.word()));
      for (const Argument& argument : command.arguments) bind(*app, argument, bindings_);
    }
  }

  Exit run(int argc, char** argv) {
    try {
      root_.parse(guarded_words(argc, argv));
    } catch (const CLI::CallForHelp&) {
      print(help_for(words()));
      return Exit::kDone;
    } catch (const CLI::CallForVersion& version) {
      print_line(version.what());
      return Exit::kDone;
    } catch (const CLI::ParseError& error) {
      const std::string name = words();
      throw Stop(Exit::kUsage,
                 fmt::format("{}; see 'coppice {}{}--help'", error.what(), name, name.empty() ? "" : " "));
    }
    const auto command = std::ranges::find(all_commands(), words(), &Command::name);
    if (command == all_commands().end()) {
      std::fputs(help_for(words()).c_str(), stderr);
      return Exit::kUsage;
    }
    Invocation invocation(values());
    if (command->local && invocation.has("--server")) {
      throw Stop(Exit::kUsage, fmt::format("'{}' works on this machine; leave out --server", command->name));
    }
    command->run(invocation);
    return Exit::kDone;
  }

 private:
  // As much of a command's name as was recognised.
  std::string words() const {
    std::string name;
    for (const CLI::App* app = &root_; !app->get_subcommands().empty();) {
      app = app->get_subcommands().front();
      name += (name.empty() ? "" : " ") + app->get_name();
    }
    return name;
  }

  Invocation::Values values() const {
    Invocation::Values values;
    for (const auto& [argument, option] : bindings_) {
      for (const std::string& word : option->results())
        values[argument->name].push_back(word.substr(0, word.find('\0')));
    }
    return values;
  }

  CLI::App root_{"", "coppice"};
  Bindings bindings_;
};

}  // namespace

int run(int argc, char** argv) {
  try {
    const Exit status = Parser().run(argc, argv);
    finish_output();
    return static_cast<int>(status);
  } catch (const Stop& stop) {
    complain(stop.what());
    return static_cast<int>(stop.status());
  } catch (const std::exception& failure) {  // A library's, such as for want of memory or descriptors.
    complain(failure.what());
    return static_cast<int>(Exit::kFailed);
  }
}

}  // namespace coppice::cli
