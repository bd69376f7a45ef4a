// TCP, with or without TLS, as Tasks. Use each object on the thread of the loop that it was made for.
#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "base/event_loop.h"
#include "base/result.h"
#include "server/http/url.h"

namespace coppice::http {

// Certificates and rules for TLS 1.2 and later. Making one reads files, and so blocks.
class Tls;

Result<std::shared_ptr<Tls>> server_tls(const std::string& certificate_file, const std::string& key_file);

// Whom a client believes. With neither file, the system's authorities.
struct Trust {
  std::string authority_file;    // These authorities, in place of the system's.
  std::string certificate_file;  // Exactly the first certificate in this file, whatever names it bears.
};

Result<std::shared_ptr<Tls>> client_tls(const Trust& trust);

// One connection. It must outlive its calls, of which only one may be under way.
class Stream {
 public:
  struct State;

  // Tries each address of the host in turn, and finishes the TLS handshake if `tls` is given. Blocks to look up a name.
  static Task<Result<std::unique_ptr<Stream>>> connect(EventLoop& loop, Origin origin, std::shared_ptr<Tls> tls,
                                                       Duration limit);

  // Takes over a socket that is already connected, without TLS.
  static Result<std::unique_ptr<Stream>> adopt(EventLoop& loop, int socket);

  explicit Stream(std::shared_ptr<State> state) : state_(std::move(state)) {}
  Stream(const Stream&) = delete;
  Stream& operator=(const Stream&) = delete;
  ~Stream() { close(); }

  // The server's side of the TLS handshake. Without TLS it succeeds at once.
  Task<Status> accept_tls();
  // Appends at least one byte. Fails with kNotFound if the peer has closed the connection.
  Task<Status> read_more(std::string& buffer);
  Task<Status> write(std::string_view bytes);

  // Once `limit` has passed, calls fail with kCancelled until a new deadline is set.
  void set_deadline(Duration limit);
  void clear_deadline();
  // Sends TLS's close_notify, and does not wait for the peer's. Reading may go on. Without TLS it does nothing.
  Task<> end_tls();
  // Tells the peer that nothing more will be written.
  void end_writing();
  // Fails the call under way, and all later ones.
  void close();

  std::string peer() const;

 private:
  std::shared_ptr<State> state_;
};

class Listener {
 public:
  // `address` is "ADDRESS:PORT", IPv6 in brackets. Port 0 takes any free one.
  static Result<std::unique_ptr<Listener>> open(EventLoop& loop, const std::string& address, std::shared_ptr<Tls> tls);
  virtual ~Listener() = default;

  // As bound.
  virtual Origin origin() const = 0;
  // Fails with kCancelled after close(). Any other failure, such as running out of descriptors, may pass.
  virtual Task<Result<std::unique_ptr<Stream>>> accept() = 0;
  virtual void close() = 0;
};

// Whether `host` is "localhost" or a loopback address.
bool is_loopback(const std::string& host);

}  // namespace coppice::http
