#include <sys/resource.h>
#include <unistd.h>

#include <deque>
#include <fstream>

#include "tests/iscsi_server/rig.h"

namespace coppice::testing::raw {
namespace {

using namespace std::chrono_literals;
using ::testing::HasSubstr;

class Limits : public ServiceTest {
 protected:
  // Each of these tests offers the server far more than this to hold on to.
  void TearDown() override { EXPECT_LT(status_kib("VmHWM:") - resident_at_start_, 192 * 1024); }

  bool connections_fall_to(std::uint64_t count) {
    return eventually([&] { return service->counters().connections == count; });
  }

  // With a short time for logins, so that stalls are watched for soon. A busy machine may need another try.
  std::unique_ptr<Client> attached(std::uint32_t isid) {
    for (int attempt = 0; attempt < 100; ++attempt) {
      auto client = std::make_unique<Client>(portal());
      client->isid = isid;
      client->send(client->login_request(kToFullFeature, client->names()));
      if (!client->has_input()) continue;
      EXPECT_EQ(client->receive()[kFlags], kToFullFeature);
      client->run(test_unit_ready());
      return client;
    }
    return nullptr;
  }

 private:
  static long status_kib(const std::string& name) {
    std::ifstream status("/proc/self/status");
    for (std::string word; status >> word && word != name;) {
    }
    long size = 0;
    status >> size;
    return size;
  }

  long resident_at_start_ = status_kib("VmHWM:");
};

// Leaves the process a number of free descriptors for as long as it lives.
class DescriptorShortage {
 public:
  explicit DescriptorShortage(int free) {
    getrlimit(RLIMIT_NOFILE, &before_);
    const rlimit low{256, before_.rlim_max};
    setrlimit(RLIMIT_NOFILE, &low);
    for (int copy = dup(STDERR_FILENO); copy >= 0; copy = dup(STDERR_FILENO)) taken_.push_back(copy);
    release(free);
  }
  ~DescriptorShortage() {
    release(static_cast<int>(taken_.size()));
    setrlimit(RLIMIT_NOFILE, &before_);
  }

  void release(int count) {
    for (; count > 0; --count, taken_.pop_back()) close(taken_.back());
  }

