#include "server/api/dispatcher.h"

#include <fmt/format.h>
#include <openssl/crypto.h>

#include "config/units.h"
#include "server/api/text.h"
#include "server/api/web.h"
#include "server/core/log.h"

namespace coppice::api {
namespace {

using http::Code;

constexpr Duration kWarningInterval = std::chrono::seconds(10);
constexpr std::size_t kMaxLoggedText = 2000;
constexpr std::size_t kMaxLoggedAgent = 60;

// Comparing digests hides the token's length as well as its letters.
bool is_token(std::string_view offered, const std::string& token) {
  const std::string ours = digest(token);
  return CRYPTO_memcmp(digest(offered).data(), ours.data(), ours.size()) == 0 && !token.empty();
}

// The values of the pattern's parameters, if the segments fit it.
std::optional<std::map<std::string, std::string>> match_path(std::string_view pattern,
                                                             const std::vector<std::string>& segments) {
  std::map<std::string, std::string> parameters;
  for (const std::string& segment : segments) {
    if (pattern.empty()) return std::nullopt;
    const std::string_view part = pattern.substr(1, pattern.find('/', 1) - 1);
    pattern.remove_prefix(1 + part.size());
    if (part.starts_with('{')) {
      parameters.emplace(part.substr(1, part.size() - 2), segment);
    } else if (part != segment) {
      return std::nullopt;
    }
  }
  return pattern.empty() ? std::optional(parameters) : std::nullopt;
}

// Checks the path, the query and the body, and joins them in one object.
Result<json::value> arguments_of(const Route& route, std::map<std::string, std::string> texts,
                                 const std::map<std::string, std::string>& query, const std::string& body) {
  for (const auto& [name, text] : query) {
    if (!texts.emplace(name, text).second) return Error(ErrorCode::kInvalid, "'" + name + "' belongs in the path");
  }
  json::value arguments = json::object();
  for (const auto& [name, text] : texts) arguments.get_object()[name] = text;
  for (const Field& field : route.parameters) {
    if (texts.contains(field.name)) arguments.get_object()[field.name] = from_text(*field.schema, texts[field.name]);
  }
  TRY(check(*schema::object(route.parameters), arguments));
  if (route.takes_data()) return arguments;
  Result<json::value> members = parse_json(body.empty() ? "{}" : std::string_view(body));
  TRY(members);
  TRY(check(*schema::object(route.body), *members));
  for (auto& member : members->get_object()) arguments.get_object()[member.key()] = std::move(member.value());
  return arguments;
}

std::string next_link(http::Target target, const std::string& cursor) {
  target.query["after"] = cursor;
  std::string link = "<";
  for (const std::string& segment : target.segments) link += "/" + http::percent_encode(segment);
  char separator = '?';
  for (const auto& [name, value] : target.query) {
    link += std::exchange(separator, '&') + name + "=" + http::percent_encode(value);
  }
  return link + ">; rel=\"next\"";
}

std::string clipped(std::string_view text, std::size_t limit) {
  return printable(text.substr(0, limit)) + (text.size() > limit ? "..." : "");
}

void log_change(const Route& route, const http::Request& request, json::value arguments, const Reply& reply) {
  redact(*schema::object(route.body), arguments);
  std::string outcome = "done";
  if (reply.failure) {
    outcome = "refused: " + clipped(reply.failure->message, kMaxLoggedText);
  } else if (route.status == Code::kAccepted) {
    outcome = "job " + View(reply.body)["id"].text();
  }
  server::log_info(fmt::format("api: {} {} from {} ({}): {}", route.id, clipped(to_json(arguments), kMaxLoggedText),
                               request.peer, clipped(http::header(request.headers, "user-agent"), kMaxLoggedAgent),
                               outcome));
}

http::Response for_browsers(http::Response response) {
  add_browser_rules(response);
  return response;
}

}  // namespace

http::Application::Admission Dispatcher::admit(const http::Request& head) {
  auto resolved = resolve(head);
  const Match* match = std::get_if<Match>(&resolved);
  if (match == nullptr) return {.refusal = for_browsers(std::get<http::Response>(std::move(resolved)))};
  const bool trusted = match->access != Access::kPublic;
  if (!match->route->changes()) return {.trusted = trusted};
  return {.body_limit = match->route->takes_data() ? kMaxDataBody : kMaxJsonBody, .trusted = trusted};
}

Task<http::Response> Dispatcher::respond(http::Request request) { co_return for_browsers(co_await answer(request)); }

http::Response Dispatcher::refuse(Code status, const std::string& reason) {
  const char* code = "too_large";
  if (status == Code::kBadRequest) code = "invalid";
  if (status == Code::kRequestTimeout) code = "timeout";
  return for_browsers(Failure(status, code, reason).response());
}

Task<> Dispatcher::cancel_work() {
  stopping_ = true;
  receiver_.cancel();
  const Task<> links = links_.stop();
  co_await jobs_.stop();
  co_await links;
}

Task<> Dispatcher::stop() {
  co_await transfers_.stop();
  co_await receiver_.stop();
}

std::variant<Dispatcher::Match, http::Response> Dispatcher::resolve(const http::Request& head) {
  Result<http::Target> target = http::parse_target(head.target);
  if (!target) return Failure(target.error()).response();
  const std::string_view method = head.method == "HEAD" ? "GET" : std::string_view(head.method);
  std::vector<std::string_view> allowed;
  for (const Route& route : all_routes()) {
    auto parameters = match_path(route.path, target->segments);
    if (!parameters) continue;
    allowed.emplace_back(route.method);
    if (method != route.method) continue;
    const Access access = access_of(head);
    if (access < route.needs()) return turn_away(head, access);
    return Match{&route, std::move(*target), std::move(*parameters), access};
  }
  if (std::optional<http::Response> file = web_file(target->segments)) {
    if (method == "GET") return std::move(*file);
    allowed.emplace_back("GET");
  }
  if (allowed.empty()) {
    return Failure(Code::kNotFound, "no_route", "there is nothing at this path; /v1/openapi.json lists the routes")
        .response();
  }
  const std::string methods = fmt::to_string(fmt::join(allowed, ", "));
  http::Response refusal = Failure(Code::kMethodNotAllowed, "wrong_method", "this path takes " + methods).response();
  refusal.headers["allow"] = methods;
  return refusal;
}

Access Dispatcher::access_of(const http::Request& head) const {
  constexpr std::string_view kScheme = "bearer ";
  const std::string_view credentials = http::header(head.headers, "authorization");
  if (config::to_lower(credentials.substr(0, kScheme.size())) != kScheme) return Access::kPublic;
  const bool admin = is_token(credentials.substr(kScheme.size()), service_.tokens().admin);
  const bool reader = is_token(credentials.substr(kScheme.size()), service_.tokens().read_only);
  if (admin) return Access::kAdmin;
  return reader ? Access::kReadOnly : Access::kPublic;
}

http::Response Dispatcher::turn_away(const http::Request& head, Access access) {
  const Instant now = Executor::current().now();
  if (last_warning_ && now - *last_warning_ < kWarningInterval) {
    ++unlogged_refusals_;
  } else {
    const std::string more = unlogged_refusals_ > 0 ? fmt::format(", and {} before it", unlogged_refusals_) : "";
    server::log_warning(fmt::format("api: refused an unauthorised request from {}{}", head.peer, more));
    last_warning_ = now;
    unlogged_refusals_ = 0;
  }
  if (access == Access::kReadOnly) {
    return Failure(Code::kForbidden, "forbidden", "the read-only token cannot do this; use the one in token_file")
        .response();
  }
  const char* reason = head.headers.contains("authorization")
                           ? "the token is wrong; use the one in the server's token_file"
                           : "a token is needed; send it as 'Authorization: Bearer TOKEN'";
  http::Response refusal = Failure(Code::kUnauthorized, "unauthorized", reason).response();
  refusal.headers["www-authenticate"] = "Bearer";
  return refusal;
}

Task<http::Response> Dispatcher::answer(http::Request& request) {
  // Again, because a reload may have changed the tokens while the body arrived.
  auto resolved = resolve(request);
  const Match* match = std::get_if<Match>(&resolved);
  if (match == nullptr) co_return std::get<http::Response>(std::move(resolved));
  const Route& route = *match->route;
  Result<json::value> arguments = arguments_of(route, match->path_parameters, match->target.query, request.body);
  if (!arguments) co_return Failure(arguments.error()).response();
  Call call{service_, jobs_, transfers_, receiver_, links_, stopping_, match->access};
  call.arguments = std::move(*arguments);
  if (route.takes_data()) call.data = std::move(request.body);

  const std::string key(http::header(request.headers, "idempotency-key"));
  if (key.empty() || !route.changes() || route.takes_data()) co_return co_await run(*match, request, call);
  if (key.size() > Retries::kMaxKeyLength) {
    co_return refuse(Code::kBadRequest, fmt::format("an Idempotency-Key has at most {} bytes", Retries::kMaxKeyLength));
  }
  const std::string sum = digest(fmt::format("{}\n{} {}\n{}", key, request.method, request.target, request.body));
  call.fingerprint = hex(to_bytes(sum).first(16));
  const std::function<Task<http::Response>()> change = [&] { return run(*match, request, call); };
  co_return co_await retries_.once(key, call.fingerprint, change);
}

Task<http::Response> Dispatcher::run(const Match& match, const http::Request& request, Call& call) {
  const Route& route = *match.route;
  Result<Reply> result = co_await route.run(call);
  Reply reply = result ? std::move(*result) : Reply(Failure(result.error()));
  if (route.changes() && !route.takes_data()) log_change(route, request, call.arguments, reply);
  if (reply.failure) co_return reply.failure->response();

  http::Response response = json_response(route.status, reply.body);
  if (!route.answer) {
    response.headers["content-type"] = route.gives;
    response.body = std::move(reply.data);
  }
  if (!reply.next.empty()) response.headers["link"] = next_link(match.target, reply.next);
  co_return response;
}

}  // namespace coppice::api
