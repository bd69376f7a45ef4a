#include "config/problems.h"

#include <fmt/format.h>

#include <algorithm>

#include "config/text.h"

namespace coppice::config {

void Problems::add(int line, std::string_view key, std::string_view message) {
  constexpr std::size_t kMostShown = 100;
  if (++count_ > kMostShown) return;
  std::string text = file_.empty() ? "default configuration" : file_;
  if (line > 0) text += fmt::format(":{}", line);
  if (!key.empty()) text += fmt::format(": {}", key.substr(0, 400));
  lines_.emplace_back(line, printable(fmt::format("{}: {}", text, message.substr(0, 1000))));
}

Status Problems::status() const {
  if (count_ == 0) return {};
  auto sorted = lines_;
  std::ranges::stable_sort(sorted, {}, [](const auto& entry) { return entry.first; });
  std::string message;
  for (const auto& [line, text] : sorted) message += (message.empty() ? "" : "\n") + text;
  if (count_ > sorted.size()) message += fmt::format("\n{}: and {} more", file_, count_ - sorted.size());
  return Error(ErrorCode::kInvalid, message);
}

}  // namespace coppice::config
