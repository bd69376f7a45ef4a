#include "config/problems.h"

#include <fmt/format.h>

#include "config/text.h"

namespace coppice::config {

void Problems::add(int line, std::string_view key, std::string_view message) {
  constexpr std::size_t kMostShown = 100;
  if (++count_ > kMostShown) return;
  std::string text = file_.empty() ? "default configuration" : file_;
  if (line > 0) text += fmt::format(":{}", line);
  if (!key.empty()) text += fmt::format(": {}", key.substr(0, 400));
  lines_.emplace(line, printable(fmt::format("{}: {}", text, message.substr(0, 1000))));
}

Status Problems::status() const {
  if (count_ == 0) return {};
  std::string message;
  for (const auto& [line, text] : lines_) message += (message.empty() ? "" : "\n") + text;
  if (count_ > lines_.size()) message += fmt::format("\n{}: and {} more", file_, count_ - lines_.size());
  return Error(ErrorCode::kInvalid, message);
}

}  // namespace coppice::config
