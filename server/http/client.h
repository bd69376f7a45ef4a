#pragma once

#include <memory>

#include "base/event_loop.h"
#include "server/http/message.h"
#include "server/http/stream.h"

namespace coppice::http {

// Sends requests to one server, over one connection for as long as that lasts. Its calls block.
class Client {
 public:
  // `tls` is null for plain HTTP.
  Client(Origin origin, std::shared_ptr<Tls> tls) : origin_(std::move(origin)), tls_(std::move(tls)) {}

  // Fails only if no answer came. A request is sent again, once, if a connection kept from before turns out to be
  // closed, so it must be safe to repeat.
  Result<Response> send(Request request);

  const Origin& origin() const { return origin_; }

 private:
  Task<Result<Response>> exchange(const std::string& bytes);

  Origin origin_;
  std::shared_ptr<Tls> tls_;
  EventLoop loop_;
  std::unique_ptr<Stream> stream_;
};

}  // namespace coppice::http
