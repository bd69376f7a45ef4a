#include "server/http/stream.h"

#include <openssl/pem.h>

#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/ssl/context.hpp>
#include <boost/asio/ssl/impl/src.hpp>  // The one compiled copy of Asio's TLS code.
#include <boost/asio/ssl/stream.hpp>
#include <boost/asio/steady_timer.hpp>
#include <charconv>
#include <optional>

namespace coppice::http {
namespace asio = boost::asio;
namespace ssl = asio::ssl;
using asio::ip::tcp;
using boost::system::error_code;

class Tls {
 public:
  // Asio's own tls_server and tls_client would replace the system's minimum version before we could look at it.
  explicit Tls(const SSL_METHOD* method) : context(SSL_CTX_new(method)) {
    if (SSL_CTX_get_min_proto_version(context.native_handle()) < TLS1_2_VERSION) {  // The system may ask for more.
      SSL_CTX_set_min_proto_version(context.native_handle(), TLS1_2_VERSION);
    }
    SSL_CTX_set_options(context.native_handle(), SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_COMPRESSION);
    // It would keep each session that ended in order, a stranger's too. Tickets need no memory here.
    SSL_CTX_set_session_cache_mode(context.native_handle(), SSL_SESS_CACHE_OFF);
  }

  ssl::context context;
  std::unique_ptr<X509, decltype(&X509_free)> pinned{nullptr, X509_free};
};

namespace {

constexpr std::size_t kReadSize = 64 * 1024;

// The outcome of one Asio operation: start it with handler(), then await wait().
struct Completion {
  struct Handler {
    void operator()(error_code outcome, std::size_t moved = 0) const {
      completion->error = outcome;
      completion->size = moved;
      completion->waiter.resume();
    }
    Completion* completion;
  };
  struct Wait : std::suspend_always {
    explicit Wait(Completion& what) : completion(&what) {}
    void await_suspend(std::coroutine_handle<> handle) const { completion->waiter = handle; }
    Completion* completion;
  };

  Handler handler() { return {this}; }
  Wait wait() { return Wait(*this); }

  error_code error;
  std::size_t size = 0;
  std::coroutine_handle<> waiter;
};

Origin origin_of(const tcp::endpoint& endpoint, bool tls) {
  return {.tls = tls, .host = endpoint.address().to_string(), .port = endpoint.port()};
}

std::optional<tcp::endpoint> parse_endpoint(const std::string& text) {
  const std::size_t colon = text.rfind(':');
  if (colon == std::string::npos) return std::nullopt;
  std::string host = text.substr(0, colon);
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);
  std::uint16_t port = 0;
  const char* const end = text.data() + text.size();
  const std::from_chars_result number = std::from_chars(text.data() + colon + 1, end, port);
  error_code error;
  const asio::ip::address address = asio::ip::make_address(host == "localhost" ? "127.0.0.1" : host, error);
  if (error || number.ec != std::errc() || number.ptr != end) return std::nullopt;
  return tcp::endpoint(address, port);
}

int verify_pinned(X509_STORE_CTX* store, void* pinned) {
  if (X509_cmp(X509_STORE_CTX_get0_cert(store), static_cast<X509*>(pinned)) == 0) return 1;
  X509_STORE_CTX_set_error(store, X509_V_ERR_CERT_REJECTED);
  return 0;
}

// Makes the handshake fail unless the certificate is for `host`.
void expect_host(SSL* session, const std::string& host) {
  if (X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(session), host.c_str()) == 1) return;
  const int named = SSL_set1_host(session, host.c_str());
  INVARIANT(named == 1);
  SSL_set_tlsext_host_name(session, host.c_str());
}

Error unusable(const std::string& file, const std::string& purpose, const error_code& error) {
  if (::access(file.c_str(), R_OK) != 0) return system_error("cannot read " + purpose + " " + file, errno);
  return {ErrorCode::kInvalid, "cannot use " + file + " as " + purpose + ": " + error.message()};
}

}  // namespace

Result<std::shared_ptr<Tls>> server_tls(const std::string& certificate_file, const std::string& key_file) {
  auto tls = std::make_shared<Tls>(TLS_server_method());
  // OpenSSL would otherwise ask the terminal for the password of an encrypted key.
  SSL_CTX_set_default_passwd_cb(tls->context.native_handle(), [](char*, int, int, void*) { return 0; });
  error_code error;
  tls->context.use_certificate_chain_file(certificate_file, error);
  if (error) return unusable(certificate_file, "the TLS certificate", error);
  tls->context.use_private_key_file(key_file, ssl::context::pem, error);
  if (error) return unusable(key_file, "the TLS key", error);
  if (SSL_CTX_check_private_key(tls->context.native_handle()) != 1) {
    return Error(ErrorCode::kInvalid, key_file + " is not the key of " + certificate_file);
  }
  return tls;
}

