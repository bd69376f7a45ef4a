// What tells of the server itself.
#include "server/api/jobs.h"
#include "server/api/metrics.h"
#include "server/api/openapi.h"

namespace coppice::api {
namespace {

using namespace schema;

Answer show_health(Call& call) {
  json::object health;
  health["status"] = call.service.pool().status().read_only ? "read_only" : "ok";
  co_return health;
}

json::object server_view(Call& call) {
  return {{"version", COPPICE_VERSION},
          {"access", call.access == Access::kAdmin ? "admin" : "read_only"},
          {"portals", to_array(call.service.iscsi().portals())},
          {"config_file", text_or_null(call.service.settings().file)}};
}

Answer show_server(Call& call) { co_return server_view(call); }

Answer show_metrics(Call& call) { co_return Reply::raw(metrics_text(call.service, call.jobs.running(), call.links)); }

Answer show_openapi(Call& /*call*/) {
  static const json::value description = describe(all_routes());
  co_return description;
}

}  // namespace

Routes system_routes() {
  return {
      {.method = "GET",
       .path = "/healthz",
       .id = "showHealth",
       .summary = "Answer 200 while LUNs are served.",
       .run = show_health,
       .answer = object({field("status", one_of({"ok", "read_only"}), "Whether the pool takes writes.")}),
       .access = Access::kPublic},
      {.method = "GET",
       .path = "/metrics",
       .id = "showMetrics",
       .summary = "Give the metrics, in Prometheus's text format.",
       .run = show_metrics,
       .gives = "text/plain; version=0.0.4; charset=utf-8"},
      {.method = "GET",
       .path = "/v1/openapi.json",
       .id = "showOpenApi",
       .summary = "Describe this API.",
       .run = show_openapi,
       .answer = map_of(nullptr),
       .access = Access::kPublic},
      {.method = "GET",
       .path = "/v1/server",
       .id = "showServer",
       .summary = "Show the server's version and portals, and what the token may do.",
       .run = show_server,
       .answer = object({field("version", text(), "Of the program."),
                         field("access", one_of({"admin", "read_only"}), "Of the token in this request."),
                         field("portals", list_of(text()), "Where initiators connect."),
                         field("config_file", nullable(text()), "Null if it runs on the defaults.")},
                        "Server")},
  };
}

}  // namespace coppice::api
