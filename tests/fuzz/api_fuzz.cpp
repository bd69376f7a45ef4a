// HTTP requests, through the server and the dispatcher, to a fresh pool in a file.
//
// An input is the bytes of several connections, parted by kNext; those that start with "!" are a RequestMaker's
// choices instead. In each, $TOKEN and $VIEWER become the two tokens, $LENGTH the length of the body, $FOLDER the
// server's folder, $LONG many letters, and $ID the latest id that an answer gave.
//
// Links: coppice_server
#include <sys/resource.h>
#include <sys/socket.h>

#include <boost/algorithm/string/replace.hpp>
#include <csignal>
#include <filesystem>
#include <fstream>

#include "server/api/dispatcher.h"
#include "server/core/offline.h"
#include "tests/fuzz/api_requests.h"
#include "tests/fuzz/target.h"

namespace coppice::fuzz {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view kNext = "\n--\n";
constexpr char kPause = '\x1f';  // The server gets to read what comes before it.
constexpr std::size_t kMostConnections = 16;
constexpr const char* kAdminToken = "0123456789abcdef-for-the-admin";
constexpr const char* kViewerToken = "0123456789abcdef-for-the-viewer";
constexpr const char* kChapSecret = "Zq7-from-the-file";
constexpr const char* kConfiguration = R"(
pool: {devices: [{path: pool.img, size: 16MiB}], cache: 1MiB, journal: {size: 1MiB}}
management: {read_only_token_file: viewer}
volumes: {kept: {size: 1MiB}}
targets: {iqn.2026-12.test:file: {chap: {user: host, secret_file: secret}, luns: {0: kept}}}
)";

std::string call(const std::string& line, const std::string& body = "", const std::string& fields = "") {
  return line + " HTTP/1.1\r\nAuthorization: Bearer $TOKEN\r\nContent-Length: $LENGTH\r\n" + fields + "\r\n" + body +
         std::string(kNext);
}

// Its connections are socket pairs.
class PairListener final : public http::Listener {
 public:
  explicit PairListener(EventLoop& loop) : loop_(loop) {}

  std::unique_ptr<http::Stream> connect() {
    std::array<int, 2> ends{};
    INVARIANT(socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()) == 0);
    waiting_ = *http::Stream::adopt(loop_, ends[0]);
    changed_.ring();
    return *http::Stream::adopt(loop_, ends[1]);
  }

  http::Origin origin() const override { return {}; }
  Task<Result<std::unique_ptr<http::Stream>>> accept() override {
    while (!waiting_ && !closed_) co_await changed_.wait();
    if (closed_) co_return Error(ErrorCode::kCancelled, "the listener is closed");
    co_return std::move(waiting_);
  }
  void close() override {
    closed_ = true;
    changed_.ring();
  }

 private:
  EventLoop& loop_;
  std::unique_ptr<http::Stream> waiting_;
  Bell changed_;
  bool closed_ = false;
};

class Visit {
 public:
  explicit Visit(PairListener& listener) : listener_(listener) {}

  bool changed() const { return changed_; }