Result<std::shared_ptr<Tls>> client_tls(const Trust& trust) {
  auto tls = std::make_shared<Tls>(TLS_client_method());
  tls->context.set_verify_mode(ssl::verify_peer);
  error_code error;
  if (!trust.authority_file.empty()) {
    tls->context.load_verify_file(trust.authority_file, error);
    if (error) return unusable(trust.authority_file, "the certificate authority", error);
  } else if (!trust.certificate_file.empty()) {
    const std::unique_ptr<BIO, decltype(&BIO_free)> file(BIO_new_file(trust.certificate_file.c_str(), "r"), BIO_free);
    if (file) tls->pinned.reset(PEM_read_bio_X509(file.get(), nullptr, nullptr, nullptr));
    if (!tls->pinned) return unusable(trust.certificate_file, "the TLS certificate", asio::error::invalid_argument);
    SSL_CTX_set_cert_verify_callback(tls->context.native_handle(), verify_pinned, tls->pinned.get());
  } else {
    tls->context.set_default_verify_paths(error);
    if (error) return Error(ErrorCode::kIo, "cannot load the system's certificate authorities: " + error.message());
  }
  return tls;
}

struct Stream::State {
  State(asio::io_context& context, std::shared_ptr<Tls> rules)
      : socket(context), timer(context), tls(std::move(rules)) {
    if (tls) secure.emplace(socket, tls->context);
  }

  Error failure(const error_code& error) const {
    if (expired) return {ErrorCode::kCancelled, "timed out"};
    if (error == asio::error::eof || error == ssl::error::stream_truncated) {
      return {ErrorCode::kNotFound, "the connection was closed"};
    }
    return {ErrorCode::kIo, error.message()};
  }

  Task<Status> shake_hands(ssl::stream_base::handshake_type side) {
    error_code ignored;
    socket.set_option(tcp::no_delay(true), ignored);
    if (!secure) co_return Status();
    Completion shaken;
    secure->async_handshake(side, shaken.handler());
    co_await shaken.wait();
    if (!shaken.error) co_return Status();
    const long verdict = SSL_get_verify_result(secure->native_handle());
    if (verdict == X509_V_OK) co_return failure(shaken.error);
    co_return Error(ErrorCode::kInvalid,
                    std::string("its certificate is not trusted: ") + X509_verify_cert_error_string(verdict));
  }

  tcp::socket socket;
  asio::steady_timer timer;
  std::shared_ptr<Tls> tls;
  std::optional<ssl::stream<tcp::socket&>> secure;
  bool expired = false;
};

Task<Result<std::unique_ptr<Stream>>> Stream::connect(EventLoop& loop, Origin origin, std::shared_ptr<Tls> tls,
                                                      Duration limit) {
  error_code error;
  const auto entries = tcp::resolver(loop.context())
                           .resolve(origin.host, std::to_string(origin.port), tcp::resolver::numeric_service, error);
  Error last(ErrorCode::kIo, error.message());
  for (const auto& entry : entries) {
    const auto state = std::make_shared<State>(loop.context(), tls);
    auto stream = std::make_unique<Stream>(state);
    stream->set_deadline(limit);
    Completion connected;
    state->socket.async_connect(entry.endpoint(), connected.handler());
    co_await connected.wait();
    if (connected.error) {
      last = state->failure(connected.error);
      continue;
    }
    if (state->secure) expect_host(state->secure->native_handle(), origin.host);
    CO_TRY(co_await state->shake_hands(ssl::stream_base::client));
    co_return std::move(stream);
  }
  co_return last;
}

Result<std::unique_ptr<Stream>> Stream::adopt(EventLoop& loop, int socket) {
  const auto state = std::make_shared<State>(loop.context(), nullptr);
  error_code error;
  state->socket.assign(tcp::v4(), socket, error);
  if (error) return state->failure(error);
  return std::make_unique<Stream>(state);
}

Task<Status> Stream::accept_tls() { return state_->shake_hands(ssl::stream_base::server); }

Task<Status> Stream::read_more(std::string& buffer) {
  if (state_->expired) co_return state_->failure({});
  const std::size_t before = buffer.size();
  buffer.resize(before + kReadSize);
  const asio::mutable_buffer room(buffer.data() + before, kReadSize);
  Completion read;
  if (state_->secure) {
    state_->secure->async_read_some(room, read.handler());
  } else {
    state_->socket.async_read_some(room, read.handler());
  }
  co_await read.wait();
  buffer.resize(before + read.size);
  if (read.error) co_return state_->failure(read.error);
  co_return Status();
}

