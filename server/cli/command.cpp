#include "server/cli/command.h"

#include <algorithm>
#include <map>

namespace coppice::cli {

std::string Argument::spelling() const { return value[0] == '\0' ? name : std::string(name) + " " + value; }

Argument positional(const char* name, const char* help, Offer offer, Count count) {
  return {name, "", help, count, offer};
}
Argument option(const char* name, const char* value, const char* help, Count count) {
  return {name, value, help, count};
}
Argument flag(const char* name, const char* help) { return {name, "", help}; }
Argument detach_flag() { return flag("--detach", "Return at once, and leave the job running"); }

std::string_view Command::group() const {
  const std::string_view whole = name;
  return whole.substr(0, whole.size() == word().size() ? 0 : whole.find(' '));
}

std::string_view Command::word() const {
  const std::string_view whole = name;
  return whole.substr(whole.find(' ') + 1);
}

std::string Command::synopsis() const {
  std::string line = name;
  for (const Argument& argument : arguments) {
    line += argument.required() ? " " + argument.spelling() : " [" + argument.spelling() + "]";
    if (argument.repeats()) line += "...";
  }
  return line;
}

const Commands& all_commands() {
  static const Commands commands = [] {
    Commands all;
    for (const auto part : {server_commands, volume_commands, image_commands, snapshot_commands, replication_commands,
                            target_commands, pool_commands, manual_commands}) {
      std::ranges::move(part(), std::back_inserter(all));
    }
    return all;
  }();
  return commands;
}

const std::vector<Argument>& common_options() {
  static const std::vector<Argument> options{
      {.name = "--config", .value = "FILE", .help = "The configuration; or set COPPICE_CONFIG", .letter = "-c"},
      option("--server", "URL", "A remote server, whose token is in COPPICE_TOKEN"),
      option("--token-file", "FILE", "Take the token from this file instead"),
      option("--ca", "FILE", "Trust this certificate authority; or set COPPICE_CA"),
      flag("--json", "Print the API's answer, with sizes in bytes"),
  };
  return options;
}

const char* group_summary(std::string_view group) {
  static const std::map<std::string_view, const char*> summaries{
      {"config", "Check, preview and apply the configuration file"},
      {"volume", "Create, change, copy and delete volumes"},
      {"snapshot", "Take, list and delete snapshots"},
      {"replication", "Follow and start scheduled replication"},
      {"target", "Manage iSCSI targets and who may use them"},
      {"lun", "Serve volumes and snapshots through targets"},
      {"session", "List and end initiators' sessions"},
      {"reservation", "Show and clear SCSI reservations"},
      {"pool", "Look after the storage under the volumes"},
      {"job", "Follow and cancel long work"},
  };
  return summaries.at(group);
}

}  // namespace coppice::cli
