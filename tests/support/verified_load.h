#pragma once

#include <atomic>
#include <mutex>
#include <random>
#include <thread>

#include "tests/support/initiator.h"

namespace coppice::testing {

// A session on a thread of its own that writes and reads one stretch of a LUN at random, eight commands at a time, and
// checks everything that it reads. Each half-block holds the number of the write that filled it, and those only go up.
// The stretch must start as zeros.
class VerifiedLoad {
 public:
  static constexpr std::size_t kSpan = 2 << 20;

  // What a copy of the stretch may hold: for each piece, a write from `oldest` to `newest`.
  struct Bounds {
    std::vector<std::uint64_t> oldest;
    std::uint64_t newest = 0;
  };

  VerifiedLoad(const TestServer& server, Login login, std::uint64_t offset, std::uint64_t seed,
               std::size_t span = kSpan);
  ~VerifiedLoad() { stop(); }

  // Logs in, checks that every acknowledged write is there, and gets going.
  void start();
  void stop();
  // From the next start() on.
  void move_to(const TestServer& server) { server_ = &server; }
  // Losing the connection fails the test, unless this has been called since start().
  void expect_crash() { crash_expected_ = true; }
  // Waits until it has done some more.
  void wait_for_progress() const;

  // In place of start(), for a caller that sets the pace. A batch that is cut short hangs up with commands in flight,
  // and needs a Login with an ISID, so that the next connect() ends what the server still has of them.
  void connect();
  bool run_batch(bool cut_short = false);

  // Runs `take`, which copies the stretch at some instant, and says what the copy may hold.
  Bounds during(const std::function<void()>& take) const;
  void expect_copy(LunClient& copy, const Bounds& bounds) const;

 private:
  struct Step {
    std::size_t first = 0;
    std::size_t count = 0;
    std::uint64_t write = 0;  // Zero for a read.
  };

  std::string piece(std::size_t index, std::uint64_t write) const;
  // The number of the write in a piece, after checking that the piece is whole.
  std::uint64_t write_in(const std::string& data, std::size_t index) const;
  void take_answer(const Step& step, const Answer& answer);

  const TestServer* server_;
  Login login_;
  std::uint64_t offset_;
  std::uint64_t seed_;
  std::size_t pieces_;
  std::mt19937_64 random_;
  std::unique_ptr<LunClient> client_;
  mutable std::mutex mutex_;  // Guards the changes to `acknowledged_`.
  std::vector<std::uint64_t> acknowledged_;
  std::vector<std::uint64_t> unanswered_;
  std::atomic<std::uint64_t> writes_ = 0;
  std::atomic<std::uint64_t> batches_ = 0;
  std::atomic<bool> crash_expected_ = false;
  std::jthread thread_;
};

}  // namespace coppice::testing
