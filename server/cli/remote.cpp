#include "server/cli/remote.h"

#include <fmt/core.h>

#include <algorithm>
#include <boost/json/serialize.hpp>

#include "config/settings.h"
#include "server/api/route.h"
#include "server/api/text.h"
#include "server/cli/stop.h"
#include "server/http/client.h"

namespace coppice::cli {
namespace {

struct Destination {
  http::Origin origin;
  http::Trust trust;
  std::string token;
};

Destination remote_destination(const Address& address) {
  Destination to{.origin = or_stop(http::parse_origin(address.url), Exit::kUsage), .token = address.token};
  if (!to.origin.tls && !http::is_loopback(to.origin.host)) {
    throw Stop(Exit::kUsage, "the token would cross the network unencrypted; use https://");
  }
  if (!address.token_file.empty()) to.token = or_stop(config::read_secret_file(address.token_file), Exit::kUsage);
  if (to.token.empty()) throw Stop(Exit::kUsage, "--server needs a token; set COPPICE_TOKEN, or give --token-file");
  if (api::printable(to.token) != to.token) throw Stop(Exit::kUsage, "the token must be one line of text");
  return to;
}

Destination local_destination(const Address& address) {
  const config::ManagementSettings settings = address.config_file.empty()
                                                  ? config::default_settings().management
                                                  : or_stop(config::load_management(address.config_file), Exit::kUsage);
  Destination to{
      .origin = {.tls = settings.tls.has_value(), .host = settings.listen.host, .port = settings.listen.port}};
  if (settings.listen.wildcard()) to.origin.host = to.origin.host == "::" ? "::1" : "127.0.0.1";
  if (settings.tls) to.trust.certificate_file = settings.tls->cert;
  const Result<std::string> token =
      config::read_secret_file(address.token_file.empty() ? settings.token_file : address.token_file);
  if (!token) {
    const char* advice = address.config_file.empty()
                             ? "name the server's configuration with -c FILE, or use --server URL"
                             : "start the server, and run this as a user who may read its token";
    throw Stop(Exit::kFailed, fmt::format("{}; {}", token.error().message, advice));
  }
  to.token = *token;
  return to;
}

json::value body_of(const http::Response& response) {
  Result<json::value> body = api::parse_json(response.body);
  if (body) return std::move(*body);
  throw Stop(Exit::kFailed, fmt::format("the server answered {} without JSON; is it Coppice's management port?",
                                        static_cast<int>(response.status)));
}

// Empty on the last page.
std::string next_page(const http::Response& response) {
  const std::string_view link = http::header(response.headers, "link");
  return link.starts_with("</") ? std::string(link.substr(1, link.find('>') - 1)) : "";
}

}  // namespace

Path::Path(std::initializer_list<std::string> segments) {
  for (const std::string& segment : segments) text_ += "/" + http::percent_encode(segment);
}

Path Path::with(const char* name, const std::string& value) const {
  Path longer = *this;
  longer.text_ +=
      fmt::format("{}{}={}", text_.find('?') == std::string::npos ? '?' : '&', name, http::percent_encode(value));
  return longer;
}

Remote::Remote(const Address& address) {
  Destination to = address.url.empty() ? local_destination(address) : remote_destination(address);
  // An authority named in the environment is for remote servers: the configuration gives this one's very certificate.
  if (to.trust.certificate_file.empty()) to.trust.authority_file = address.authority_file;
  token_ = std::move(to.token);
  client_ = std::make_unique<http::Client>(to.origin,
                                           to.origin.tls ? or_stop(http::client_tls(to.trust), Exit::kUsage) : nullptr);
}

Remote::~Remote() = default;

json::value Remote::get(const Path& path) { return body_of(exchange({.method = "GET", .target = path.text()})); }

json::value Remote::send(const char* method, const Path& path, const json::object& body) {
  http::Request request{.method = method, .target = path.text()};
  request.headers["idempotency-key"] = api::random_id();
  if (!body.empty()) {
    request.headers["content-type"] = api::kJsonType;
    request.body = json::serialize(body);
    if (api::valid_utf8(request.body) != request.body) throw Stop(Exit::kUsage, "names and labels must be UTF-8 text");
  }
  return body_of(exchange(std::move(request)));
}

void Remote::each_response(const Path& path, const std::function<void(const http::Response&)>& take) {
  for (std::string target = path.text(); !target.empty();) {
    const http::Response response = exchange({.method = "GET", .target = target});
    take(response);
    target = next_page(response);
  }
}

void Remote::each_page(const Path& path, const std::function<void(json::array&)>& take) {
  each_response(path.with("limit", api::kMaxPage), [&](const http::Response& response) {
    json::value page = body_of(response);
    if (!page.is_array()) throw Stop(Exit::kFailed, "the server's answer is not a list");
    take(page.get_array());
  });
}

void Remote::each_piece(const Path& path, const std::function<void(const std::string&)>& take) {
  each_response(path, [&](const http::Response& response) { take(response.body); });
}

json::value Remote::list(const Path& path) {
  json::array items;
  each_page(path, [&](json::array& page) { std::ranges::move(page, std::back_inserter(items)); });
  return items;
}

std::string Remote::get_data(const Path& path) { return exchange({.method = "GET", .target = path.text()}).body; }

void Remote::put_data(const Path& path, std::string data) {
  exchange(
      {.method = "PUT", .target = path.text(), .headers = {{"content-type", api::kDataType}}, .body = std::move(data)});
}

http::Response Remote::exchange(http::Request request) {
  request.headers["authorization"] = "Bearer " + token_;
  request.headers["user-agent"] = "coppice/" COPPICE_VERSION;
  Result<http::Response> response = client_->send(std::move(request));
  if (!response) {
    const char* advice = response.error().code == ErrorCode::kInvalid
                             ? "check the address, and for a private certificate authority give --ca FILE"
                             : "check that 'coppice serve' is running there";
    throw Stop(Exit::kFailed,
               fmt::format("no answer from {}: {}; {}", client_->origin().url(), response.error().message, advice));
  }
  if (response->succeeded()) return std::move(*response);
  const json::value refusal = body_of(*response);
  stop_for(api::View(refusal)["error"]);
}

void stop_for(api::View error) {
  const std::string message = error["message"].text();
  throw Stop(error["code"].text() == api::kInvalidConfiguration ? Exit::kUsage : Exit::kFailed,
             message.empty() ? "the server refused, and gave no reason" : message);
}

}  // namespace coppice::cli
