#include "server/http/url.h"

#include <boost/url/encode.hpp>
#include <boost/url/parse.hpp>
#include <boost/url/rfc/unreserved_chars.hpp>

namespace coppice::http {
namespace urls = boost::urls;

std::string Origin::authority() const {
  const bool ipv6 = host.find(':') != std::string::npos;
  return (ipv6 ? "[" + host + "]" : host) + ":" + std::to_string(port);
}

Result<Target> parse_target(std::string_view text) {
  const auto url = urls::parse_origin_form(text);
  if (!url) return Error(ErrorCode::kInvalid, "the request's path is not well formed; percent-encode its names");
  Target target;
  for (std::string segment : url->segments()) target.segments.push_back(std::move(segment));
  for (const urls::param& parameter : url->params()) {
    if (parameter.key.empty() && !parameter.has_value) continue;
    if (!target.query.emplace(parameter.key, parameter.value).second) {
      return Error(ErrorCode::kInvalid, "the query gives '" + parameter.key + "' twice");
    }
  }
  return target;
}

Result<Origin> parse_origin(std::string_view url) {
  const Error refusal(ErrorCode::kInvalid,
                      "a server's address must look like https://HOST:8260 or http://127.0.0.1:8260");
  const auto parsed = urls::parse_uri(url);
  if (!parsed) return refusal;
  Origin origin{.tls = parsed->scheme_id() == urls::scheme::https, .host = parsed->host_address()};
  if (!origin.tls && parsed->scheme_id() != urls::scheme::http) return refusal;
  if (parsed->has_userinfo() || parsed->has_query() || parsed->has_fragment() || !parsed->segments().empty()) {
    return refusal;
  }
  const std::uint16_t usual_port = origin.tls ? 443 : 80;
  origin.port = parsed->has_port() ? parsed->port_number() : usual_port;
  const bool escaped = parsed->encoded_host().contains('%');
  if (origin.host.empty() || escaped || origin.port == 0) return refusal;
  return origin;
}

std::string percent_encode(std::string_view text) { return urls::encode(text, urls::unreserved_chars); }

}  // namespace coppice::http
