#include "server/api/route.h"

#include <algorithm>

namespace coppice::api {

Reply Reply::raw(std::string bytes) {
  Reply reply{json::value()};
  reply.data = std::move(bytes);
  return reply;
}

bool Route::paged() const {
  return std::ranges::any_of(parameters, [](const Field& field) { return std::string_view(field.name) == "after"; });
}

bool Route::in_path(const Field& parameter) const {
  return std::string_view(path).find("{" + std::string(parameter.name) + "}") != std::string_view::npos;
}

const Routes& all_routes() {
  static const Routes routes = [] {
    Routes all;
    for (const auto group : {system_routes, volume_routes, snapshot_routes, family_routes, transfer_routes,
                             replication_routes, target_routes, pool_routes}) {
      for (Route& route : group()) all.push_back(std::move(route));
    }
    return all;
  }();
  return routes;
}

Fields paging(Schema cursor) {
  using namespace schema;
  return {optional("limit", integer(1, kMaxPage), "The most items on a page; 1000 by default."),
          optional("after", std::move(cursor), "Where to go on, as the Link field of the last page gives it.")};
}

}  // namespace coppice::api
