#pragma once

#include <boost/json/value.hpp>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "base/result.h"

namespace coppice::api {

namespace json = boost::json;

Result<json::value> parse_json(std::string_view text);
// Always valid UTF-8, whatever bytes the strings hold.
std::string to_json(const json::value& value);

// Null for an empty string.
json::value text_or_null(const std::string& text);
// An integer where it can be, since Boost.JSON would write 80.0 as 8E1.
json::value percent_value(double percent);
json::array to_array(const std::vector<std::string>& texts);

// Reads a JSON value that outlives it. What is missing, null or of another type reads as empty, zero or false.
class View {
 public:
  View() = default;
  explicit View(const json::value& value) : value_(&value) {}
  explicit View(json::value&&) = delete;

  // Whether there is a value, other than null.
  explicit operator bool() const { return value_ != nullptr && !value_->is_null(); }
  View operator[](std::string_view key) const;

  std::string text() const;
  std::uint64_t number() const;
  double real() const;
  bool flag() const;
  std::vector<View> items() const;
  std::vector<std::string> texts() const;
  std::vector<std::pair<std::string, View>> members() const;

 private:
  const json::value* value_ = nullptr;
};

}  // namespace coppice::api
