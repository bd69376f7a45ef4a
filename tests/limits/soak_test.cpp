// COPPICE_SOAK_SECONDS makes the run last that long, at an even pace, and COPPICE_SEED repeats its choices.
#include "tests/limits/capped.h"

namespace coppice::testing {
namespace {

class Soak : public Scenario {
 protected:
  static constexpr std::size_t kSessions = 1000, kLunsPerTarget = 250, kThreads = 20;
  static constexpr std::size_t kSpan = 256 * kKiB;

  static std::string target_of(std::size_t index) { return kTestTarget + std::to_string(index / kLunsPerTarget); }

  void start() {
    std::string volumes = "volumes:\n", targets = "targets:\n";
    for (std::size_t index = 0; index < kSessions; ++index) {
      const int lun = static_cast<int>(index % kLunsPerTarget);
      volumes += "  v" + std::to_string(index) + ": {size: 1MiB}\n";
      if (lun == 0) targets += "  " + target_of(index) + ":\n    luns:\n";
      targets += "      " + std::to_string(lun) + ": v" + std::to_string(index) + "\n";
      const Login login{.lun = lun, .target = target_of(index), .isid = static_cast<std::uint32_t>(index + 1)};
      loads.emplace_back(server, login, 0, seed * kSessions + index, kSpan);
    }
    raise_descriptor_limit();
    server.start("pool: {devices: [{path: pool.img, size: 1GiB}], cache: 2MiB}\n" + volumes + targets);
  }

  // Calls `visit` for every session, several at once, spread over `length`.
  void for_each_session(std::chrono::milliseconds length, const std::function<void(std::size_t)>& visit) {
    const auto began = std::chrono::steady_clock::now();
    std::vector<std::jthread> threads(kThreads);
    for (std::size_t first = 0; first < kThreads; ++first) {
      threads[first] = std::jthread([&, first] {
        for (std::size_t index = first; index < kSessions && !HasFailure(); index += kThreads) {
          std::this_thread::sleep_until(began + length * (index / kThreads + 1) * kThreads / kSessions);
          visit(index);
        }
      });
    }
  }

  // Each session runs a batch of commands. One in eight hangs up in the middle of it, and comes back to check its LUN.
  void run_round(std::chrono::milliseconds length) {
    std::vector<bool> cut(kSessions);
    std::generate(cut.begin(), cut.end(), [this] { return random() % 8 == 0; });
    drops += std::ranges::count(cut, true);
    for_each_session(length, [&](std::size_t index) {
      EXPECT_EQ(loads[index].run_batch(cut[index]), !cut[index]) << "session " << index;
      if (cut[index]) loads[index].connect();
    });
  }

  const std::uint64_t seed = from_environment("COPPICE_SEED", std::random_device()() % 1000);
  std::mt19937_64 random{seed};
  std::deque<VerifiedLoad> loads;
  std::size_t drops = 0;
};

TEST_F(Soak, AThousandSessionsKeepTheirDataAndTheServerItsSize) {
  std::cout << "COPPICE_SEED=" << seed << "\n";
  const std::chrono::milliseconds length = std::chrono::seconds(from_environment("COPPICE_SOAK_SECONDS", 0));
  const std::int64_t rounds = std::max<std::int64_t>(4, length / std::chrono::seconds(5));
  start();
  const std::size_t idle = server.process().descriptors();
  for_each_session({}, [&](std::size_t index) { loads[index].connect(); });
  ASSERT_EQ(server.json("session list").as_array().size(), kSessions);

  std::uint64_t warm = 0;  // The most memory in the first half. A short run's caches are still filling after that.
  for (std::int64_t round = 1; round <= rounds && !HasFailure(); ++round) {
    run_round(length / rounds);
    const std::uint64_t memory = server.process().memory("VmRSS");
    const std::size_t descriptors = server.process().descriptors();
    std::cout << "Round " << round << ": " << drops << " drops, " << memory / kKiB << " KiB, " << descriptors
              << " descriptors" << '\n'
              << std::flush;
    if (round <= rounds / 2) warm = std::max(warm, memory);
    EXPECT_TRUE(kSanitized || memory <= warm + warm / (rounds < 60 ? 8 : 50)) << "memory grows";
    EXPECT_LE(descriptors, idle + kSessions + 16);
  }
  for_each_session({}, [&](std::size_t index) { loads[index].connect(); });
  loads.clear();
  EXPECT_TRUE(wait_until([&] { return server.process().descriptors() <= idle + 4; }));
  expect_sound_pool();
}

}  // namespace
}  // namespace coppice::testing
