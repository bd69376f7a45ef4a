#include "server/http/server.h"

#include "server/http/wire.h"

namespace coppice::http {
namespace {

constexpr Duration kAcceptPause = std::chrono::milliseconds(100);
constexpr Duration kPartingTime = std::chrono::seconds(2);

// Closing a socket that holds unread bytes resets it, and the client would lose the answer that says why.
Task<> drain(Stream& stream) {
  stream.end_writing();
  for (std::string unwanted;; unwanted.clear()) {
    const Status read = co_await stream.read_more(unwanted);
    if (!read) co_return;
  }
}

}  // namespace

Server::Server(std::unique_ptr<Listener> listener, Application& application, Limits limits)
    : listener_(std::move(listener)), application_(application), limits_(limits), accepting_(accept_connections()) {}

Task<> Server::stop() {
  stopping_ = true;
  listener_->close();
  for (Connection& connection : connections_) {
    if (!connection.answering) connection.stream->close();
  }
  co_await accepting_;
  while (!connections_.empty()) co_await connection_ended_.wait();
}

Task<> Server::accept_connections() {
  while (!stopping_) {
    Result<std::unique_ptr<Stream>> stream = co_await listener_->accept();
    if (stopping_) break;
    if (!stream) {
      co_await sleep_for(kAcceptPause);
    } else if (make_room()) {
      connections_.emplace_front(std::move(*stream), Executor::current().now());
      serve(connections_.begin()).detach();
    }
  }
}

bool Server::make_room() {
  std::size_t open = 0;
  Connection* idlest = nullptr;
  for (Connection& connection : connections_) {
    if (connection.displaced) continue;
    ++open;
    if (connection.busy) continue;
    if (idlest == nullptr || connection.idle_since < idlest->idle_since) idlest = &connection;
  }
  if (open < limits_.connections) return true;
  if (idlest == nullptr) return false;
  idlest->displaced = true;
  idlest->stream->close();
  return true;
}

Task<> Server::serve(std::list<Connection>::iterator connection) {
  Stream& stream = *connection->stream;
  stream.set_deadline(limits_.head_time);
  const Status secured = co_await stream.accept_tls();
  if (secured) {
    RequestReader reader(stream);
    for (bool more = true; more;) more = co_await exchange(*connection, reader);
    stream.set_deadline(kPartingTime);
    co_await stream.end_tls();
    if (!stopping_) co_await drain(stream);
  }
  connections_.erase(connection);
  connection_ended_.ring();
}

Task<bool> Server::exchange(Connection& connection, RequestReader& reader) {
  Stream& stream = *connection.stream;
  stream.set_deadline(limits_.head_time);
  Result<Request> request = co_await reader.read_head();
  if (connection.displaced) co_return false;
  if (!request) {
    std::optional<Response> refusal = refusal_for(request.error(), Code::kHeadersTooLarge, kMaxHeadSize);
    if (refusal && reader.started()) co_await send(connection, std::move(*refusal), true, false);
    co_return false;
  }
  request->peer = stream.peer();
  const bool with_body = request->method != "HEAD";
  Application::Admission admission = application_.admit(*request);
  if (admission.refusal)
    co_return co_await send(connection, std::move(*admission.refusal), with_body, reader.reusable());

  connection.busy = admission.trusted;
  stream.set_deadline(limits_.transfer_time);
  Result<std::string> body = co_await reader.read_body(admission.body_limit);
  if (stopping_) co_return false;
  if (!body) {
    std::optional<Response> refusal = refusal_for(body.error(), Code::kContentTooLarge, admission.body_limit);
    if (refusal) co_await send(connection, std::move(*refusal), with_body, false);
    co_return false;
  }
  request->body = std::move(*body);
  stream.clear_deadline();
  connection.answering = true;
  Response response = co_await application_.respond(std::move(*request));
  connection.answering = false;
  co_return co_await send(connection, std::move(response), with_body, reader.reusable());
}

Task<bool> Server::send(Connection& connection, Response response, bool with_body, bool reusable) {
  if (stopping_ || !reusable) response.headers["connection"] = "close";
  std::string bytes = head_of(response);
  if (with_body) bytes += std::exchange(response.body, {});
  connection.stream->set_deadline(stopping_ ? kPartingTime : limits_.transfer_time);
  const Status written = co_await connection.stream->write(bytes);
  connection.busy = false;
  connection.idle_since = Executor::current().now();
  co_return written && reusable && !stopping_;
}

std::optional<Response> Server::refusal_for(const Error& error, Code if_too_large, std::size_t limit) {
  switch (error.code) {
    case ErrorCode::kInvalid:
      return application_.refuse(Code::kBadRequest, error.message);
    case ErrorCode::kOutOfRange:
      return application_.refuse(if_too_large, error.message + ": the most is " + std::to_string(limit) + " bytes");
    case ErrorCode::kCancelled:
      return application_.refuse(Code::kRequestTimeout, "the request took too long to arrive");
    default:
      return std::nullopt;
  }
}

}  // namespace coppice::http
