#include "tests/limits/capped.h"

namespace coppice::testing {
namespace {

class HttpLimits : public Capped {
 protected:
  static constexpr const char* kChunked = "GET /healthz HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n";

  void SetUp() override {
    cap(48 * kMiB, 30);
    server.start(kOneLun);
  }
  void TearDown() override { expect_service(); }

  // The server gets the time to read each piece by itself.
  std::string status_of_pieces(const std::vector<std::string>& pieces) {
    raw::Client& client = http("");
    for (const std::string& piece : pieces) {
      client.transmit(piece);
      EXPECT_EQ(status_of(http("GET /healthz HTTP/1.0\r\n\r\n")), "200");
      clients.pop_back();
    }
    return status_of(client);
  }
};

TEST_F(HttpLimits, TheHeadHoweverItIsCut) {
  const auto head = [](std::size_t size) {
    const std::string start = "GET /healthz HTTP/1.1\r\nPadding: ";
    return start + std::string(size - start.size() - 4, 'p') + "\r\n\r\n";
  };
  EXPECT_EQ(status_of(http(head(16 * kKiB))), "200");
  EXPECT_EQ(status_of(http(head(16 * kKiB + 1))), "431");
  EXPECT_EQ(status_of(http(head(64 * kMiB))), "431");
  std::vector<std::string> pieces(8, ": " + std::string(8000, 'p') + "\r\nX");
  pieces.front() = "GET /healthz HTTP/1.1\r\nX";
  pieces.back() = ": p\r\n\r\n";
  EXPECT_EQ(status_of_pieces(pieces), "431");
}

TEST_F(HttpLimits, Trailers) {
  EXPECT_EQ(status_of(http(kChunked + ("0\r\nX: " + std::string(16'000, 'p')) + "\r\n\r\n")), "200");
  EXPECT_EQ(
      status_of_pieces({kChunked + ("0\r\nX: " + std::string(16'000, 'p')), std::string(50'000, 'p') + "\r\n\r\n"}),
      "413");
}

TEST_F(HttpLimits, AChunksExtensions) {
  const auto with_line_of = [](std::size_t size) {
    return kChunked + ("0;" + std::string(size - 6, 'e')) + "\r\n\r\n";
  };
  EXPECT_EQ(status_of(http(with_line_of(16 * kKiB))), "200");
  EXPECT_EQ(status_of(http(with_line_of(16 * kKiB + 1))), "413");
  EXPECT_EQ(status_of(http(with_line_of(64 * kMiB))), "413");
}

TEST_F(HttpLimits, ARequestMayBeCutAtEveryByte) {
  const std::string with_body =
      authorized("POST /v1/pool/gc", "Transfer-Encoding: chunked\r\n") + "2;a\r\n{}\r\n0\r\nX: y\r\n\r\n";
  for (const std::string& request : {kChunked + std::string("0\r\n\r\n"), with_body}) {
    std::vector<std::string> bytes;
    for (const char byte : request) bytes.emplace_back(1, byte);
    EXPECT_THAT(status_of_pieces(bytes), ::testing::StartsWith("20"));
  }
}

TEST_F(HttpLimits, Bodies) {
  EXPECT_EQ(status_of(send("POST /v1/pool/gc", "{}" + std::string(kMiB - 2, ' '))), "202");
  EXPECT_EQ(status_of(send("POST /v1/pool/gc", "{}" + std::string(kMiB - 1, ' '))), "413");
  EXPECT_EQ(status_of(send("POST /v1/pool/gc", repeated("[", kMiB))), "400");
  EXPECT_EQ(status_of(send("POST /v1/snapshots", R"({"names":[)" + repeated(R"("db",)", 1024) + R"("db"]})")), "400");
  EXPECT_EQ(status_of(send("PUT /v1/imports/none/data?offset=0", zeros(4 * kMiB))), "404");
  EXPECT_EQ(status_of(send("PUT /v1/imports/none/data?offset=0", zeros(4 * kMiB + 1))), "413");
  const std::string chunks = repeated("10000\r\n" + zeros(64 * kKiB) + "\r\n", 1024);
  EXPECT_EQ(status_of(http(authorized("POST /v1/pool/gc", "Transfer-Encoding: chunked\r\n") + chunks)), "413");
  EXPECT_EQ(status_of(send("GET /v1/volumes?limit=10001", "")), "400");
  EXPECT_EQ(status_of(send("POST /v1/pool/gc", "", "Idempotency-Key: " + std::string(255, 'k') + "\r\n")), "202");
  EXPECT_EQ(status_of(send("POST /v1/pool/gc", "", "Idempotency-Key: " + std::string(256, 'k') + "\r\n")), "400");
}

TEST_F(HttpLimits, StrangersNeitherTakeMemoryNorLockAnyoneOutNorFloodTheLog) {
  const std::size_t idle = server.process().descriptors();
  const auto began = std::chrono::steady_clock::now();
  const std::string upload = "POST /v1/volumes HTTP/1.1\r\nContent-Length: 1048576\r\n\r\n" + zeros(kMiB - 1);
  for (int count = 0; count < 100; ++count) ASSERT_EQ(status_of(http(upload)), "401");
  for (int count = 0; count < 1000; ++count) http("GET /healthz HTTP/1.1\r\nX: " + std::string(16'000, 'p'));
  server.ok("pool status");
  EXPECT_LE(server.process().descriptors(), idle + 128 + 8);
  EXPECT_LE(logged("unauthorised"), 1 + (std::chrono::steady_clock::now() - began) / std::chrono::seconds(10));
}

TEST_F(HttpLimits, ConnectionsThatAreAllBusy) {
  const std::string request = authorized("POST /v1/volumes", "Content-Length: 2\r\nExpect: 100-continue\r\n");
  for (int count = 0; count < 128; ++count) ASSERT_EQ(status_of(http(request)), "100");
  EXPECT_EQ(status_of(http(request)), "");
  clients.clear();
  EXPECT_TRUE(wait_until([&] { return status_of(http("GET /healthz HTTP/1.0\r\n\r\n")) == "200"; }));
}

TEST_F(HttpLimits, OpenTransfers) {
  for (int count = 0; count <= 64; ++count) {
    ASSERT_EQ(status_of(send("POST /v1/exports", R"({"source":"db"})")), count < 64 ? "201" : "409");
  }
}

TEST_F(HttpLimits, OpenReceives) {
  for (int count = 0; count <= 256; ++count) {
    const std::string request = R"({"volume":"copy)" + std::to_string(count) + R"("})";
    ASSERT_EQ(status_of(send("POST /v1/receives", request)), count < 256 ? "201" : "409");
  }
}

TEST_F(HttpLimits, ItemsInAPage) {
  EXPECT_EQ(status_of(send("GET /v1/volumes?limit=10000", "")), "200");
  EXPECT_EQ(status_of(send("GET /v1/volumes?limit=10001", "")), "400");
}

}  // namespace
}  // namespace coppice::testing
