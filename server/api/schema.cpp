#include "server/api/schema.h"

#include <fmt/format.h>

#include <algorithm>
#include <charconv>

#include "config/units.h"

namespace coppice::api {
namespace {

using Kind = Shape::Kind;

Schema make(Shape shape) { return std::make_shared<const Shape>(std::move(shape)); }

Error must_be(const std::string& where, const std::string& what) {
  return {ErrorCode::kInvalid, (where.empty() ? "the body" : "'" + where + "'") + " must be " + what};
}

std::string below(const std::string& where, std::string_view key) {
  return where.empty() ? std::string(key) : where + "." + std::string(key);
}

Status check_integer(const Shape& shape, const json::value& value, const std::string& where) {
  const bool natural = value.is_uint64() || (value.is_int64() && value.get_int64() >= 0);
  if (natural && View(value).number() >= shape.least && View(value).number() <= shape.most) return {};
  if (shape.most == UINT64_MAX) return must_be(where, fmt::format("a whole number, at least {}", shape.least));
  return must_be(where, fmt::format("a whole number from {} to {}", shape.least, shape.most));
}

Status check_quantity(const Shape& shape, json::value& value, const std::string& where) {
  if (value.is_string() && shape.kind == Kind::kSize) {
    const Result<std::uint64_t> size = config::parse_size(value.get_string());
    if (!size) return Error(ErrorCode::kInvalid, "'" + where + "': " + size.error().message);
    value = *size;
  } else if (value.is_string()) {
    const Result<std::chrono::seconds> duration = config::parse_duration(value.get_string());
    if (!duration) return Error(ErrorCode::kInvalid, "'" + where + "': " + duration.error().message);
    value = duration->count();
  }
  return check_integer(shape, value, where);
}

Status check_text(const Shape& shape, const json::value& value, const std::string& where) {
  if (!value.is_string()) return must_be(where, "a string");
  if (shape.choices.empty() || std::ranges::count(shape.choices, View(value).text()) != 0) return {};
  return must_be(where, fmt::format("one of: {}", fmt::join(shape.choices, ", ")));
}

Status check_object(const Shape& shape, json::value& value, const std::string& where) {
  if (!value.is_object()) return must_be(where, "a JSON object");
  for (auto& member : value.get_object()) {
    const std::string_view key = member.key();
    const auto known = std::ranges::find_if(shape.fields, [&](const Field& field) { return key == field.name; });
    if (known == shape.fields.end()) {
      std::vector<std::string> names;
      for (const Field& field : shape.fields) names.emplace_back(field.name);
      const std::string hint = names.empty() ? "none is taken" : fmt::format("use {}", fmt::join(names, ", "));
      return Error(ErrorCode::kInvalid, fmt::format("unknown key '{}'; {}", below(where, key), hint));
    }
    TRY(check(*known->schema, member.value(), below(where, key)));
  }
  for (const Field& field : shape.fields) {
    if (field.required && !value.get_object().contains(field.name)) return must_be(below(where, field.name), "given");
  }
  return {};
}

Status check_map(const Shape& shape, json::value& value, const std::string& where) {
  if (!value.is_object()) return must_be(where, "a JSON object");
  if (!shape.item) return {};
  for (auto& member : value.get_object()) TRY(check(*shape.item, member.value(), below(where, member.key())));
  return {};
}

Status check_list(const Shape& shape, json::value& value, const std::string& where) {
  if (!value.is_array()) return must_be(where, "a list");
  json::array& items = value.get_array();
  if (items.size() < shape.least || items.size() > shape.most) {
    return must_be(where, fmt::format("a list of {} to {} items", shape.least, shape.most));
  }
  for (std::size_t at = 0; at < items.size(); ++at)
    TRY(check(*shape.item, items[at], fmt::format("{}[{}]", where, at)));
  return {};
}

}  // namespace

namespace schema {

Schema text() { return make({}); }
Schema secret() { return make({.secret = true}); }
Schema one_of(std::initializer_list<const char*> choices) {
  return make({.choices = std::vector<std::string>(choices.begin(), choices.end())});
}
Schema integer(std::uint64_t least, std::uint64_t most) {
  return make({.kind = Kind::kInteger, .least = least, .most = most});
}
Schema percent() { return make({.kind = Kind::kPercent}); }
Schema boolean() { return make({.kind = Kind::kBoolean}); }
Schema size() { return make({.kind = Kind::kSize}); }
Schema duration() { return make({.kind = Kind::kDuration, .most = UINT32_MAX}); }
Schema object(Fields fields, const char* name) {
  return make({.kind = Kind::kObject, .name = name, .fields = std::move(fields)});
}
Schema map_of(Schema item) { return make({.kind = Kind::kMap, .item = std::move(item)}); }
Schema list_of(Schema item, std::uint64_t least, std::uint64_t most) {
  return make({.kind = Kind::kList, .item = std::move(item), .least = least, .most = most});
}
Schema nullable(const Schema& schema) {
  Shape shape = *schema;
  shape.nullable = true;
  shape.name.clear();
  return make(std::move(shape));
}

Field field(const char* name, Schema schema, const char* description) {
  return {name, std::move(schema), description, true};
}
Field optional(const char* name, Schema schema, const char* description) {
  return {name, std::move(schema), description, false};
}
Fields operator+(Fields first, const Fields& second) {
  first.insert(first.end(), second.begin(), second.end());
  return first;
}

}  // namespace schema

Status check(const Shape& shape, json::value& value, const std::string& where) {
  if (value.is_null() && shape.nullable) return {};
  switch (shape.kind) {
    case Kind::kText:
      return check_text(shape, value, where);
    case Kind::kInteger:
      return check_integer(shape, value, where);
    case Kind::kPercent:
      if (value.is_number() && View(value).real() >= 0 && View(value).real() <= 100) return {};
      return must_be(where, "a number from 0 to 100");
    case Kind::kBoolean:
      return value.is_bool() ? Status() : must_be(where, "true or false");
    case Kind::kSize:
    case Kind::kDuration:
      return check_quantity(shape, value, where);
    case Kind::kObject:
      return check_object(shape, value, where);
    case Kind::kMap:
      return check_map(shape, value, where);
    case Kind::kList:
      break;
  }
  return check_list(shape, value, where);
}

json::value from_text(const Shape& shape, const std::string& text) {
  if (shape.kind == Kind::kBoolean && (text == "true" || text == "false")) return text == "true";
  if (shape.kind == Kind::kInteger) {
    std::uint64_t number = 0;
    const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number);
    if (error == std::errc() && end == text.data() + text.size()) return number;
  }
  return json::value(text);
}

void redact(const Shape& shape, json::value& value) {
  if (shape.secret) value = "(hidden)";
  if (value.is_array()) {
    for (json::value& item : value.get_array()) redact(*shape.item, item);
  }
  if (!value.is_object()) return;
  for (const Field& field : shape.fields) {
    if (json::value* member = value.get_object().if_contains(field.name)) redact(*field.schema, *member);
  }
}

}  // namespace coppice::api