Task<Status> Stream::write(std::string_view bytes) {
  while (!bytes.empty()) {
    if (state_->expired) co_return state_->failure({});
    const asio::const_buffer rest(bytes.data(), bytes.size());
    Completion written;
    if (state_->secure) {
      state_->secure->async_write_some(rest, written.handler());
    } else {
      state_->socket.async_write_some(rest, written.handler());
    }
    co_await written.wait();
    if (written.error) co_return state_->failure(written.error);
    bytes.remove_prefix(written.size);
  }
  co_return Status();
}

void Stream::set_deadline(Duration limit) {
  state_->expired = false;
  state_->timer.expires_after(limit);
  state_->timer.async_wait([weak = std::weak_ptr(state_)](error_code cancelled) {
    const std::shared_ptr<State> state = weak.lock();
    if (cancelled || !state || state->timer.expiry() > std::chrono::steady_clock::now()) return;
    state->expired = true;
    error_code ignored;
    // A TLS call is several socket calls, and cancelling between two of them would be lost.
    if (state->secure) {
      state->socket.close(ignored);
    } else {
      state->socket.cancel(ignored);
    }
  });
}

void Stream::clear_deadline() { state_->timer.expires_at(Instant::max()); }

Task<> Stream::end_tls() {
  if (!state_->secure || !state_->socket.is_open()) co_return;
  SSL* session = state_->secure->native_handle();
  // Asio would wait for the peer's, unless OpenSSL believes that it has come.
  const int before = SSL_get_shutdown(session);
  SSL_set_shutdown(session, before | SSL_RECEIVED_SHUTDOWN);
  Completion sent;
  state_->secure->async_shutdown(sent.handler());
  co_await sent.wait();
  SSL_set_shutdown(session, before | SSL_SENT_SHUTDOWN);
}

void Stream::end_writing() {
  error_code ignored;
  state_->socket.shutdown(tcp::socket::shutdown_send, ignored);
}

void Stream::close() {
  error_code ignored;
  state_->socket.close(ignored);
}

std::string Stream::peer() const {
  error_code ignored;
  return origin_of(state_->socket.remote_endpoint(ignored), false).authority();
}

namespace {

class TcpListener final : public Listener {
 public:
  TcpListener(asio::io_context& context, std::shared_ptr<Tls> tls)
      : context_(context), acceptor_(context), tls_(std::move(tls)) {}

  error_code listen(const tcp::endpoint& endpoint) {
    error_code error;
    acceptor_.open(endpoint.protocol(), error);
    if (!error) acceptor_.set_option(tcp::acceptor::reuse_address(true), error);
    if (!error) acceptor_.bind(endpoint, error);
    if (!error) acceptor_.listen(tcp::acceptor::max_listen_connections, error);
    if (!error) origin_ = origin_of(acceptor_.local_endpoint(error), tls_ != nullptr);
    return error;
  }

  Origin origin() const override { return origin_; }

  Task<Result<std::unique_ptr<Stream>>> accept() override {
    const auto state = std::make_shared<Stream::State>(context_, tls_);
    Completion accepted;
    acceptor_.async_accept(state->socket, accepted.handler());
    co_await accepted.wait();
    if (!acceptor_.is_open()) co_return Error(ErrorCode::kCancelled, "the listener is closed");
    if (accepted.error) co_return state->failure(accepted.error);
    co_return std::make_unique<Stream>(state);
  }

  void close() override {
    error_code ignored;
    acceptor_.close(ignored);
  }

 private:
  asio::io_context& context_;
  tcp::acceptor acceptor_;
  std::shared_ptr<Tls> tls_;
  Origin origin_;
};

}  // namespace

Result<std::unique_ptr<Listener>> Listener::open(EventLoop& loop, const std::string& address,
                                                 std::shared_ptr<Tls> tls) {
  const std::optional<tcp::endpoint> endpoint = parse_endpoint(address);
  if (!endpoint) return Error(ErrorCode::kInvalid, "'" + address + "' is not of the form ADDRESS:PORT");
  auto listener = std::make_unique<TcpListener>(loop.context(), std::move(tls));
  if (const error_code error = listener->listen(*endpoint)) {
    return system_error("cannot listen on " + address, error.value());
  }
  return listener;
}

bool is_loopback(const std::string& host) {
  error_code error;
  const asio::ip::address address = asio::ip::make_address(host, error);
  return error ? host == "localhost" : address.is_loopback();
}

}  // namespace coppice::http
