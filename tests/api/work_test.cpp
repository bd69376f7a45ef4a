// Work that outlives a request: jobs, remembered answers and transfers.
#include <gmock/gmock.h>

#include <filesystem>

#include "server/api/jobs.h"
#include "server/api/retries.h"
#include "server/api/text.h"
#include "server/api/transfers.h"

namespace coppice::api {
namespace {

using namespace std::chrono_literals;

class JobsTest : public ::testing::Test {
 protected:
  void TearDown() override {
    loop.run_until([&] { return jobs.stop(); });
  }

  static Answer until_cancelled(engine::Progress progress) {
    while (progress(3, 10)) co_await sleep_for(1ms);
    co_return Error(ErrorCode::kCancelled, "cancelled");
  }
  static Answer at_once(const engine::Progress& /*progress*/) { co_return json::object(); }

  std::string start(Jobs::Work work) {
    const Result<Reply> job = jobs.start("test", "bytes", std::move(work));
    return View(job->body)["id"].text();
  }
  Result<Reply> show(const std::string& id, Duration patience) {
    return loop.run_until([&] { return jobs.show(id, patience); });
  }

  EventLoop loop;
  Executor::Scope scope{loop};
  Jobs jobs;
};

TEST_F(JobsTest, AJobShowsItsProgressUntilItIsCancelled) {
  const std::string id = start(until_cancelled);
  const json::value running = show(id, 5ms)->body;
  EXPECT_EQ(View(running)["state"].text(), "running");
  EXPECT_EQ(View(running)["done"].number(), 3U);
  EXPECT_EQ(View(running)["total"].number(), 10U);

  ASSERT_TRUE(jobs.cancel(id));
  const json::value ended = show(id, 1h)->body;
  EXPECT_EQ(View(ended)["state"].text(), "cancelled");
  EXPECT_EQ(View(ended)["error"]["code"].text(), "cancelled");
}

TEST_F(JobsTest, TooManyAreRefusedAndStoppingEndsThemAll) {
  for (std::size_t count = 0; count < Jobs::kMaxRunning; ++count) start(until_cancelled);
  EXPECT_EQ(jobs.start("test", "bytes", at_once).error().code, ErrorCode::kBusy);
  loop.run_until([&] { return jobs.stop(); });
  EXPECT_EQ(jobs.running(), 0U);
  EXPECT_EQ(jobs.start("test", "bytes", at_once).error().code, ErrorCode::kCancelled);
}

TEST_F(JobsTest, OnlyFinishedOnesAreForgotten) {
  const std::string running = start(until_cancelled);
  const std::string finished = start(at_once);
  for (std::size_t count = 0; count < Jobs::kMaxKept; ++count) start(at_once);
  EXPECT_EQ(jobs.list().size(), Jobs::kMaxKept);
  EXPECT_TRUE(show(running, 0s));
  EXPECT_FALSE(show(finished, 0s));
}

TEST(RetriesTest, TheOldestAnswersAreForgotten) {
  EventLoop loop;
  Retries retries;
  std::size_t runs = 0;
  const std::function<Task<http::Response>()> change = [&]() -> Task<http::Response> {
    ++runs;
    co_return http::Response();
  };
  const auto send = [&](std::size_t key) {
    loop.run_until([&] { return retries.once(std::to_string(key), "", change); });
  };

  for (std::size_t key = 0; key <= Retries::kMaxKept; ++key) send(key);
  send(1);
  EXPECT_EQ(runs, Retries::kMaxKept + 1);
  send(0);
  EXPECT_EQ(runs, Retries::kMaxKept + 2);
}

TEST(RetriesTest, SoAreThoseBeyondSixteenMebibytes) {
  EventLoop loop;
  Retries retries;
  std::size_t runs = 0;
  const auto send = [&](std::size_t key, std::size_t size) {
    const std::function<Task<http::Response>()> change = [&]() -> Task<http::Response> {
      ++runs;
      http::Response response;
      response.body.resize(size);
      co_return response;
    };
    loop.run_until([&] { return retries.once(std::to_string(key), "", change); });
  };

  for (std::size_t key = 0; key < 16; ++key) send(key, kMiB);
  send(0, kMiB);
  EXPECT_EQ(runs, 16U);
  send(16, 1);
  send(1, kMiB);
  EXPECT_EQ(runs, 17U);
  send(0, kMiB);
  EXPECT_EQ(runs, 18U);
}

class TransfersTest : public ::testing::Test {
 protected:
  void SetUp() override {
    std::filesystem::create_directory(folder);
    config::Settings settings;
    settings.pool.devices = {{.path = folder / "pool.img", .size = 64 * kMiB}};
    settings.iscsi.portals = {{"127.0.0.1", 0}};
    settings.management.token_file = folder / "token";
    service = *loop.run_until([&] { return server::Service::start(settings, {&loop}); });
  }
  void TearDown() override {
    loop.run_until([&] { return transfers->stop(); });
    EXPECT_EQ(service->pool().volumes().size(), 0U);
    EXPECT_TRUE(loop.run_until([&] { return service->stop(); }));
    std::filesystem::remove_all(folder);
  }

  Result<Transfers::Transfer> begin_import() {
    const engine::VolumeSpec spec{.name = "db", .size = kMiB};
    return loop.run_until([&] { return transfers->begin_import(spec); });
  }

  std::filesystem::path folder = std::filesystem::temp_directory_path() / ("coppice-transfers-" + random_id());
  EventLoop loop;
  Executor::Scope scope{loop};
  std::unique_ptr<server::Service> service;
  std::optional<Transfers> transfers;
};

TEST_F(TransfersTest, OneThatFallsSilentIsDropped) {
  transfers.emplace(*service, 10ms);
  const Transfers::Transfer import = *begin_import();
  while (service->pool().info(import.disk)) loop.run_until([] { return sleep_for(5ms); });
  EXPECT_FALSE(transfers->find(import.id, Transfers::Direction::kImport));
}

TEST_F(TransfersTest, TooManyAreRefused) {
  transfers.emplace(*service);
  for (std::size_t count = 0; count < Transfers::kMaxOpen; ++count) ASSERT_TRUE(begin_import());
  EXPECT_EQ(begin_import().error().code, ErrorCode::kBusy);
}

TEST(TextTest, BrokenCharactersAreReplacedByteByByte) {
  EXPECT_EQ(valid_utf8("é\xc3\"\xed\xa0\x80\xc0\xaf木\xe6\x9c"),
            "é\uFFFD\"\uFFFD\uFFFD\uFFFD\uFFFD\uFFFD木\uFFFD\uFFFD");
  EXPECT_EQ(printable("a\n\x1b\xc2\x9b\xff é"), "a\\n\\x1b\\x9b\\xff é");
}

}  // namespace
}  // namespace coppice::api
