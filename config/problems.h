#pragma once

#include <cstddef>
#include <map>
#include <string>
#include <string_view>

#include "base/result.h"

namespace coppice::config {

// Collects the faults of one file, so that a single run reports them all.
class Problems {
 public:
  explicit Problems(std::string file) : file_(std::move(file)) {}

  // `line` counts from 1, and is zero if unknown. `key` may be empty.
  void add(int line, std::string_view key, std::string_view message);
  std::size_t count() const { return count_; }
  // kInvalid with the first hundred, one to a line and in the file's order; success if there are none.
  Status status() const;

 private:
  std::string file_;
  std::multimap<int, std::string> lines_;
  std::size_t count_ = 0;
};

}  // namespace coppice::config
