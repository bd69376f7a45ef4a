// The limits that only a pool on Ceph has.
#include <sys/resource.h>

#include "engine/rbd.h"
#include "tests/ceph/ceph_fixture.h"
#include "tests/limits/fast_clock.h"

namespace coppice::testing {
namespace {

class CephLimits : public OnCeph {
 protected:
  CephLimits() {
    for (TestServer* one : {&server, &other}) {
      one->how.limits[RLIMIT_CPU] = kSanitized ? 300 : 30;
      if (!kSanitized) one->how.limits[RLIMIT_DATA] = kGiB;  // Much of it is the stacks of Ceph's threads.
    }
  }

  TestServer other;
};

TEST_F(CephLimits, ServersOfOneImage) {
  server.configure(pool() + kOneLun);
  other.configure(pool() + kOneLun);
  server.ok("pool format");
  {
    // All that a server leaves with the image is its note.
    const auto device = *engine::open_rbd_image({"rbd", image, ceph_conf, "coppice", {}, kLease});
    engine::TextMap notes = *device->board().notes();
    for (int group = 1; group < 255; ++group) {
      const std::string name = "group." + std::to_string(group);
      ASSERT_TRUE(*device->board().swap_note(name, notes[name], "1 elsewhere 127.0.0.1:" + std::to_string(group)));
    }
  }
  server.start();
  EXPECT_THAT(other.refused("serve --standby", 2), HasSubstr("at most 255 servers"));

  LunClient host(server);
  host.write(0, noise(kMiB, 1));
  EXPECT_THAT(host.read(0, kMiB), SameBytes(noise(kMiB, 1)));
  const std::string groups = host.insist({{0xA3, 0x0A, 0, 0, 0, 0, 0, 0, 0x10, 0, 0, 0}, "", 4096}).data;
  EXPECT_EQ(groups.size(), 4 + 255 * 12U);
  other.configure(pool(", port_group: 256"));
  EXPECT_THAT(other.refused("config check", 2), HasSubstr("1 to 255"));
}

TEST_F(CephLimits, AStartAndAStopDoNotWaitForEver) {
  if (kSanitized) GTEST_SKIP() << "libfaketime and ASan both intercept the clocks";
  constexpr int kSpeed = 4;
  // Ceph's own waits do not follow the fast clock, so the lease must need no renewal.
  const std::string yaml = "pool: {devices: [{rbd: rbd/" + image + ", ceph_conf: " + ceph_conf +
                           ", ceph_user: coppice, size: 128MiB}], failover: {lease: 5m}}";
  server.configure(yaml);
  other.configure(yaml);
  FastClock stopping(server, kSpeed);
  const Frozen frozen(daemon("osd"));
  stopping.reset();
  server.process().signal(SIGTERM);

  const FastClock starting(other, kSpeed, [](TestServer& one) { one.launch("serve --standby"); });
  EXPECT_THAT(other.wait_for_exit().err, HasSubstr("its OSDs do not answer"));
  EXPECT_GE(starting.seconds(), 10);
  const Output end = server.wait_for_exit();
  EXPECT_GE(stopping.seconds(), 20);
  EXPECT_EQ(end.status, 1);
  EXPECT_THAT(end.err, HasSubstr("the stop takes too long"));
}

}  // namespace
}  // namespace coppice::testing
