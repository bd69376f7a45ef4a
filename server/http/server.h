#pragma once

#include <chrono>
#include <list>
#include <memory>
#include <optional>
#include <string>

#include "base/sync.h"
#include "server/http/message.h"
#include "server/http/stream.h"

namespace coppice::http {

class RequestReader;

// What a Server serves.
class Application {
 public:
  struct Admission {
    std::optional<Response> refusal;
    std::size_t body_limit = 0;
    bool trusted = false;  // Only such a request keeps its connection from being displaced.
  };

  // Judges a request by its head, before any memory is spent on its body.
  virtual Admission admit(const Request& head) = 0;
  virtual Task<Response> respond(Request request) = 0;
  // The answer to a request that could not be read.
  virtual Response refuse(Code status, const std::string& reason) = 0;

 protected:
  ~Application() = default;
};

struct Limits {
  // One more takes the place of the connection that has been idle longest, so that strangers lock nobody out.
  std::size_t connections = 128;
  Duration head_time = std::chrono::seconds(20);       // For the TLS handshake, and for each request's head.
  Duration transfer_time = std::chrono::seconds(120);  // For a request's body, and for a response.
};

// Serves HTTP/1.1 on the executor that made it, from its construction until stop().
class Server {
 public:
  Server(std::unique_ptr<Listener> listener, Application& application, Limits limits = {});

  // Closes the listener and every connection, and lets the requests that are being answered finish first.
  Task<> stop();

 private:
  struct Connection {
    std::unique_ptr<Stream> stream;
    Instant idle_since;
    bool busy = false;  // With a trusted request.
    bool answering = false;
    bool displaced = false;
  };

  Task<> accept_connections();
  bool make_room();
  Task<> serve(std::list<Connection>::iterator connection);
  // Each is true if the connection can take another request.
  Task<bool> exchange(Connection& connection, RequestReader& reader);
  Task<bool> send(Connection& connection, Response response, bool with_body, bool reusable);
  std::optional<Response> refusal_for(const Error& error, Code if_too_large, std::size_t limit);

  std::unique_ptr<Listener> listener_;
  Application& application_;
  Limits limits_;
  std::list<Connection> connections_;
  bool stopping_ = false;
  Bell connection_ended_;
  Task<> accepting_;
};

}  // namespace coppice::http
