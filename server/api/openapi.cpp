#include "server/api/openapi.h"

#include "config/units.h"

namespace coppice::api {
namespace {

using Kind = Shape::Kind;

std::vector<std::string> types_of(Kind kind) {
  switch (kind) {
    case Kind::kText:
      return {"string"};
    case Kind::kInteger:
      return {"integer"};
    case Kind::kPercent:
      return {"number"};
    case Kind::kBoolean:
      return {"boolean"};
    case Kind::kSize:
    case Kind::kDuration:
      return {"integer", "string"};
    case Kind::kList:
      return {"array"};
    case Kind::kObject:
    case Kind::kMap:
      break;
  }
  return {"object"};
}

json::object content(const char* type, json::object schema) {
  json::object types;
  types[type].emplace_object()["schema"] = std::move(schema);
  return types;
}

json::object parameter(const char* name, const char* place, const char* description, bool required,
                       json::object schema) {
  return {{"name", name},
          {"in", place},
          {"description", description},
          {"required", required},
          {"schema", std::move(schema)}};
}

class Description {
 public:
  json::value of(const Routes& routes) {
    json::object paths;
    for (const Route& route : routes) {
      if (!paths.contains(route.path)) paths[route.path].emplace_object();
      paths[route.path].get_object()[config::to_lower(route.method)] = operation(route);
    }
    const json::object token{{"type", "http"}, {"scheme", "bearer"}};
    return json::object{
        {"openapi", "3.1.0"},
        {"info", json::object{{"title", "Coppice"}, {"version", COPPICE_VERSION}}},
        {"paths", std::move(paths)},
        {"components", json::object{{"schemas", components_}, {"securitySchemes", json::object{{"token", token}}}}}};
  }

 private:
  // Requests may hold no other keys than those described. Answers may gain some in a later release.
  enum class Use : std::uint8_t { kRequest, kAnswer };

  json::object schema_of(const Shape& shape, Use use) {
    json::object schema;
    std::vector<std::string> types = types_of(shape.kind);
    if (shape.nullable) types.emplace_back("null");
    schema["type"] = types.size() == 1 ? json::value(types.front()) : json::value(to_array(types));
    if (!shape.choices.empty()) schema["enum"] = to_array(shape.choices);
    if (shape.secret) schema["format"] = "password";
    if (shape.kind == Kind::kPercent) schema.insert({{"minimum", 0}, {"maximum", 100}});
    if (shape.kind == Kind::kInteger) add_bounds(schema, shape, "minimum", "maximum");
    if (shape.kind == Kind::kList) add_bounds(schema, shape, "minItems", "maxItems");
    if (shape.item) schema[shape.kind == Kind::kList ? "items" : "additionalProperties"] = schema_of(*shape.item, use);
    if (shape.kind == Kind::kObject) add_fields(schema, shape.fields, use);
    if (shape.name.empty()) return schema;
    components_[shape.name] = std::move(schema);
    return {{"$ref", "#/components/schemas/" + shape.name}};
  }

  static void add_bounds(json::object& schema, const Shape& shape, const char* lower, const char* upper) {
    schema[lower] = shape.least;
    if (shape.most != UINT64_MAX) schema[upper] = shape.most;
  }

  void add_fields(json::object& schema, const Fields& fields, Use use) {
    json::object properties;
    json::array required;
    for (const Field& field : fields) {
      json::object property = schema_of(*field.schema, use);
      property["description"] = field.description;
      properties[field.name] = std::move(property);
      if (field.required) required.emplace_back(field.name);
    }
    schema["properties"] = std::move(properties);
    schema["required"] = std::move(required);
    if (use == Use::kRequest) schema["additionalProperties"] = false;
  }

  json::array parameters(const Route& route) {
    json::array list;
    for (const Field& field : route.parameters) {
      list.push_back(parameter(field.name, route.in_path(field) ? "path" : "query", field.description, field.required,
                               schema_of(*field.schema, Use::kRequest)));
    }
    if (route.changes() && !route.takes_data()) {
      list.push_back(parameter("Idempotency-Key", "header", "A retry with the same key gets the first answer.", false,
                               schema_of(*schema::text(), Use::kRequest)));
    }
    return list;
  }

  json::object responses(const Route& route) {
    json::object success{
        {"description", "Success."},
        {"content", content(route.gives, route.answer ? schema_of(*route.answer, Use::kAnswer) : json::object())}};
    if (route.paged()) {
      success["headers"].emplace_object()["Link"] =
          json::object{{"description", "The next page, as <TARGET>; rel=\"next\". The last page has none."},
                       {"schema", schema_of(*schema::text(), Use::kAnswer)}};
    }
    const Schema refusal = schema::object({schema::field("error", Failure::schema(), "What went wrong.")}, "Refusal");
    const json::object failure{{"description", "A refusal or a failure."},
                               {"content", content(kJsonType, schema_of(*refusal, Use::kAnswer))}};
    return {{std::to_string(static_cast<int>(route.status)), success}, {"default", failure}};
  }

  json::object operation(const Route& route) {
    json::object operation{{"operationId", route.id}, {"summary", route.summary}, {"parameters", parameters(route)}};
    if (route.takes_data()) {
      operation["requestBody"].emplace_object()["content"] = content(route.takes, json::object());
    } else if (!route.body.empty()) {
      operation["requestBody"] =
          json::object{{"required", std::ranges::any_of(route.body, &Field::required)},
                       {"content", content(route.takes, schema_of(*schema::object(route.body), Use::kRequest))}};
    }
    operation["responses"] = responses(route);
    json::array& security = operation["security"].emplace_array();
    if (route.needs() != Access::kPublic) {
      const char* role = route.needs() == Access::kAdmin ? "admin" : "read_only";
      security.emplace_back(json::object()).get_object()["token"] = to_array({role});
    }
    return operation;
  }

  json::object components_;
};

}  // namespace

json::value describe(const Routes& routes) { return Description().of(routes); }

}  // namespace coppice::api