  Task<> connection(std::string request) {
    if (request.starts_with('!')) {
      const MadeRequest made = RequestMaker(std::string_view(request).substr(1)).make();
      request = call(made.line, made.body);
      request.resize(request.size() - kNext.size());
    }
    boost::replace_all(request, "$TOKEN", kAdminToken);
    boost::replace_all(request, "$VIEWER", kViewerToken);
    boost::replace_all(request, "$ID", id_);
    boost::replace_first(request, "$LONG", std::string(70'000, 'a'));
    boost::replace_all(request, "$FOLDER", (fs::temp_directory_path() / "server").string());
    boost::replace_first(request, "$LENGTH", std::to_string(request.size() - request.find("\r\n\r\n") - 4));
    const std::unique_ptr<http::Stream> stream = listener_.connect();
    for (std::string_view rest = request; !rest.empty();) {
      const std::string_view piece = rest.substr(0, rest.find(kPause));
      rest.remove_prefix(std::min(rest.size(), piece.size() + 1));
      const Status written = co_await stream->write(piece);
      EXPECT_TRUE(written);
      for (int turn = 0; turn < 4; ++turn) co_await yield();
    }
    std::erase(request, kPause);
    stream->end_writing();
    std::string answers;
    while (co_await stream->read_more(answers)) {
    }
    if (answers.starts_with("HTTP/1.1 100 ")) answers.erase(0, answers.find("\r\n\r\n") + 4);
    if (!answers.empty()) check_first_answer(request, answers);
  }

 private:
  void check_first_answer(const std::string& request, const std::string& answers) {
    const std::string head = answers.substr(0, answers.find("\r\n\r\n") + 2);
    ASSERT_TRUE(head.starts_with("HTTP/1.1 ") && head.find("\r\ncontent-security-policy: ") != std::string::npos)
        << head;
    const bool succeeded = head[9] == '2';
    const bool admin = request.find(kAdminToken) != std::string::npos;
    const bool viewer = request.find(kViewerToken) != std::string::npos;
    const bool reads = request.starts_with("GET ") || request.starts_with("HEAD ");
    changed_ |= succeeded && !reads;
    EXPECT_TRUE(!succeeded || reads || admin) << "a change without the token";
    EXPECT_TRUE(admin || viewer || answers.find(":\"kept") == std::string::npos) << "a name without a token";
    for (const char* secret : {kAdminToken, kViewerToken, kChapSecret}) {
      EXPECT_TRUE(answers.find(secret) == std::string::npos || request.find(secret) != std::string::npos) << secret;
    }
    if (request.starts_with("HEAD ") || head.find(api::kJsonType) == std::string::npos) return;

    const std::size_t length = std::stoul(head.substr(head.rfind(' ')));
    const Result<api::json::value> body = api::parse_json(answers.substr(head.size() + 2, length));
    ASSERT_TRUE(body) << answers;
    const api::View answer(*body);
    if (!answer["id"].text().empty()) id_ = answer["id"].text();
    const std::string code = answer["error"]["code"].text();
    EXPECT_TRUE(succeeded || (!code.empty() && !answer["error"]["message"].text().empty())) << answers;
    EXPECT_NE(code, "corrupt") << answers;
    // Only a device, which the confinement may keep it from, can fail.
    EXPECT_TRUE(code != "io" || request.find("/pool/") != std::string::npos || request.find('%') != std::string::npos)
        << answers;
  }

  PairListener& listener_;
  std::string id_;
  bool changed_ = false;
};

// No request can change what `kept` holds: the file declares it, and all its snapshots are alike.
// Returns whether any asked for a change with success.
Task<bool> serve(EventLoop& loop, const config::Settings& settings, std::string_view input) {
  Result<std::unique_ptr<server::Service>> started = co_await server::Service::start(settings, {&loop});
  INVARIANT(started);
  server::Service& service = **started;
  const std::string data(8192, 'k');
  EXPECT_TRUE(co_await service.pool().write(service.find("kept")->id, 0, to_bytes(data), {}));

  api::Dispatcher dispatcher(service);
  auto listener = std::make_unique<PairListener>(loop);
  Visit visit(*listener);
  http::Server server(std::move(listener), dispatcher);
  for (std::size_t count = 0; count < kMostConnections && !input.empty(); ++count) {
    const std::string_view request = input.substr(0, input.find(kNext));
    input.remove_prefix(std::min(input.size(), request.size() + kNext.size()));
    co_await visit.connection(std::string(request));
  }
  co_await server.stop();
  co_await dispatcher.cancel_work();
  co_await dispatcher.stop();

  std::string found(data.size(), '\0');
  const Status read =
      co_await service.pool().read(service.find("kept")->id, 0, std::as_writable_bytes(std::span(found)));
  EXPECT_TRUE(read && found == data);
  const Status stopped = co_await service.stop();
  EXPECT_TRUE(stopped) << stopped.error().message;
  co_return visit.changed();
}

// Whatever the requests left in the pool, the server starts on it again.
Task<> restart(EventLoop& loop, const config::Settings& settings) {
  const Result<std::unique_ptr<server::Service>> service = co_await server::Service::start(settings, {&loop});
  EXPECT_TRUE(service) << service.error().message;
  const Result<engine::CheckReport> report = co_await (*service)->pool().check();
  EXPECT_TRUE(report && report->sound());
  EXPECT_TRUE(co_await (*service)->stop());
}

config::Settings fresh_settings() {
  const fs::path folder = fs::temp_directory_path() / "server";
  for (const fs::path& left : fs::directory_iterator(folder.parent_path())) fs::remove_all(left);
  fs::create_directory(folder);
  std::ofstream(folder / "token") << kAdminToken;
  std::ofstream(folder / "viewer") << kViewerToken;
  std::ofstream(folder / "secret") << kChapSecret;
  std::ofstream(folder / "coppice.yaml") << kConfiguration;
  static const config::Settings loaded = *server::load_configuration(folder / "coppice.yaml");
  config::Settings settings = loaded;
  settings.iscsi.portals.clear();
  return settings;
}

}  // namespace

std::vector<std::string> seeds() {
  const std::string volume = call("POST /v1/volumes", R"({"name":"db","size":"1MiB"})");
  const std::string snapshots = volume + call("POST /v1/snapshots", R"({"names":["db@a","kept@a"]})");
  const std::string target = "/v1/targets/iqn.2026-12.test:api";
  const std::string wait = call("GET /v1/jobs/$ID?wait_ms=500");
  const std::string keyed = call("POST /v1/snapshots", R"({"names":["kept"]})", "Idempotency-Key: 1\r\n");
  std::vector<std::string> seeds{
      call(
          "POST /v1/volumes",
          R"({"name":"db","size":4096,"sector_size":4096,"thick":true,"labels":{"a":"\u00e9"},"write_cache":"on",)"
          R"("limits":{"iops":9,"bandwidth":"1M"},"schedule":{"every":"1h","keep":{"last":2,"daily":1}},"warn_at":5.5,)"
          R"("naa":"6001405000000001000000000000abcd","serial":"s"})") +
          call("PATCH /v1/volumes/db", R"({"name":"new","size":"2M","labels":{"a":null}})") + call("GET /metrics"),
      snapshots + call("POST /v1/clones", R"({"source":"kept@a","name":"c","masks":[{"offset":0,"length":4096}]})") +
          call("GET /v1/diff?from=kept@a&to=c") + call("GET /v1/tree?limit=1") +
          call("DELETE /v1/volumes/db?snapshots=keep"),
      snapshots + call("POST /v1/snapshots/kept@a/rollback", R"({"discard":false,"force":true})") +
          call("GET /v1/volumes/kept/history?offset=0&length=4K") + call("POST /v1/snapshots/db@a/erase") + wait,
      call("POST /v1/imports", R"({"name":"new","size":8192})") + call("PUT /v1/imports/$ID/data?offset=512", "data") +
          call("POST /v1/imports/$ID/finish"),
      call("POST /v1/exports", R"({"source":"kept"})") + call("GET /v1/exports/$ID/extents") +
          call("GET /v1/exports/$ID/data?offset=0&length=512") + call("DELETE /v1/exports/$ID"),
      call("POST /v1/targets",
           R"({"name":"iqn.2026-12.test:api","allow":["192.0.2.0/24"],)"
           R"("chap":[{"user":"u","secret":"twelve-bytes","mutual":{"user":"t","secret":"other-twelve"}}]})") +
          call("PUT " + target + "/luns/3", R"({"volume":"kept","read_only":true})") +
          call("POST " + target + "/luns", R"({"volume":"kept"})") + call("PATCH " + target, R"({"allow":["any"]})") +
          call("DELETE " + target + "/luns/3"),
      call("POST /v1/pool/grow", R"({"size":"24M"})") + wait +
          call("POST /v1/pool/devices", R"({"path":"$FOLDER/more.img","size":"16M","force":false})") + wait,
      keyed + keyed,
      "GET /healthz HTTP/1.1\r\nTransfer-Encoding: chunked\r\nA\x1f: b\r\n\r\n0\r\n\x1f\r\x1f\n",
      "GET /healthz HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nTrailer: $LONG\r\n\r\n",
      "GET /v1/volumes HTTP/1.1\r\nAuthorization: Bearer $VIEWER\r\n\r\nHEAD /index.html HTTP/1.0\r\n\r\n",
      std::string("POST /v1/pool/gc HTTP/1.1\r\nAuthorization: Bearer $TOKEN\r\nExpect: 100-continue\r\n") +
          "Transfer-Encoding: chunked\r\n\r\n2;x=y\r\n{}\r\n0\r\nTrailer: 1\r\n\r\n",
  };
  for (const api::Route& route : api::all_routes()) {
    std::string path = route.path;
    for (const auto& [name, value] : {std::pair("{volume}", "db"),
                                      {"{snapshot}", "db@a"},
                                      {"{lun}", "0"},
                                      {"{id}", "1"},
                                      {"{target}", "iqn.2026-12.test:file"}}) {
      boost::replace_all(path, name, value);
    }
    seeds.push_back(snapshots + call(std::string(route.method).append(" ").append(path)));
  }
  for (std::size_t route = 0; route < api::all_routes().size(); ++route) {
    std::string seed = "!";  // The same route, with every choice the same, for each of several choices.
    for (char choice = 0; choice < 4; ++choice) {
      seed.append(choice == 0 ? "" : "\n--\n!").append(1, static_cast<char>(route)).append(24, choice);
    }
    seeds.push_back(snapshots + seed);
  }
  return seeds;
}

void check(std::string_view input) {
  const rlimit small{256 * kMiB, 256 * kMiB};  // For the devices that requests grow or add.
  std::signal(SIGXFSZ, SIG_IGN);
  setrlimit(RLIMIT_FSIZE, &small);
  const config::Settings settings = fresh_settings();
  EventLoop loop;
  const bool changed = loop.run_until([&] { return serve(loop, settings, input); });
  if (changed) loop.run_until([&] { return restart(loop, settings); });
}

}  // namespace coppice::fuzz
