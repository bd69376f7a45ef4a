#include "server/replication/peer.h"

#include <fmt/core.h>

#include <algorithm>

#include "server/api/route.h"
#include "server/api/text.h"

namespace coppice::replication {
namespace {

constexpr std::size_t kLongestReason = 500;
constexpr std::uint64_t kPutsInSecond = 8;  // Under a limit, so that its bursts are short.
constexpr std::uint64_t kLargestPut = 2 * kMiB;

Error refusal_of(const api::View error, const std::string& token) {
  const std::string code = error["code"].text();
  std::string reason = error["message"].text();
  if (reason.empty() || reason.find(token) != std::string::npos) reason = "it refused";
  reason = "the other server says: " + api::printable(reason.substr(0, kLongestReason));
  if (code == "not_found") return {ErrorCode::kNotFound, reason};
  return {code == "no_space" ? ErrorCode::kNoSpace : ErrorCode::kIo, reason};
}

}  // namespace

Peer::Peer(const config::LinkSettings& settings) : settings_(settings), thread_([this] { loop_.run(); }) {}

Peer::~Peer() {
  loop_.stop();
  thread_.join();
}

Task<Result<api::json::value>> Peer::call(const char* method, std::string target, api::json::object body) {
  http::Request request{.method = method, .target = std::move(target)};
  request.headers["idempotency-key"] = api::random_id();
  if (!body.empty()) {
    request.headers["content-type"] = api::kJsonType;
    request.body = api::to_json(body);
  }
  const AsyncMutex::Guard turn = co_await turns_.lock();
  co_return co_await send(std::move(request));
}

Task<Result<std::size_t>> Peer::put(std::string target, std::string_view bytes) {
  const std::uint64_t limit = settings_.bandwidth;
  bytes = bytes.substr(0, limit == 0 ? kLargestPut : std::min(kLargestPut, limit / kPutsInSecond));
  http::Request request{.method = "PUT", .target = std::move(target), .body = std::string(bytes)};
  request.headers["content-type"] = api::kDataType;
  const AsyncMutex::Guard turn = co_await turns_.lock();
  if (limit != 0) {
    const Executor& executor = Executor::current();
    while (!closed_ && executor.now() < next_put_) co_await closing_.wait_for(next_put_ - executor.now());
    next_put_ = executor.now() + std::chrono::nanoseconds(bytes.size() * std::nano::den / limit);
  }
  CO_TRY(co_await send(std::move(request)));
  co_return bytes.size();
}

Task<Result<api::json::value>> Peer::send(http::Request request) {
  request.headers["authorization"] = "Bearer " + settings_.token;
  request.headers["user-agent"] = "coppice/" COPPICE_VERSION " replication";
  const auto there = [&] { return exchange(std::move(request)); };
  const Result<http::Response> response = co_await call_on(loop_, there);
  if (!response) {
    const bool untrusted = response.error().code == ErrorCode::kInvalid;
    co_return Error(ErrorCode::kIo, fmt::format("no answer from {}: {}{}", settings_.to, response.error().message,
                                                untrusted ? "; check the address and ca_file" : ""));
  }
  Result<api::json::value> body = api::parse_json(response->body);
  if (!body) {
    co_return Error(ErrorCode::kIo, settings_.to + " answered without JSON; is it Coppice's management port?");
  }
  if (!response->succeeded()) co_return refusal_of(api::View(*body)["error"], settings_.token);
  co_return std::move(body);
}

// After a failure the authorities are read again, so that renewing them needs no reload.
Task<Result<http::Response>> Peer::exchange(http::Request request) {
  if (closed_) co_return Error(ErrorCode::kCancelled, "the link is closing");
  if (!connection_) {
    const Result<http::Origin> origin = http::parse_origin(settings_.to);
    CO_TRY(origin);
    Result<std::shared_ptr<http::Tls>> tls = nullptr;
    if (origin->tls) tls = http::client_tls({.authority_file = settings_.ca_file});
    CO_TRY(tls);
    connection_ = std::make_unique<http::Connection>(loop_, *origin, *tls, kLimits);
  }
  Result<http::Response> response = co_await connection_->send(std::move(request));
  if (!response) connection_.reset();
  co_return std::move(response);
}

Task<> Peer::close() {
  closed_ = true;
  closing_.ring();
  const auto there = [this]() -> Task<> {
    if (connection_) connection_->close();
    co_return;
  };
  co_await call_on(loop_, there);
}

}  // namespace coppice::replication
