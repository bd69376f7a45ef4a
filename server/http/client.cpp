#include "server/http/client.h"

#include <fmt/core.h>

#include "server/http/wire.h"

namespace coppice::http {

Task<Result<Response>> Connection::send(Request request) {
  request.headers["host"] = origin_.authority();
  const std::string head = head_of(request);
  for (;;) {
    const bool kept = stream_ != nullptr;
    Result<Response> response = co_await exchange(head, request.body);
    if (!response || header(response->headers, "connection") == "close") stream_.reset();
    if (stream_) stream_->clear_deadline();
    if (response || !kept || response.error().code == ErrorCode::kCancelled) co_return std::move(response);
  }
}

void Connection::close() {
  closed_ = true;
  if (stream_) stream_->close();
}

Task<Result<Response>> Connection::exchange(std::string_view head, std::string_view body) {
  if (!stream_ && !closed_) {
    Result<std::unique_ptr<Stream>> connected = co_await Stream::connect(*loop_, origin_, tls_, limits_.connect_time);
    if (!connected) co_return connected.error();
    stream_ = std::move(*connected);
  }
  if (closed_) co_return Error(ErrorCode::kCancelled, "the connection was given up");
  stream_->set_deadline(limits_.answer_time);
  CO_TRY(co_await stream_->write(head));
  CO_TRY(co_await stream_->write(body));
  Result<Response> response = co_await read_response(*stream_, limits_.answer_size);
  if (response || response.error().code != ErrorCode::kOutOfRange) co_return std::move(response);
  co_return Error(ErrorCode::kOutOfRange,
                  fmt::format("its answer is past the limit of {} MiB, or of {} KiB for the head",
                              limits_.answer_size / kMiB, kMaxHeadSize / kKiB));
}

Result<Response> Client::send(Request request) {
  return loop_.run_until([&] { return connection_.send(std::move(request)); });
}

}  // namespace coppice::http
