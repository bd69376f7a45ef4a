// The limits of the HTTP server, made small enough to reach.
#include <gmock/gmock.h>

#include "server/http/server.h"
#include "server/http/wire.h"
#include "tests/support/process.h"

namespace coppice::http {
namespace {

using namespace std::chrono_literals;
using ::testing::StartsWith;

constexpr const char* kRequest = "GET / HTTP/1.1\r\n\r\n";
constexpr const char* kHeldRequest = "GET /held HTTP/1.1\r\n\r\n";
constexpr std::size_t kLargeAnswer = 64 * kMiB;  // More than the sockets hold.

class PortTest : public ::testing::Test, public Application {
 protected:
  Admission admit(const Request& head) override { return {.body_limit = 100, .trusted = head.target != "/public"}; }
  Response refuse(Code status, const std::string& /*reason*/) override { return {.status = status}; }
  Task<Response> respond(Request request) override {
    if (request.target == "/held") {
      held.ring();
      co_await released.wait();
    }
    Response response;
    if (request.target == "/large") response.body.resize(kLargeAnswer);
    co_return response;
  }

  void start(Limits limits, std::shared_ptr<Tls> tls = nullptr) {
    Result<std::unique_ptr<Listener>> listener = Listener::open(loop, "127.0.0.1:0", std::move(tls));
    ASSERT_TRUE(listener);
    origin = (*listener)->origin();
    server.emplace(std::move(*listener), *this, limits);
  }

  void TearDown() override {
    if (server) loop.run_until([&] { return server->stop(); });
  }

  std::unique_ptr<Stream> connect_and_send(std::string_view bytes, const std::shared_ptr<Tls>& tls = nullptr) {
    std::unique_ptr<Stream> stream = *loop.run_until([&] { return Stream::connect(loop, origin, tls, 120s); });
    EXPECT_TRUE(loop.run_until([&] { return stream->write(bytes); }));
    return stream;
  }

  // What comes next, or "closed".
  std::string next_from(Stream& stream) {
    std::string bytes;
    const Status read = loop.run_until([&] { return stream.read_more(bytes); });
    if (read) return bytes;
    return read.error().code == ErrorCode::kCancelled ? "silent" : "closed";
  }

  std::unique_ptr<Stream> hold_a_request() {
    std::unique_ptr<Stream> stream = connect_and_send(kHeldRequest);
    loop.run_until([&] { return held.wait(); });
    return stream;
  }

  EventLoop loop;
  Executor::Scope scope{loop};
  Bell held;
  Bell released;
  Origin origin;
  std::optional<Server> server;
};

TEST_F(PortTest, ASilentClientIsDropped) {
  start({.head_time = 20ms});
  EXPECT_EQ(next_from(*connect_and_send("")), "closed");
}

TEST_F(PortTest, ABodyThatStallsIsToldSo) {
  start({.transfer_time = 200ms});
  EXPECT_THAT(next_from(*connect_and_send("PUT / HTTP/1.1\r\nContent-Length: 2\r\n\r\nx")), StartsWith("HTTP/1.1 408"));
}

TEST_F(PortTest, OverTlsABodyThatStallsIsClosedWithoutAWord) {
  const testing::TempFolder folder;
  const testing::Output made =
      testing::run({{"openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
                     "-subj", "/CN=test", "-keyout", "key.pem", "-out", "cert.pem"},
                    folder.path()});
  ASSERT_EQ(made.status, 0) << made;
  start({.transfer_time = 200ms}, *server_tls(folder / "cert.pem", folder / "key.pem"));
  const std::shared_ptr<Tls> trust = *client_tls({.certificate_file = folder / "cert.pem"});
  EXPECT_EQ(next_from(*connect_and_send("PUT / HTTP/1.1\r\nContent-Length: 2\r\n\r\nx", trust)), "closed");
}

TEST_F(PortTest, AClientThatDoesNotReadItsAnswerIsDropped) {
  start({.transfer_time = 50ms});
  const auto client = connect_and_send("GET /large HTTP/1.1\r\n\r\n");
  std::string answer = next_from(*client);
  EXPECT_THAT(answer, StartsWith("HTTP/1.1 200"));
  loop.run_until([] { return sleep_for(100ms); });
  Status read;
  while (read) read = loop.run_until([&] { return client->read_more(answer); });
  EXPECT_EQ(read.error().code, ErrorCode::kNotFound);
  EXPECT_LT(answer.size(), kLargeAnswer);
}

TEST_F(PortTest, ASlowAnswerIsNotTheClientsFault) {
  start({.transfer_time = 200ms});
  const auto client = hold_a_request();
  loop.run_until([] { return sleep_for(250ms); });
  released.ring();
  EXPECT_THAT(next_from(*client), StartsWith("HTTP/1.1 200"));
}

TEST_F(PortTest, ANewcomerDisplacesTheIdlestAndNeverTheBusy) {
  start({.connections = 3});
  const auto busy = hold_a_request();
  const auto idlest = connect_and_send("GET / HT");
  const auto idle = connect_and_send("GET / HT");

  EXPECT_THAT(next_from(*connect_and_send(kRequest)), StartsWith("HTTP/1.1 200"));
  EXPECT_EQ(next_from(*idlest), "closed");
  EXPECT_TRUE(loop.run_until([&] { return idle->write("TP/1.1\r\n\r\n"); }));
  EXPECT_THAT(next_from(*idle), StartsWith("HTTP/1.1 200"));
  released.ring();
  EXPECT_THAT(next_from(*busy), StartsWith("HTTP/1.1 200"));
}

TEST_F(PortTest, AStrangerIsDisplacedInTheMiddleOfARequest) {
  start({.connections = 1});
  const auto stranger = connect_and_send("PUT /public HTTP/1.1\r\nContent-Length: 1\r\nExpect: 100-continue\r\n\r\n");
  EXPECT_THAT(next_from(*stranger), StartsWith("HTTP/1.1 100"));
  EXPECT_THAT(next_from(*connect_and_send(kRequest)), StartsWith("HTTP/1.1 200"));
}

TEST_F(PortTest, ANewcomerIsTurnedAwayWhileAllAreBusy) {
  start({.connections = 1});
  const auto busy = hold_a_request();
  EXPECT_EQ(next_from(*connect_and_send("")), "closed");
  released.ring();
}

TEST_F(PortTest, StoppingLetsAChangeUnderWayBeAnswered) {
  start({});
  const auto busy = hold_a_request();
  Task<> stopping = server->stop();
  EXPECT_FALSE(stopping.done());
  released.ring();
  EXPECT_THAT(next_from(*busy), StartsWith("HTTP/1.1 200"));
  loop.run_until([&] { return std::move(stopping); });
  server.reset();
}

TEST(OriginTest, OnlyLoopbackIsFitForAPlainToken) {
  for (const char* url : {"http://127.0.0.2:1", "http://[::1]", "http://localhost/"}) {
    EXPECT_TRUE(is_loopback(parse_origin(url)->host)) << url;
  }
  for (const char* url : {"http://192.0.2.7", "http://[2001:db8::1]:1", "http://localhost.example", "http://0.0.0.0"}) {
    EXPECT_FALSE(is_loopback(parse_origin(url)->host)) << url;
  }
  for (const char* url :
       {"ftp://host", "http://", "http://host:65536", "http://user@host", "http://a%0d%0ab", "http://host/v1"}) {
    EXPECT_FALSE(parse_origin(url)) << url;
  }
}

}  // namespace
}  // namespace coppice::http