 private:
  rlimit before_{};
  std::vector<int> taken_;
};

TEST_F(Limits, ASessionTooManyIsRefusedButAReturningOneIsNot) {
  options.limits.sessions = 2;
  start();
  Client first(portal()), second(portal()), third(portal()), returning(portal()), scout(portal());
  second.isid = 2;
  third.isid = 3;
  scout.target = "";
  first.attach();
  second.attach();
  EXPECT_EQ(third.login(), 0x0302U);
  EXPECT_THAT(log(), HasSubstr("the limit of 2 sessions"));
  EXPECT_EQ(returning.login(), 0U);
  EXPECT_EQ(scout.login(), 0U);
  EXPECT_TRUE(second.is_quiet());
}

TEST_F(Limits, AFloodOfSilentConnectionsDisplacesOnlyItsOwn) {
  options.limits.logins = 8;
  options.limits.login_time = 1h;
  start();
  Client slow(portal(), "127.0.0.2");
  slow.login_step(kToOperational, slow.names());
  std::deque<Client> flood;
  for (int count = 0; count < 100; ++count) flood.emplace_back(portal());
  for (int index = 0; index < 93; ++index) ASSERT_TRUE(flood[index].is_closed()) << index;
  EXPECT_TRUE(connections_fall_to(8));

  EXPECT_EQ(slow.login_step(kToFullFeature, "")[kFlags], kToFullFeature);
  EXPECT_EQ(Client(portal()).login(), 0U);
}

TEST_F(Limits, LoginAndDiscoveryRunOutOfTimeButAnIdleSessionDoesNot) {
  options.limits.login_time = 200ms;
  options.limits.discovery_time = 400ms;
  options.limits.stall_time = 40ms;
  start();
  const auto idle = attached(1);
  Client silent(portal()), halting(portal()), scout(portal());
  halting.send(halting.login_request(kInSecurity, halting.names()));
  scout.target = "";
  scout.send(scout.login_request(kToFullFeature, scout.names()));
  scout.has_input();
  EXPECT_TRUE(silent.is_closed());
  EXPECT_TRUE(connections_fall_to(1));
  EXPECT_THAT(log(), HasSubstr("its login took too long"));
  EXPECT_TRUE(idle->is_quiet()) << "it was pinged or dropped";
}

TEST_F(Limits, EachKindOfStallEndsItsConnection) {
  options.limits.login_time = 200ms;
  options.limits.stall_time = 200ms;
  start();
  const auto deaf = attached(1), halting = attached(2), withholding = attached(3), good = attached(4);
  deaf->send(deaf->read_command(0, 32 * kMiB));
  halting->transmit(halting->encode(halting->ping()).substr(0, 20));
  withholding->send(withholding->write_command(0, 512));
  EXPECT_TRUE(eventually([&] {
    withholding->send(withholding->ping().set(kTag, kNone));  // Being chatty does not help.
    return service->counters().connections == 1;
  }));
  EXPECT_THAT(log(), HasSubstr("it stopped reading"));
  EXPECT_THAT(log(), HasSubstr("in the middle of a PDU"));
  EXPECT_THAT(log(), HasSubstr("does not send a write's data"));
  EXPECT_EQ(service->counters().buffered_bytes, 0U);
  EXPECT_TRUE(good->is_quiet());
}

TEST_F(Limits, ClientsThatNeverReadHoldBoundedMemoryAndNobodyUp) {
  options.limits.session_buffers = 4 * kMiB;
  options.limits.total_buffers = 32 * kMiB;
  start();
  std::deque<Client> deaf;
  for (std::uint32_t isid = 10; isid < 16; ++isid) {
    Client& client = deaf.emplace_back(portal());
    client.isid = isid;
    client.attach("MaxRecvDataSegmentLength=262144");
    for (int count = 0; count < 256; ++count) client.send(client.read_command(0, kMiB));
  }
  ASSERT_TRUE(eventually([&] { return service->counters().buffered_bytes >= 16 * kMiB; }));

  Client good(portal());
  good.attach();
  const std::string data = pattern(2 * kMiB);
  EXPECT_EQ(good.write(0, data).status, 0);
  EXPECT_TRUE(good.read(0, data.size()).data == data);
  EXPECT_LE(service->counters().buffered_bytes, 24 * kMiB);
}

TEST_F(Limits, PingingWithoutReadingEndsTheSession) {
  start();
  Client client(portal());
  client.attach("MaxRecvDataSegmentLength=262144");
  const std::string ping = client.encode(client.ping(std::string(256 * kKiB, 'p')));
  for (int count = 0; count < 1024 && !service->sessions().empty(); ++count) client.transmit(ping);
  EXPECT_TRUE(eventually([&] { return service->sessions().empty(); }));
  EXPECT_THAT(log(), HasSubstr("without reading"));
}

TEST_F(Limits, FailedChapNeitherFloodsNorForgesTheLog) {
  access.targets[0].chap = {{"host", "twelve-bytes"}};
  start();
  for (int count = 0; count < 200; ++count) {
    ASSERT_EQ(Client(portal()).login_with({"evil\n\x1b[2J\"{}", "wrong-secret"}), 0x0201U);
  }
  const std::string lines = log();
  EXPECT_LE(std::ranges::count(lines, '\n'), 2 * 32);  // A slow machine may reach the second minute.
  EXPECT_THAT(lines, HasSubstr(R"(as user "evil\x0a\x1b[2J\x22{}")"));
  EXPECT_THAT(lines, HasSubstr("leaving them out"));
  EXPECT_EQ(service->counters().failed_logins, 200U);
  EXPECT_EQ(Client(portal()).login_with({"host", "twelve-bytes"}), 0U);
}

TEST_F(Limits, RunningOutOfDescriptorsIsSurvived) {
  options.limits.login_time = 1h;
  start();
  Client session(portal()), idler(portal());
  session.attach();
  idler.login_step(kInSecurity, idler.names());
  {
    DescriptorShortage shortage(1);
    Client displacing(portal());
    displacing.isid = 2;
    EXPECT_EQ(displacing.login(), 0U);
    EXPECT_TRUE(idler.is_closed());

    shortage.release(1);
    Client turned_away(portal());
    EXPECT_TRUE(turned_away.is_closed());
    EXPECT_TRUE(session.is_quiet());
  }
  EXPECT_THAT(log(), HasSubstr("Too many open files"));
  EXPECT_EQ(Client(portal()).login(), 0U);
}

TEST_F(Limits, APeerThatVanishesIsNoticed) {
  ASSERT_NO_FATAL_FAILURE(isolate_network());
  options.limits.silence_time = 2s;
  start();
  Client client(portal());
  client.attach();
  set_loopback(false);
  EXPECT_TRUE(connections_fall_to(0));
  EXPECT_THAT(log(), HasSubstr("it is lost"));
}

}  // namespace
}  // namespace coppice::testing::raw
