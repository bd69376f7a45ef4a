// Well-formed requests with awkward values, which changing bytes at random would rarely make.
#pragma once

#include <array>

#include "server/api/route.h"
#include "server/http/url.h"
#include "tests/fuzz/input.h"

namespace coppice::fuzz {

struct MadeRequest {
  std::string line;  // The method and the target.
  std::string body;
};

// Lets each byte of an input make one choice: the route, whether to give a field, and its value.
class RequestMaker {
 public:
  explicit RequestMaker(std::string_view choices) : input_(choices) {}

  MadeRequest make() {
    const api::Route& route = pick(api::all_routes());
    std::string path = route.path, query;
    for (const api::Field& field : route.parameters) {
      if (!wanted(field)) continue;
      const api::json::value value = value_for(*field.schema);
      std::string text = value.is_string() ? std::string(value.get_string()) : api::to_json(value);
      if (!text.starts_with('$')) text = http::percent_encode(text);
      const std::string place = std::string("{") + field.name + "}";
      if (route.in_path(field)) {
        path.replace(path.find(place), place.size(), text);
      } else {
        query.append(query.empty() ? "?" : "&").append(field.name).append("=").append(text);
      }
    }
    MadeRequest request{route.method + (" " + path) + query};
    if (route.changes()) request.body = route.takes_data() ? input_.counted() : api::to_json(object_of(route.body));
    return request;
  }

 private:
  static constexpr auto kWords = std::to_array<const char*>(
      {"db", "db@a", "kept", "kept@a", "new", "new@b", "db@b", "$ID", "iqn.2026-12.test:api", "iqn.2026-12.test:file",
       "$FOLDER/more.img", "$FOLDER/pool.img", "any", "192.0.2.0/24", "twelve-bytes", "6001405000000001", "", "@"});
  static constexpr auto kNumbers =
      std::to_array<std::uint64_t>({4096, 0, 1, 511, 512, 16383, kMiB, 8 * kMiB, 24 * kMiB, 1ULL << 32, 16 * kPiB,
                                    INT64_MAX, 1ULL << 63, UINT64_MAX - 4095, UINT64_MAX});

  template <class List>
  const typename List::value_type& pick(const List& list) {
    return list[input_.number(1) % list.size()];
  }
  bool wanted(const api::Field& field) { return field.required || input_.number(1) % 2 == 1; }

  api::json::object object_of(const api::Fields& fields) {
    api::json::object object;
    for (const api::Field& field : fields) {
      if (wanted(field)) object[field.name] = value_for(*field.schema);
    }
    return object;
  }

  api::json::value value_for(const api::Shape& shape) {
    using enum api::Shape::Kind;
    if (shape.nullable && input_.number(1) % 4 == 3) return nullptr;
    switch (shape.kind) {
      case kText:
        return shape.choices.empty() ? pick(kWords) : pick(shape.choices).c_str();
      case kBoolean:
        return input_.number(1) % 2 == 1;
      case kPercent:
        return input_.number(1) / 2.0;
      case kObject:
        return object_of(shape.fields);
      case kMap:
        return api::json::object{{pick(kWords), shape.item ? value_for(*shape.item) : nullptr}};
      case kList: {
        api::json::array items((input_.number(1) + 1) % 4);
        for (api::json::value& item : items) item = value_for(*shape.item);
        return items;
      }
      default:
        return std::clamp(pick(kNumbers), shape.least, shape.most);
    }
  }

  Input input_;
};

}  // namespace coppice::fuzz
