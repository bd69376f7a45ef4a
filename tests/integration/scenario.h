#pragma once

#include <gmock/gmock.h>

#include <filesystem>

#include "base/bytes.h"
#include "tests/scsi/cdb.h"
#include "tests/support/verified_load.h"

namespace coppice::testing {

using ::testing::AllOf;
using ::testing::Contains;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::Not;

// A 64 MiB volume `db` as LUN 0.
inline constexpr const char* kOneLun = "volumes: {db: {size: 64MiB}}\ntargets: {$TARGET: {luns: {0: db}}}\n";

// Says where two long strings differ.
MATCHER_P(SameBytes, expected, "") {
  if (arg == expected) return true;
  *result_listener << "which differs at byte " << std::ranges::mismatch(arg, expected).in1 - arg.begin();
  return false;
}

class Scenario : public ::testing::Test {
 protected:
  // Runs another program in the server's folder, which must succeed.
  std::string tool(std::vector<std::string> arguments) {
    const Output output = run({std::move(arguments), server.folder.path()});
    EXPECT_EQ(output.status, 0) << output;
    return output.out;
  }

  void restart() {
    server.stop();
    server.start();
  }

  void crash_and_restart() {
    server.kill();
    server.start();
  }

  void expect_sound_pool() {
    server.stop();
    server.ok("pool check");
  }

  // The steps of `config plan` or `config reload`, as "action subject".
  std::vector<std::string> changes(const std::string& command) {
    const boost::json::value answer = server.json(command);
    const boost::json::value* result = answer.as_object().if_contains("result");
    std::vector<std::string> steps;
    for (const boost::json::value& step : (result != nullptr ? *result : answer).at("changes").as_array()) {
      steps.push_back(std::string(step.at("action").as_string()) + " " + std::string(step.at("subject").as_string()));
    }
    return steps;
  }

  // How often the server has logged `text`.
  std::size_t logged(const std::string& text) const {
    const std::string log = server.log();
    std::size_t count = 0;
    for (std::size_t at = log.find(text); at != std::string::npos; at = log.find(text, at + 1)) ++count;
    return count;
  }

  TestServer server;
};

}  // namespace coppice::testing
