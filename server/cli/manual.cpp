#include "server/cli/manual.h"

#include <fmt/core.h>

#include <algorithm>

#include "server/cli/completion.h"
#include "server/cli/invocation.h"

namespace coppice::cli {
namespace {

using Entries = std::vector<std::pair<std::string, std::string>>;

constexpr std::size_t kLineWidth = 100;
constexpr const char* kSizes =
    "Sizes: K, M, G, T, P and KiB, MiB... are binary; KB, MB, GB... are decimal; a bare number is bytes.";
constexpr const char* kStatuses = "Exit status: 0 done, 1 refused or failed, 2 bad usage or configuration.";
constexpr const char* kOverview =
    "'coppice serve' runs the server. Nearly every other command is a client of its HTTP API, and finds the server and "
    "its token through the configuration file; without one, in ./coppice-data/.";

// Breaks lines at the space that `gap` begins with.
std::string wrapped(std::string_view text, std::string_view gap = " ", std::size_t indent = 0) {
  std::string lines;
  while (text.size() > kLineWidth) {
    const std::size_t space = text.rfind(gap, kLineWidth);
    if (space == std::string_view::npos) break;
    lines.append(text.substr(0, space)).append("\n").append(indent, ' ');
    text.remove_prefix(space + 1);
  }
  return lines.append(text).append("\n");
}

Entries entries_of(const std::vector<Argument>& arguments) {
  Entries entries;
  for (const Argument& argument : arguments) {
    const std::string letter = argument.letter[0] == '\0' ? "" : std::string(argument.letter) + ", ";
    entries.emplace_back(letter + argument.spelling(), argument.help);
  }
  return entries;
}

// The commands of a group; or, of the program, the groups and the commands that are in none.
Entries entries_below(std::string_view group) {
  Entries entries;
  for (const Command& command : all_commands()) {
    if (command.group() == group) {
      entries.emplace_back(command.word(), command.summary);
    } else if (group.empty() && std::ranges::count(entries, command.group(), &Entries::value_type::first) == 0) {
      entries.emplace_back(command.group(), group_summary(command.group()));
    }
  }
  return entries;
}

std::string section(const char* title, const Entries& entries) {
  std::size_t width = 0;
  for (const auto& [term, meaning] : entries) width = std::max(width, term.size());
  std::string text = entries.empty() ? "" : fmt::format("\n{}:\n", title);
  for (const auto& [term, meaning] : entries) text += fmt::format("  {:<{}}  {}\n", term, width, meaning);
  return text;
}

std::string description(const Command& command) {
  return fmt::format("{}.{}{}", command.summary, command.details[0] == '\0' ? "" : " ", command.details);
}

std::string command_help(const Command& command) {
  std::string text = wrapped("Usage: coppice " + command.synopsis(), " [", 9) + "\n" + wrapped(description(command)) +
                     section("Arguments", entries_of(command.arguments)) +
                     section("Common options", entries_of(common_options())) + "\nExamples:\n";
  for (const char* example : command.examples) text += fmt::format("  coppice {}\n", example);
  return text;
}

std::string roff(std::string_view text) {
  std::string escaped = "\\&";
  for (const char letter : text) {
    if (letter == '-') {
      escaped += "\\-";
    } else if (letter == '\'') {
      escaped += "\\(aq";
    } else {
      escaped += letter;
    }
  }
  return escaped + "\n";
}

std::string roff_list(const Entries& entries) {
  std::string text;
  for (const auto& [term, meaning] : entries) text += ".TP\n.B " + roff(term) + roff(meaning);
  return text;
}

void print_manual(Invocation& /*in*/) {
  print(fmt::format(".TH COPPICE 1 \"\" \"Coppice {}\"\n.nh\n.ad l\n.SH NAME\ncoppice \\- {}\n", COPPICE_VERSION,
                    kProgramSummary));
  print(".SH SYNOPSIS\n.B coppice\n[OPTION]... COMMAND [ARGUMENT]...\n");
  print(".SH DESCRIPTION\n" + roff(kOverview) + ".PP\n" + roff(kSizes));
  print(".SH OPTIONS\n" + roff_list(entries_of(common_options())) +
        roff_list({{"-h, --help", "Show help, with examples"}, {"--version", "Show the version"}}));
  print(".SH COMMANDS\n");
  for (const Command& command : all_commands()) {
    print(".SS " + roff(command.name) + ".B " + roff("coppice " + command.synopsis()) + ".PP\n" +
          roff(description(command)) + roff_list(entries_of(command.arguments)) + ".PP\n.RS\n.EX\n");
    for (const char* example : command.examples) print(roff(fmt::format("$ coppice {}", example)));
    print(".EE\n.RE\n");
  }
  print(".SH ENVIRONMENT\n" + roff_list({{"COPPICE_CONFIG", "The configuration file, unless -c names one"},
                                         {"COPPICE_TOKEN", "The token for --server"},
                                         {"COPPICE_CA", "The certificate authority for --server"}}));
  print(".SH EXIT STATUS\n" +
        roff_list({{"0", "Done"}, {"1", "Refused or failed"}, {"2", "Bad usage or configuration"}}));
  print(".SH SEE ALSO\n.BR iscsiadm (8),\n.BR qemu\\-img (1)\n");
}

}  // namespace

std::string help_for(std::string_view name) {
  const auto command = std::ranges::find(all_commands(), name, &Command::name);
  if (command != all_commands().end()) return command_help(*command);
  if (!name.empty()) {
    return fmt::format("Usage: coppice {0} COMMAND\n\n{1}.\n{2}\n'coppice {0} COMMAND --help' has examples.\n", name,
                       group_summary(name), section("Commands", entries_below(name)));
  }
  return fmt::format(
      "Usage: coppice COMMAND\n\nCoppice is {}.\n{}{}{}\n{}\n{}\n'coppice COMMAND --help' has examples.\n",
      kProgramSummary, wrapped(kOverview), section("Commands", entries_below("")),
      section("Common options", entries_of(common_options())), kSizes, kStatuses);
}

Commands manual_commands() {
  return {
      {.name = "manual",
       .summary = "Print the manual page",
       .examples = {"manual | man -l -"},
       .run = print_manual,
       .local = true},
      {.name = "completion",
       .summary = "Print the script that makes bash complete commands and names",
       .arguments = {option("--line", "TEXT", "For the script: list the ways to complete this command line")},
       .examples = {"completion > ~/.local/share/bash-completion/completions/coppice"},
       .run = complete,
       .local = true},
  };
}

}  // namespace coppice::cli
