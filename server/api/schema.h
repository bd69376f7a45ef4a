// The shapes of requests and answers. One description checks what comes in, and is published as OpenAPI.
#pragma once

#include <cstdint>
#include <initializer_list>
#include <memory>
#include <string>
#include <vector>

#include "server/api/json.h"

namespace coppice::api {

struct Shape;
using Schema = std::shared_ptr<const Shape>;

struct Field {
  const char* name;
  Schema schema;
  const char* description;
  bool required;
};

using Fields = std::vector<Field>;

struct Shape {
  enum class Kind : std::uint8_t { kText, kInteger, kPercent, kBoolean, kSize, kDuration, kObject, kMap, kList };

  Kind kind = Kind::kText;
  std::string name;                  // Set if OpenAPI lists it among its components.
  Fields fields;                     // Of an object.
  Schema item;                       // Of a map or a list. A map without one may hold anything.
  std::vector<std::string> choices;  // Of text. Empty if any will do.
  std::uint64_t least = 0;           // Bounds an integer, or the length of a list.
  std::uint64_t most = UINT64_MAX;
  bool nullable = false;
  bool secret = false;  // Never logged.
};

namespace schema {

Schema text();
Schema secret();
Schema one_of(std::initializer_list<const char*> choices);
Schema integer(std::uint64_t least = 0, std::uint64_t most = UINT64_MAX);
Schema percent();
Schema boolean();
// In a request: bytes, or text such as "10GiB"; seconds, or text such as "1h". check() leaves a number.
Schema size();
Schema duration();
Schema object(Fields fields, const char* name = "");
Schema map_of(Schema item);
Schema list_of(Schema item, std::uint64_t least = 0, std::uint64_t most = UINT64_MAX);
Schema nullable(const Schema& schema);

Field field(const char* name, Schema schema, const char* description);
Field optional(const char* name, Schema schema, const char* description);
Fields operator+(Fields first, const Fields& second);

}  // namespace schema

// Refuses unknown and missing keys and values of the wrong type, naming each by its path from `where`.
Status check(const Shape& shape, json::value& value, const std::string& where = "");
// What the text of a path segment or query parameter stands for, to be checked next.
json::value from_text(const Shape& shape, const std::string& text);
// Blanks the secrets in a checked value.
void redact(const Shape& shape, json::value& value);

}  // namespace coppice::api
