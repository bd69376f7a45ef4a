#pragma once

#include <chrono>
#include <string>

#include "tests/support/test_server.h"

namespace coppice::testing {

// Launches a server whose clocks run `speed` times as fast, so that its real limits pass in seconds. Its commands keep
// the real time. It does not work under ASan, which intercepts the clocks too.
class FastClock {
 public:
  FastClock(TestServer& server, int speed, void (*launch)(TestServer&) = start) : speed_(speed) {
    const std::vector<std::string> usual = server.how.environment;
    server.how.environment.emplace_back("LD_PRELOAD=" COPPICE_FAKETIME);
    server.how.environment.push_back("FAKETIME=+0 x" + std::to_string(speed));
    launch(server);
    server.how.environment = usual;
  }

  // How many the server has seen pass, at most, since it was launched or reset() was called.
  std::int64_t seconds() const {
    return (std::chrono::steady_clock::now() - began_) * speed_ / std::chrono::seconds(1);
  }
  void reset() { began_ = std::chrono::steady_clock::now(); }

 private:
  static void start(TestServer& server) { server.start(); }

  int speed_;
  std::chrono::steady_clock::time_point began_ = std::chrono::steady_clock::now();
};

}  // namespace coppice::testing
