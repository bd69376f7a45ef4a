#include "server/cli/invocation.h"

#include <fmt/core.h>

#include <charconv>
#include <cstdlib>

#include "config/units.h"

namespace coppice::cli {
namespace {

constexpr std::uint64_t kWatchedPollMilliseconds = 200;
constexpr std::uint64_t kUnwatchedPollMilliseconds = 20'000;

std::string environment(const char* name) {
  const char* value = std::getenv(name);
  return value != nullptr ? value : "";
}

}  // namespace

std::vector<std::string> Invocation::all(const char* name) const {
  return has(name) ? values_.at(name) : std::vector<std::string>();
}

std::string Invocation::text(const char* name) const {
  if (!has(name)) return "";
  // An unset variable in a script must not turn into "the default server" or "every volume".
  if (values_.at(name).back().empty()) throw Stop(Exit::kUsage, fmt::format("{} is empty; give it a value", name));
  return values_.at(name).back();
}

std::uint64_t Invocation::size(const char* name) const { return or_stop(config::parse_size(text(name)), Exit::kUsage); }

std::uint64_t Invocation::number(const char* name, std::uint64_t most) const {
  const std::string digits = text(name);
  std::uint64_t value = 0;
  const auto [end, error] = std::from_chars(digits.data(), digits.data() + digits.size(), value);
  if (error == std::errc() && end == digits.data() + digits.size() && value <= most) return value;
  const std::string bound = most == UINT64_MAX ? "" : fmt::format(" from 0 to {}", most);
  throw Stop(Exit::kUsage, fmt::format("{} must be a whole number{}, not '{}'", name, bound, digits));
}

void Invocation::refuse_both(const char* one, const char* other) const {
  if (has(one) && has(other)) throw Stop(Exit::kUsage, fmt::format("give {} or {}, not both", one, other));
}

std::string Invocation::config_file() const {
  return has("--config") ? text("--config") : environment("COPPICE_CONFIG");
}

Remote& Invocation::remote() {
  if (!remote_) {
    remote_.emplace(Address{.config_file = config_file(),
                            .url = text("--server"),
                            .token = environment("COPPICE_TOKEN"),
                            .token_file = text("--token-file"),
                            .authority_file = has("--ca") ? text("--ca") : environment("COPPICE_CA")});
  }
  return *remote_;
}

void Invocation::show(const json::value& answer, const Render& render) const {
  if (has("--json")) {
    print(api::to_json(answer) + "\n");
  } else {
    render(View(answer));
  }
}

void Invocation::show(const json::value& answer, const std::string& line) const {
  show(answer, [&](View) { print_line(line); });
}

json::value Invocation::follow(json::value job, const Render& render) {
  const View state(job);
  const std::string id = state["id"].text();
  if (has("--detach")) {
    show(job, fmt::format("Started job {0}; follow it with 'coppice job wait {0}'.", id));
    return nullptr;
  }
  for (ProgressBar bar(state["kind"].text());;) {
    bar.show(state["done"].number(), state["total"].number(), state["unit"].text());
    if (state["state"].text() != "running") break;
    const std::uint64_t patience = bar.visible() ? kWatchedPollMilliseconds : kUnwatchedPollMilliseconds;
    job = remote().get(Path{"jobs", id}.with("wait_ms", patience));
  }
  if (!state["result"]) stop_for(state["error"]);
  show(job.at("result"), render);
  return job.at("result");
}

json::object parse_range(const std::string& text) {
  const std::size_t colon = text.find(':');
  if (colon == std::string::npos) throw Stop(Exit::kUsage, "'" + text + "' is not OFFSET:LENGTH, such as 1MiB:4KiB");
  return {{"offset", or_stop(config::parse_size(text.substr(0, colon)), Exit::kUsage)},
          {"length", or_stop(config::parse_size(text.substr(colon + 1)), Exit::kUsage)}};
}

json::object parse_labels(const std::vector<std::string>& texts) {
  json::object labels;
  for (const std::string& text : texts) {
    const std::size_t equals = text.find('=');
    if (equals == std::string::npos) throw Stop(Exit::kUsage, "'" + text + "' is not KEY=VALUE");
    labels[text.substr(0, equals)] = text.substr(equals + 1);
  }
  return labels;
}

}  // namespace coppice::cli
