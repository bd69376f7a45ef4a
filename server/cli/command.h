// The table of commands, from which the parser, the help, the manual page and completion all follow.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace coppice::cli {

class Invocation;

// How many times an argument is given.
enum class Count : std::uint8_t { kOnce, kAtMostOnce, kAtLeastOnce, kAny };
// What completion offers for it.
enum class Offer : std::uint8_t { kNothing, kVolume, kSnapshot, kDisk, kTarget };

struct Argument {
  const char* name;   // "--size", or for a positional one "SIZE".
  const char* value;  // What an option takes, such as "SIZE". Empty for a flag or a positional argument.
  const char* help;
  Count count = Count::kAtMostOnce;
  Offer offer = Offer::kNothing;
  const char* letter = "";  // "-c".

  bool positional() const { return name[0] != '-'; }
  bool is_flag() const { return !positional() && value[0] == '\0'; }
  bool required() const { return count == Count::kOnce || count == Count::kAtLeastOnce; }
  bool repeats() const { return count == Count::kAtLeastOnce || count == Count::kAny; }
  std::string spelling() const;  // "--size SIZE".
};

Argument positional(const char* name, const char* help, Offer offer = Offer::kNothing, Count count = Count::kOnce);
Argument option(const char* name, const char* value, const char* help, Count count = Count::kAtMostOnce);
Argument flag(const char* name, const char* help);
Argument detach_flag();

struct Command {
  const char* name;  // One word, or a group's and one more.
  const char* summary;
  const char* details = "";
  std::vector<Argument> arguments;
  std::vector<const char*> examples;  // Each without the leading "coppice ".
  void (*run)(Invocation& in);
  bool local = false;  // It works on this machine, so --server would mislead.

  std::string_view group() const;  // Empty if the name is one word.
  std::string_view word() const;
  std::string synopsis() const;
};

using Commands = std::vector<Command>;

const Commands& all_commands();
// Those that every command takes, before or after its name.
const std::vector<Argument>& common_options();
const char* group_summary(std::string_view group);

Commands server_commands();
Commands volume_commands();
Commands image_commands();
Commands snapshot_commands();
Commands replication_commands();
Commands target_commands();
Commands pool_commands();
Commands manual_commands();

inline constexpr const char* kProgramSummary = "an iSCSI target with thin volumes, snapshots and clones";

}  // namespace coppice::cli
