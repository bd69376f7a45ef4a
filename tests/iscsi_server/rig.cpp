#include "tests/iscsi_server/rig.h"

#include <arpa/inet.h>
#include <fcntl.h>
#include <net/if.h>
#include <sched.h>
#include <spdlog/sinks/base_sink.h>
#include <spdlog/spdlog.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <cstring>

namespace coppice::testing::raw {
namespace {

constexpr std::chrono::seconds kPatience{60};

void configure_interface(const char* name, unsigned long request, ifreq settings) {
  std::strncpy(settings.ifr_name, name, IFNAMSIZ - 1);
  const int handle = socket(AF_INET, SOCK_DGRAM, 0);
  EXPECT_EQ(ioctl(handle, request, &settings), 0) << name << ": " << std::strerror(errno);
  close(handle);
}

}  // namespace

bool eventually(const std::function<bool()>& condition) {
  for (const Instant limit = Instant::clock::now() + kPatience; !condition();) {
    if (Instant::clock::now() > limit) return false;
    std::this_thread::sleep_for(std::chrono::milliseconds(2));
  }
  return true;
}

struct ServiceTest::Log final : spdlog::sinks::base_sink<std::mutex> {
  void sink_it_(const spdlog::details::log_msg& message) override {
    lines.append(message.payload.data(), message.payload.size()).append("\n");
  }
  void flush_() override {}
  std::string copy() {
    const std::scoped_lock lock(mutex_);
    return lines;
  }

  std::string lines;
};

ServiceTest::ServiceTest() : log_(std::make_shared<Log>()) {
  spdlog::default_logger()->sinks() = {log_};
  add_target(kTarget);
}

ServiceTest::~ServiceTest() {
  for (const auto& each : disks) each->hold_writes(false);
  stop();
  if (!threads_.empty()) std::ranges::for_each(loops_, &EventLoop::stop);
  threads_.clear();
  if (outer_network_ >= 0) {
    setns(outer_network_, CLONE_NEWNET);
    close(outer_network_);
  }
  if (HasFailure()) std::fputs(log().c_str(), stderr);
}

server::ServedTarget& ServiceTest::add_target(const std::string& name) {
  disks.push_back(std::make_shared<MemoryDisk>(64 * kMiB));
  const scsi::UnitSettings settings{.naa = {0x60, static_cast<std::uint8_t>(disks.size())}, .serial = name};
  access.targets.push_back({.name = name, .scsi = scsi::Target::create(name)});
  access.targets.back().scsi->set_luns({{0, {.unit = scsi::LogicalUnit::create(disks.back(), settings)}}});
  return access.targets.back();
}

void ServiceTest::start() {
  if (threads_.empty()) {
    for (EventLoop& loop : loops_) threads_.emplace_back([&loop] { loop.run(); });
  }
  auto started = server::IscsiService::start(options, {&loops_[0], &loops_[1]}, access);
  ASSERT_TRUE(started) << started.error().message;
  service = std::move(*started);
}

void ServiceTest::reload() {
  control.run_until([this] { return service->set_access(access); });
}

void ServiceTest::stop() {
  if (!service) return;
  control.run_until([this] { return service->stop(); });
  EXPECT_EQ(service->counters().connections, 0U);
  EXPECT_EQ(service->counters().buffered_bytes, 0U);
  service.reset();
}

void ServiceTest::isolate_network() {
  outer_network_ = open("/proc/thread-self/ns/net", O_RDONLY | O_CLOEXEC);
  // Without root a user namespace gives the right, but there is no way back: CTest runs each test in its own process.
  ASSERT_TRUE(unshare(CLONE_NEWNET) == 0 || unshare(CLONE_NEWUSER | CLONE_NEWNET) == 0) << std::strerror(errno);
  set_loopback(true);
  for (const auto& [alias, host] : {std::pair("lo:1", "192.0.2.1"), std::pair("lo:2", "192.0.2.2")}) {
    ifreq settings{};
    settings.ifr_addr = *numeric_address(host, "0")->ai_addr;
    configure_interface(alias, SIOCSIFADDR, settings);
  }
}

void ServiceTest::set_loopback(bool up) {
  ifreq settings{};
  settings.ifr_flags = up ? IFF_UP : 0;
  configure_interface("lo", SIOCSIFFLAGS, settings);
}

std::string ServiceTest::log() const { return log_->copy(); }

}  // namespace coppice::testing::raw
