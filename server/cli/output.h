// What the command line prints. Text that came from elsewhere is made printable on its way out.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "server/api/json.h"

namespace coppice::cli {

using api::View;

// To standard output, exactly.
void print(std::string_view text);
void print_line(std::string_view line);
// To standard error, line by line.
void complain(std::string_view message);
// Stops the command if standard output could not be written.
void finish_output();

std::string size_text(View bytes);
std::string yes_or_no(View flag);
std::string joined(const std::vector<std::string>& texts);

// Aligned columns. An empty cell is shown as "-".
class Table {
 public:
  // Without headings it has no first line. A heading that starts with ">" aligns its column to the right.
  explicit Table(std::vector<std::string> headings = {});

  void add(std::vector<std::string> cells);
  void print() const;

 private:
  std::vector<bool> to_the_right_;
  std::vector<std::vector<std::string>> rows_;
};

// Draws on standard error if that is a terminal, and wipes itself away at the end.
class ProgressBar {
 public:
  explicit ProgressBar(std::string title);
  ProgressBar(const ProgressBar&) = delete;
  ProgressBar& operator=(const ProgressBar&) = delete;
  ~ProgressBar();

  bool visible() const { return visible_; }
  void show(std::uint64_t done, std::uint64_t total, std::string_view unit = "bytes");

 private:
  std::string title_;
  bool visible_;
  std::chrono::steady_clock::time_point next_drawing_;
};

}  // namespace coppice::cli
