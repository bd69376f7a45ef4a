// Scores the real server with libiscsi's iscsi-test-cu. That program prints "passed" for a test that it skipped because
// the target lacks a command; here such a test counts as skipped, and one that hangs or crashes it as failed.
#include <gmock/gmock.h>

#include <future>
#include <iostream>
#include <map>
#include <mutex>
#include <sstream>

#include "tests/support/test_server.h"

namespace coppice::testing {
namespace {

constexpr int kLanes = 4;  // Many tests only sleep.

enum class Verdict : std::uint8_t { kPassed, kSkipped, kFailed };

struct Score {
  Verdict verdict = Verdict::kFailed;
  std::string output;
};

// The tests by suite, as "Suite.Test".
using Suites = std::map<std::string, std::vector<std::string>>;

Suites list_suites() {
  Suites suites;
  std::istringstream listing(run({{"iscsi-test-cu", "--list"}}).out);
  for (std::string line; listing >> line;) {
    const std::size_t dot = line.find('.', 4);
    if (line.starts_with("ALL.") && dot != std::string::npos) suites[line.substr(4, dot - 4)].push_back(line.substr(4));
  }
  return suites;
}

Score score(const std::string& url, const std::string& test) {
  Launch launch{{"timeout", "200", "iscsi-test-cu", "--dataloss", "--allow-sanitize", "--test", "ALL." + test, url}};
  if (test.starts_with("MultipathIO.")) launch.arguments.push_back(url);
  const std::string output = Process(launch).wait().out;

  const std::size_t start = output.find("  Test: ");
  const std::size_t summary = output.rfind(" tests ");
  if (start == std::string::npos || summary == std::string::npos) return {Verdict::kFailed, output};
  std::string word;
  int total = 0;
  int ran = 0;
  int passed = 0;
  std::istringstream(output.substr(summary)) >> word >> total >> ran >> passed;
  const std::string body = output.substr(start, summary - start);
  if (ran != 1 || passed != 1) return {Verdict::kFailed, body};
  // What follows the verdict is the suite tidying up.
  const std::size_t verdict = std::min(body.find("\npassed"), body.find("...passed"));
  return {body.find("[SKIPPED]") < verdict ? Verdict::kSkipped : Verdict::kPassed, body};
}

// Each volume has a target of its own, since some tests reset the whole target. Each suite has a fresh volume, since
// MultipathIO.CompareAndWrite takes one sector more for zeros than it has zeroed.
class Conformance : public ::testing::Test {
 protected:
  void serve(const std::map<std::string, std::string>& volumes) {
    std::ostringstream yaml;
    yaml << "volumes:\n";
    for (const auto& [name, settings] : volumes) yaml << "  " << name << ": {" << settings << "}\n";
    yaml << "targets:\n";
    for (const auto& volume : volumes)
      yaml << "  " << target(volume.first) << ": {luns: {0: " << volume.first << "}}\n";
    server_.start(yaml.str());
  }

  static std::string target(const std::string& volume) { return "iqn.2026-12.com.example:" + volume; }
  std::string url(const std::string& volume, int lun = 0) const { return server_.url(lun, target(volume)); }

  // Runs each suite in order on the volume of its name, several suites at once.
  std::map<std::string, Score> score_all(Suites suites) const {
    std::mutex mutex;
    std::map<std::string, Score> scores;
    const auto work = [&] {
      for (std::unique_lock lock(mutex); !suites.empty();) {
        const Suites::node_type suite = suites.extract(suites.begin());
        for (const std::string& test : suite.mapped()) {
          lock.unlock();
          Score result = score(url(suite.key()), test);
          lock.lock();
          scores[test] = std::move(result);
        }
      }
    };
    std::array<std::future<void>, kLanes> lanes;
    for (std::future<void>& lane : lanes) lane = std::async(std::launch::async, work);
    for (std::future<void>& lane : lanes) lane.get();
    return scores;
  }

  TestServer server_;
};

void expect_pass(const Score& score) { EXPECT_EQ(score.verdict, Verdict::kPassed) << score.output; }

TEST_F(Conformance, AtLeast210OfLibiscsisTestsPassAndOnlyABrokenOneFails) {
  // It expects a SANITIZE to be still under way after four seconds, and then sleeps for a minute.
  const std::string needs_slow_disk = "Sanitize.Reset";
  // With 512e sectors it wants a first descriptor that starts after the sector asked for, against SBC-4 5.6.2.3.
  const std::string needs_large_sectors = "GetLBAStatus.UnmapSingle";
  // It asserts on a reply before reading it.
  const std::string broken = "iSCSITMF.LUNResetSimpleAsync";

  Suites suites = list_suites();
  std::map<std::string, std::string> volumes{{"large", "size: 16MiB, sector_size: 4096"},
                                             {"slow", "size: 32MiB, limits: {bandwidth: 1MiB}"}};
  for (const auto& suite : suites) volumes[suite.first] = "size: 16MiB";
  serve(volumes);
  std::erase(suites.at("Sanitize"), needs_slow_disk);
  std::erase(suites.at("GetLBAStatus"), needs_large_sectors);
  std::future<Score> slow = std::async(std::launch::async, score, url("slow"), needs_slow_disk);
  expect_pass(score(url("large"), needs_large_sectors));

  std::map<Verdict, int> counts;
  for (const auto& [test, result] : score_all(suites)) {
    ++counts[result.verdict];
    if (result.verdict == Verdict::kSkipped) std::cout << "Skipped by the suite: " << test << "\n";
    EXPECT_TRUE(result.verdict != Verdict::kFailed || test == broken) << test << "\n" << result.output;
  }
  std::cout << "On an ordinary LUN: " << counts[Verdict::kPassed] << " passed, " << counts[Verdict::kFailed]
            << " failed, " << counts[Verdict::kSkipped] << " skipped\n";
  EXPECT_GE(counts[Verdict::kPassed], 210);
  expect_pass(slow.get());
  server_.stop();
  server_.ok("pool check");
}

TEST_F(Conformance, TheReadOnlySuitePassesOnASnapshot) {
  serve({{"db", "size: 16MiB"}});
  server_.ok("snapshot create db@frozen");
  server_.ok("lun map " + target("db") + " 1 db@frozen");
  const Suites suites = list_suites();
  for (const std::string& test : suites.at("ReadOnly")) expect_pass(score(url("db", 1), test));
}

}  // namespace
}  // namespace coppice::testing
