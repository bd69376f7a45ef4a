#include "server/http/wire.h"

#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/string_body.hpp>
#include <limits>
#include <optional>

namespace coppice::http {
namespace beast = boost::beast::http;
namespace {

using RequestParser = beast::request_parser<beast::string_body>;

Error parse_error(const boost::system::error_code& error) {
  if (error == beast::error::header_limit || error == beast::error::body_limit) {
    return {ErrorCode::kOutOfRange, error.message()};
  }
  return {ErrorCode::kInvalid, "malformed HTTP: " + error.message()};
}

// Feeds the parser from `pending` and the stream until it has the head, or with `whole` the message.
//
// Beast 1.81 applies its limit to each call and not to the head, has none for a chunk's extensions or a trailer, and
// throws at a field of 64 KiB. So it never sees more than kMaxHeadSize at once, and the head is counted here.
template <bool kIsRequest>
Task<Status> parse(Stream& stream, std::string& pending, beast::basic_parser<kIsRequest>& parser, bool whole) {
  // It also asserts that a chunk's start, once it has asked for more of it, comes back as long as "0\r\n\r\n".
  constexpr std::size_t kShortestEnding = 5;
  std::size_t wanted = 1;
  std::size_t head_size = 0;
  while (whole ? !parser.is_done() : !parser.is_header_done()) {
    while (pending.size() < wanted) CO_TRY(co_await stream.read_more(pending));
    const bool in_head = !parser.is_header_done();
    const std::size_t room = kMaxHeadSize - (in_head ? head_size : 0);
    const std::size_t offered = std::min(pending.size(), room);
    boost::system::error_code error;
    const std::size_t taken = parser.put(boost::asio::const_buffer(pending.data(), offered), error);
    if (error && error != beast::error::need_more) co_return parse_error(error);
    if (error && offered == room && (in_head || taken == 0)) co_return parse_error(beast::error::header_limit);
    pending.erase(0, taken);
    head_size += taken;
    wanted = error ? std::max(offered - taken + 1, in_head ? 0 : kShortestEnding) : 1;
  }
  co_return Status();
}

Headers headers_of(const beast::fields& fields) {
  Headers headers;
  for (const auto& field : fields) {
    std::string name(field.name_string());
    for (char& letter : name) letter = static_cast<char>(std::tolower(static_cast<unsigned char>(letter)));
    std::string& value = headers[name];
    if (!value.empty()) value += ", ";
    value += std::string_view(field.value());
  }
  return headers;
}

std::string finish_head(std::string head, const Headers& headers, std::size_t body_size) {
  for (const auto& [name, value] : headers) {
    INVARIANT(value.find_first_of("\r\n") == std::string::npos);
    head.append(name).append(": ").append(value).append("\r\n");
  }
  return head + "content-length: " + std::to_string(body_size) + "\r\n\r\n";
}

}  // namespace

struct RequestReader::State {
  Stream& stream;
  std::string pending;
  std::optional<RequestParser> parser;
};

RequestReader::RequestReader(Stream& stream) : state_(std::make_unique<State>(stream)) {}
RequestReader::~RequestReader() = default;

Task<Result<Request>> RequestReader::read_head() {
  RequestParser& parser = state_->parser.emplace();
  parser.header_limit(kMaxHeadSize);
  parser.body_limit(std::numeric_limits<std::uint64_t>::max());
  CO_TRY(co_await parse<true>(state_->stream, state_->pending, parser, false));
  Request request;
  request.method = std::string_view(parser.get().method_string());
  request.target = std::string_view(parser.get().target());
  request.headers = headers_of(parser.get());
  // Beast would take such a body for the next request.
  if (request.headers.contains("transfer-encoding") && !parser.chunked()) {
    co_return parse_error(beast::error::bad_transfer_encoding);
  }
  co_return request;
}

Task<Result<std::string>> RequestReader::read_body(std::size_t limit) {
  RequestParser& parser = *state_->parser;
  if (parser.is_done()) co_return std::string();
  // Beast compares a declared length with the limit only while it reads the head.
  if (parser.content_length().value_or(0) > limit) co_return parse_error(beast::error::body_limit);
  parser.body_limit(limit);
  if (boost::beast::iequals(parser.get()[beast::field::expect], "100-continue")) {
    CO_TRY(co_await state_->stream.write("HTTP/1.1 100 Continue\r\n\r\n"));
  }
  parser.eager(true);
  CO_TRY(co_await parse<true>(state_->stream, state_->pending, parser, true));
  co_return std::move(parser.get().body());
}

bool RequestReader::started() const { return state_->parser->got_some(); }

bool RequestReader::reusable() const {
  const RequestParser& parser = *state_->parser;
  return parser.is_done() && parser.keep_alive() && parser.get().version() == 11;
}

Task<Result<Response>> read_response(Stream& stream, std::size_t body_limit) {
  beast::response_parser<beast::string_body> parser;
  parser.header_limit(kMaxHeadSize);
  parser.body_limit(body_limit);
  std::string pending;
  CO_TRY(co_await parse<false>(stream, pending, parser, true));
  Response response;
  response.status = static_cast<Code>(parser.get().result_int());
  response.headers = headers_of(parser.get());
  response.body = std::move(parser.get().body());
  co_return response;
}

std::string head_of(const Request& request) {
  return finish_head(request.method + " " + request.target + " HTTP/1.1\r\n", request.headers, request.body.size());
}

std::string head_of(const Response& response) {
  const auto status = static_cast<unsigned>(response.status);
  const std::string reason(beast::obsolete_reason(beast::int_to_status(status)));
  return finish_head("HTTP/1.1 " + std::to_string(status) + " " + reason + "\r\n", response.headers,
                     response.body.size());
}

}  // namespace coppice::http
