#pragma once

#include <chrono>
#include <memory>

#include "base/bytes.h"
#include "base/event_loop.h"
#include "server/http/message.h"
#include "server/http/stream.h"

namespace coppice::http {

// Sends requests to one server, one at a time, over one connection for as long as that lasts. Use it on its loop, which
// it blocks to look up a name.
class Connection {
 public:
  struct Limits {
    Duration connect_time = std::chrono::seconds(20);
    Duration answer_time = std::chrono::minutes(30);
    std::size_t answer_size = 256 * kMiB;
  };

  // `tls` is null for plain HTTP.
  Connection(EventLoop& loop, Origin origin, std::shared_ptr<Tls> tls, Limits limits)
      : loop_(&loop), origin_(std::move(origin)), tls_(std::move(tls)), limits_(limits) {}

  // Fails only if no answer came. A request is sent again, once, if a connection kept from before turns out to be
  // closed, so it must be safe to repeat.
  Task<Result<Response>> send(Request request);
  // Fails the call under way, once it has connected, and all later ones.
  void close();

  const Origin& origin() const { return origin_; }

 private:
  Task<Result<Response>> exchange(std::string_view head, std::string_view body);

  EventLoop* loop_;
  Origin origin_;
  std::shared_ptr<Tls> tls_;
  Limits limits_;
  std::unique_ptr<Stream> stream_;
  bool closed_ = false;
};

// A Connection whose calls block.
class Client {
 public:
  Client(Origin origin, std::shared_ptr<Tls> tls) : connection_(loop_, std::move(origin), std::move(tls), {}) {}

  Result<Response> send(Request request);
  const Origin& origin() const { return connection_.origin(); }

 private:
  EventLoop loop_;
  Connection connection_;
};

}  // namespace coppice::http
