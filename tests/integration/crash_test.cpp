// kill -9 under load. COPPICE_KILLS sets the number of rounds, and COPPICE_SEED repeats a run's choices.
#include <csignal>
#include <iostream>
#include <map>

#include "tests/integration/scenario.h"

namespace coppice::testing {
namespace {

class Crashes : public Scenario {
 protected:
  // A snapshot or clone of `a`, with what the first load may have left in it.
  using Copies = std::map<std::string, VerifiedLoad::Bounds>;

  void configure() {
    const char* mode = round % 2 == 0 ? "writeback" : "ordered";
    const char* backend = round % 4 < 2 ? "auto" : "threads";
    server.configure(
        std::string("pool: {devices: [{path: pool.img, size: 512MiB}], cache: 1MiB, backend: ") + backend +
        ", journal: {size: 1MiB, mode: " + mode + "}}\n" +
        "volumes: {a: {size: 8MiB}, b: {size: 8MiB, thick: true}, grown: {size: " + std::to_string(declared_size) +
        "}}\ntargets: {$TARGET: {luns: {0: a, 1: b" + (random() % 2 == 0 ? ", 2: grown" : "") + "}}}");
  }

  // Whether the server acknowledged it. Only its death is an excuse.
  bool acknowledged(const std::string& command) {
    const Output output = server.cli(command);
    EXPECT_TRUE(output.status == 0 || killed) << command << ": " << output;
    return output.status == 0;
  }

  void add_copy() {
    const bool snapshot = random() % 3 != 0;
    const std::string name = (snapshot ? "a@s" : "c") + std::to_string(++names);
    bool done = false;
    copies[name] = loads[0]->during([&] { done = acknowledged((snapshot ? "snapshot create " : "clone a ") + name); });
    if (!done) in_doubt = name;
  }

  void delete_copy() {
    const std::string name = std::next(copies.begin(), static_cast<long>(random() % copies.size()))->first;
    if (acknowledged((name.starts_with("a@") ? "snapshot delete " : "volume delete ") + name)) {
      copies.erase(name);
    } else {
      in_doubt = name;
    }
  }

  void manage() {
    const std::uint64_t choice = random() % 10;
    if (choice < 6) return copies.size() > random() % 12 ? delete_copy() : add_copy();
    if (choice < 8) {
      declared_size += kMiB;
      configure();
      if (acknowledged("config reload")) grown_size = declared_size;
    } else {
      const bool done = acknowledged(mapped ? "lun unmap $TARGET 5" : "lun map $TARGET 5 grown");
      if (done) mapped = !mapped;
      if (!done) in_doubt = "lun";
    }
  }

  void run_until_killed() {
    for (const auto& load : loads) load->wait_for_progress();
    for (int step = 0; step < 3; ++step) manage();
    const std::jthread killer([this, delay = std::chrono::milliseconds(random() % 400)] {
      std::this_thread::sleep_for(delay);
      for (const auto& load : loads) load->expect_crash();
      killed = true;
      server.process().signal(SIGKILL);
    });
    while (!killed && !HasFailure()) manage();
  }

  void expect_management_changes() {
    EXPECT_GE(server.number("volume show grown", "size"), grown_size);
    const bool is_mapped = std::ranges::count(LunClient(server).luns(), 5) != 0;
    if (in_doubt == "lun") mapped = is_mapped;
    EXPECT_EQ(is_mapped, mapped);

    std::vector<std::string> found = server.column("snapshot list");
    for (const std::string& name : server.column("volume list")) {
      if (name.starts_with('c')) found.push_back(name);
    }
    if (std::ranges::count(found, in_doubt) == 0) copies.erase(in_doubt);
    in_doubt.clear();
    ASSERT_EQ(found.size(), copies.size());
    for (const std::string& name : found) {
      SCOPED_TRACE(name);
      ASSERT_TRUE(copies.contains(name));
      server.ok("lun map $TARGET 9 " + name);
      LunClient copy(server, {.lun = 9});
      loads[0]->expect_copy(copy, copies.at(name));
      server.ok("lun unmap $TARGET 9");
    }
  }

  const std::uint64_t seed = from_environment("COPPICE_SEED", std::random_device()() % 100'000);
  std::mt19937_64 random{seed};
  std::vector<std::unique_ptr<VerifiedLoad>> loads;
  std::uint64_t round = 0;
  std::atomic<bool> killed = false;
  Copies copies;
  std::string in_doubt;  // What the command that the crash cut off was changing.
  int names = 0;
  std::uint64_t declared_size = kMiB;
  std::uint64_t grown_size = kMiB;
  bool mapped = false;
};

TEST_F(Crashes, LoseNoAcknowledgedWriteAndNoManagementChange) {
  std::cout << "COPPICE_SEED=" << seed << "\n";
  for (unsigned index = 0; index < 4; ++index) {
    const Login login{.lun = index == 3 ? 1 : 0};
    loads.push_back(std::make_unique<VerifiedLoad>(server, login, index * VerifiedLoad::kSpan, seed * 4 + index));
  }
  configure();
  server.start();
  for (; round < from_environment("COPPICE_KILLS", 10) && !HasFailure(); ++round) {
    SCOPED_TRACE("round " + std::to_string(round));
    for (const auto& load : loads) load->start();
    run_until_killed();
    server.kill();
    killed = false;
    for (const auto& load : loads) load->stop();
    if (round % 5 == 4) server.ok("pool check");

    // The file asks for the least, so that only the pool can vouch for what reloads did.
    const std::uint64_t declared = std::exchange(declared_size, kMiB);
    configure();
    declared_size = declared;
    server.start();
    expect_management_changes();
  }
  for (const auto& load : loads) load->start();
  loads.clear();
  expect_sound_pool();
}

}  // namespace
}  // namespace coppice::testing
