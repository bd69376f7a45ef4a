// For tests that run under ./cluster, each on an image of its own.
#pragma once

#include <csignal>
#include <cstdlib>
#include <fstream>

#include "tests/integration/scenario.h"

namespace coppice::testing {

// Keeps a process stopped for as long as it lives.
class Frozen {
 public:
  explicit Frozen(pid_t process) : process_(process) { EXPECT_EQ(kill(process_, SIGSTOP), 0); }
  Frozen(const Frozen&) = delete;
  Frozen& operator=(const Frozen&) = delete;
  ~Frozen() { kill(process_, SIGCONT); }

 private:
  pid_t process_;
};

class OnCeph : public Scenario {
 protected:
  static constexpr std::chrono::seconds kLease{2};

  void SetUp() override {
    const char* file = std::getenv("CEPH_CONF");
    ASSERT_NE(file, nullptr) << "run this under tests/ceph/cluster";
    ceph_conf = file;
    ASSERT_NE(daemon("osd"), 0) << "run this under tests/ceph/cluster";
  }

  // "mon" or "osd".
  pid_t daemon(const std::string& name) const {
    pid_t id = 0;
    std::ifstream(std::filesystem::path(ceph_conf).replace_filename(name + ".pid")) >> id;
    return id;
  }

  // The `pool` section of a server's file.
  std::string pool(const std::string& failover = "") const {
    return "pool:\n  devices: [{rbd: rbd/" + image + ", ceph_conf: " + ceph_conf +
           ", ceph_user: coppice, size: 128MiB}]\n  failover: {lease: " + std::to_string(kLease.count()) + "s" +
           failover + "}\n";
  }

  // The address of the client that has the image's lock.
  std::string locker() {
    const std::string line = tool({"rbd", "lock", "ls", image});
    const std::size_t start = line.find("127.0.0.1");
    return line.substr(start, line.find_first_of(" \n", start) - start);
  }

  std::string ceph_conf;
  const std::string image = ::testing::UnitTest::GetInstance()->current_test_info()->name();
};

}  // namespace coppice::testing
