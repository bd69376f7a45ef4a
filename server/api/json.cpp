#include "server/api/json.h"

#include <boost/json/parse.hpp>
#include <boost/json/serialize.hpp>

#include "server/api/text.h"

namespace coppice::api {

Result<json::value> parse_json(std::string_view text) {
  json::error_code error;
  json::value value = json::parse(text, error);
  if (error) return Error(ErrorCode::kInvalid, "malformed JSON: " + error.message());
  return value;
}

std::string to_json(const json::value& value) { return valid_utf8(json::serialize(value)); }

json::value text_or_null(const std::string& text) { return text.empty() ? json::value() : json::value(text); }

json::value percent_value(double percent) {
  const auto whole = static_cast<std::int64_t>(percent);
  return static_cast<double>(whole) == percent ? json::value(whole) : json::value(percent);
}

json::array to_array(const std::vector<std::string>& texts) { return json::array(texts.begin(), texts.end()); }

View View::operator[](std::string_view key) const {
  const json::value* member = *this && value_->is_object() ? value_->get_object().if_contains(key) : nullptr;
  return member != nullptr ? View(*member) : View();
}

std::string View::text() const { return *this && value_->is_string() ? std::string(value_->get_string()) : ""; }

std::uint64_t View::number() const {
  json::error_code not_one;
  return *this ? value_->to_number<std::uint64_t>(not_one) : 0;
}

double View::real() const {
  json::error_code not_one;
  return *this ? value_->to_number<double>(not_one) : 0;
}

bool View::flag() const { return *this && value_->is_bool() && value_->get_bool(); }

std::vector<View> View::items() const {
  if (!*this || !value_->is_array()) return {};
  return {value_->get_array().begin(), value_->get_array().end()};
}

std::vector<std::string> View::texts() const {
  std::vector<std::string> texts;
  for (const View item : items()) texts.push_back(item.text());
  return texts;
}

std::vector<std::pair<std::string, View>> View::members() const {
  std::vector<std::pair<std::string, View>> members;
  if (!*this || !value_->is_object()) return members;
  for (const auto& member : value_->get_object()) members.emplace_back(member.key(), View(member.value()));
  return members;
}

}  // namespace coppice::api
