#include "server/http/client.h"

#include "base/bytes.h"
#include "server/http/wire.h"

namespace coppice::http {
namespace {

constexpr Duration kConnectTime = std::chrono::seconds(20);
constexpr Duration kAnswerTime = std::chrono::minutes(30);
constexpr std::size_t kMaxResponseSize = 256 * kMiB;

}  // namespace

Result<Response> Client::send(Request request) {
  request.headers["host"] = origin_.authority();
  const std::string bytes = head_of(request) + request.body;
  for (;;) {
    const bool kept = stream_ != nullptr;
    Result<Response> response = loop_.run_until([&] { return exchange(bytes); });
    if (!response || header(response->headers, "connection") == "close") stream_.reset();
    if (response || !kept || response.error().code == ErrorCode::kCancelled) return response;
  }
}

Task<Result<Response>> Client::exchange(const std::string& bytes) {
  if (!stream_) {
    Result<std::unique_ptr<Stream>> connected = co_await Stream::connect(loop_, origin_, tls_, kConnectTime);
    if (!connected) co_return connected.error();
    stream_ = std::move(*connected);
  }
  stream_->set_deadline(kAnswerTime);
  CO_TRY(co_await stream_->write(bytes));
  co_return co_await read_response(*stream_, kMaxResponseSize);
}

}  // namespace coppice::http
