// A replication link whose other server is slow, or says too much.
#include <poll.h>
#include <unistd.h>

#include <sstream>

#include "tests/limits/capped.h"
#include "tests/limits/fast_clock.h"

namespace coppice::testing {
namespace {

// Stands in for the other server. It says only what it is told to.
class FarEnd {
 public:
  FarEnd() : listener_(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
    const int on = 1;
    const raw::AddressInfo place = raw::numeric_address("127.0.0.1", address().substr(address().find(':') + 1));
    EXPECT_EQ(setsockopt(listener_, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on), 0);
    EXPECT_EQ(bind(listener_, place->ai_addr, place->ai_addrlen), 0);
    EXPECT_EQ(listen(listener_, 16), 0);
  }
  FarEnd(const FarEnd&) = delete;
  FarEnd& operator=(const FarEnd&) = delete;
  ~FarEnd() {
    close(listener_);
    if (connection_ >= 0) close(connection_);
  }

  const std::string& address() const { return port_.address(); }

  // The head of the next request on the first connection, or what came of it.
  std::string next_request() {
    if (connection_ < 0 && readable(listener_)) connection_ = accept4(listener_, nullptr, nullptr, SOCK_CLOEXEC);
    std::string head;
    for (char byte = 0; !head.ends_with("\r\n\r\n") && readable(connection_) && read(connection_, &byte, 1) == 1;) {
      head += byte;
    }
    return head;
  }

  // An empty JSON object of this size. Gives up quietly if the link hangs up.
  void answer(std::size_t size, bool chunked = false) const {
    std::ostringstream text;
    text << "HTTP/1.1 200 OK\r\n";
    if (chunked) text << "Transfer-Encoding: chunked\r\n\r\n" << std::hex << size << "\r\n";
    if (!chunked) text << "Content-Length: " << size << "\r\n\r\n";
    text << "{}" << std::string(size - 2, ' ') << (chunked ? "\r\n0\r\n\r\n" : "");
    ::send(connection_, text.view().data(), text.view().size(), MSG_NOSIGNAL);
  }

 private:
  static bool readable(int descriptor) {
    pollfd wanted{.fd = descriptor, .events = POLLIN};
    return poll(&wanted, 1, 60'000) == 1;
  }

  ReservedPort port_;
  int listener_;
  int connection_ = -1;
};

class LinkLimits : public Capped {
 protected:
  void SetUp() override { server.folder.write("link.token", "the-other-servers-token"); }

  // A link with the longest name, for the volumes v1, v2 and so on.
  void configure(const std::string& scheme, int volumes) {
    server.configure("volumes: {db: {size: 64MiB}, " + numbered("v#: {size: 1MiB}", volumes) +
                     "}\ntargets: {$TARGET: {luns: {0: db}}}\nreplication: {" + std::string(64, 'n') + ": {to: '" +
                     scheme + "://" + far_end.address() + "', token_file: link.token, every: 1h, volumes: [" +
                     numbered("v#", volumes) + "]}}");
  }

  void expect_refusal_of_answer(bool chunked) {
    cap(16 * kMiB, 10);
    configure("http", 1);
    server.start();
    ASSERT_THAT(far_end.next_request(), HasSubstr("GET /v1/replicas/v1 "));
    far_end.answer(64 * kMiB + 1, chunked);
    EXPECT_TRUE(server.wait_for_log("its answer is past the limit of 64 MiB"));
    expect_service();
  }

  FarEnd far_end;
};

TEST_F(LinkLimits, TheLargestAnswerIsTaken) {
  cap(80 * kMiB, 10);
  configure("http", 1);
  server.start();
  ASSERT_THAT(far_end.next_request(), HasSubstr("GET /v1/replicas/v1 "));
  far_end.answer(64 * kMiB);
  EXPECT_THAT(far_end.next_request(), HasSubstr("POST /v1/receives "));
  expect_service();
}

TEST_F(LinkLimits, ALargerOneIsRefusedUnread) { expect_refusal_of_answer(false); }
TEST_F(LinkLimits, SoIsALargerChunk) { expect_refusal_of_answer(true); }

TEST_F(LinkLimits, FourVolumesAtATime) {
  cap(16 * kMiB, 10);
  configure("http", 5);
  server.start();
  ASSERT_THAT(far_end.next_request(), HasSubstr("GET /v1/replicas/"));
  const boost::json::value status = server.json("replication status");
  std::vector<bool> running;
  for (const boost::json::value& lane : status.as_array()) running.push_back(lane.at("running").as_bool());
  EXPECT_THAT(running, ::testing::UnorderedElementsAre(true, true, true, true, false));
  expect_service();
}

TEST_F(LinkLimits, TheTimeToConnect) {
  if (kSanitized) GTEST_SKIP() << "libfaketime and ASan both intercept the clocks";
  cap(24 * kMiB, 10);
  configure("https", 1);  // The handshake is never answered.
  const FastClock clock(server, 20);
  EXPECT_TRUE(server.wait_for_log("timed out"));
  EXPECT_GE(clock.seconds(), 10);
  expect_within_cap();
}

TEST_F(LinkLimits, TheTimeForAnAnswer) {
  if (kSanitized) GTEST_SKIP() << "libfaketime and ASan both intercept the clocks";
  cap(16 * kMiB, 10);
  configure("http", 1);
  const FastClock clock(server, 120);
  EXPECT_TRUE(server.wait_for_log("timed out"));
  EXPECT_GE(clock.seconds(), 120);
  expect_within_cap();
}

}  // namespace
}  // namespace coppice::testing
