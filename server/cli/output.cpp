#include "server/cli/output.h"

#include <fmt/format.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>

#include "config/units.h"
#include "server/api/text.h"
#include "server/cli/stop.h"

namespace coppice::cli {
namespace {

// One long cell pushes the rest of its own row along, instead of widening every row.
constexpr std::size_t kMaxColumnWidth = 80;
constexpr std::size_t kBarWidth = 24;
constexpr auto kDrawingInterval = std::chrono::milliseconds(100);

std::size_t width_of(std::string_view text) {
  return std::ranges::count_if(text, [](char byte) { return (byte & 0xc0) != 0x80; });
}

std::size_t terminal_width() {
  winsize size{};
  return ::ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col > 0 ? size.ws_col : 80;
}

}  // namespace

void print(std::string_view text) { std::fwrite(text.data(), 1, text.size(), stdout); }

void print_line(std::string_view line) { print(api::printable(line) + "\n"); }

void complain(std::string_view message) {
  std::fflush(stdout);
  while (!message.empty()) {
    const std::string_view line = message.substr(0, message.find('\n'));
    std::fprintf(stderr, "coppice: %s\n", api::printable(line).c_str());
    message.remove_prefix(std::min(message.size(), line.size() + 1));
  }
}

void finish_output() {
  if (std::fflush(stdout) != 0 || std::ferror(stdout) != 0)
    throw Stop(Exit::kFailed, "cannot write to standard output");
}

std::string size_text(View bytes) { return config::format_size(bytes.number()); }

std::string yes_or_no(View flag) { return flag.flag() ? "yes" : "no"; }

std::string joined(const std::vector<std::string>& texts) { return fmt::to_string(fmt::join(texts, ", ")); }

Table::Table(std::vector<std::string> headings) {
  for (std::string& heading : headings) {
    to_the_right_.push_back(heading.starts_with('>'));
    if (to_the_right_.back()) heading.erase(0, 1);
  }
  if (!headings.empty()) rows_.push_back(std::move(headings));
}

void Table::add(std::vector<std::string> cells) {
  for (std::string& cell : cells) cell = cell.empty() ? "-" : api::printable(cell);
  to_the_right_.resize(std::max(to_the_right_.size(), cells.size()));
  rows_.push_back(std::move(cells));
}

void Table::print() const {
  std::vector<std::size_t> widths(to_the_right_.size());
  for (const auto& row : rows_) {
    for (std::size_t column = 0; column < row.size(); ++column) {
      widths[column] = std::max(widths[column], std::min(width_of(row[column]), kMaxColumnWidth));
    }
  }
  for (const auto& row : rows_) {
    std::string line;
    for (std::size_t column = 0; column < row.size(); ++column) {
      const std::size_t padding = widths[column] - std::min(widths[column], width_of(row[column]));
      if (to_the_right_[column]) line.append(padding, ' ');
      line += row[column];
      if (column + 1 < row.size()) line.append(2 + (to_the_right_[column] ? 0 : padding), ' ');
    }
    cli::print(line + "\n");
  }
}

ProgressBar::ProgressBar(std::string title) : title_(std::move(title)), visible_(::isatty(STDERR_FILENO) == 1) {}

ProgressBar::~ProgressBar() {
  if (visible_) std::fputs("\r\x1b[K", stderr);
}

void ProgressBar::show(std::uint64_t done, std::uint64_t total, std::string_view unit) {
  const auto now = std::chrono::steady_clock::now();
  if (!visible_ || now < next_drawing_) return;
  next_drawing_ = now + kDrawingInterval;
  const double share = total == 0 ? 0 : std::min(1.0, static_cast<double>(done) / static_cast<double>(total));
  std::string line = fmt::format("{} [{:<{}}] {:3.0f}%", title_,
                                 std::string(static_cast<std::size_t>(share * kBarWidth), '#'), kBarWidth, share * 100);
  if (total > 0 && unit == "bytes")
    line += fmt::format("  {} of {}", config::format_size(done), config::format_size(total));
  if (total > 0 && unit != "bytes") line += fmt::format("  {} of {} {}", done, total, unit);
  std::fprintf(stderr, "\r%s\x1b[K", api::printable(line).substr(0, terminal_width() - 1).c_str());
}

}  // namespace coppice::cli
