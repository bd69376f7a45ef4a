#pragma once

#include <functional>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "server/cli/command.h"
#include "server/cli/output.h"
#include "server/cli/remote.h"
#include "server/cli/stop.h"

namespace coppice::cli {

// One run of a command: its arguments, by their names in the table, and its server. A value that makes no sense stops
// the command with Exit::kUsage.
class Invocation {
 public:
  using Values = std::map<std::string, std::vector<std::string>>;
  using Render = std::function<void(View answer)>;

  explicit Invocation(Values values) : values_(std::move(values)) {}

  bool has(const char* name) const { return values_.contains(name); }
  std::vector<std::string> all(const char* name) const;
  std::string text(const char* name) const;  // Empty if it was not given.
  std::uint64_t size(const char* name) const;
  std::uint64_t number(const char* name, std::uint64_t most = UINT64_MAX) const;
  void refuse_both(const char* one, const char* other) const;

  // Empty for the defaults.
  std::string config_file() const;
  Remote& remote();

  // Prints `answer` as JSON if that was asked for, and otherwise for people.
  void show(const json::value& answer, const Render& render) const;
  void show(const json::value& answer, const std::string& line) const;
  // Shows a job's progress and then its result, which it returns; or with --detach, just the job.
  json::value follow(json::value job, const Render& render);

 private:
  Values values_;
  std::optional<Remote> remote_;
};

// "OFFSET:LENGTH", as an object with those two sizes.
json::object parse_range(const std::string& text);
// The KEY=VALUE of each text.
json::object parse_labels(const std::vector<std::string>& texts);

}  // namespace coppice::cli
