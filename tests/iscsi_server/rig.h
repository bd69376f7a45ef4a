#pragma once

#include <gmock/gmock.h>

#include <functional>
#include <memory>
#include <string>
#include <thread>
#include <vector>

#include "server/iscsi/service.h"
#include "tests/iscsi/initiator/client.h"
#include "tests/scsi/memory_disk.h"

namespace coppice::testing::raw {

// Waits for a condition, for far longer than it should take.
bool eventually(const std::function<bool()>& condition);

// An IscsiService on two loops, with kTarget open to loopback clients. Change `options` and `access`, then start().
class ServiceTest : public ::testing::Test {
 protected:
  ServiceTest();
  ~ServiceTest() override;

  // A target with a disk of its own as LUN 0.
  server::ServedTarget& add_target(const std::string& name);
  void start();
  void reload();
  void stop();
  // Runs the rest of the test in a new network namespace, where loopback also has 192.0.2.1 and 192.0.2.2.
  void isolate_network();
  static void set_loopback(bool up);

  std::string portal(std::size_t index = 0) const { return service->portals().at(index); }
  MemoryDisk& disk() { return *disks.front(); }
  std::string log() const;

  server::IscsiService::Options options{.portals = {"127.0.0.1:0"}};
  server::IscsiAccess access;
  std::vector<std::shared_ptr<MemoryDisk>> disks;
  EventLoop control;
  std::unique_ptr<server::IscsiService> service;

 private:
  struct Log;

  std::shared_ptr<Log> log_;
  std::array<EventLoop, 2> loops_;
  std::vector<std::jthread> threads_;
  int outer_network_ = -1;
};

}  // namespace coppice::testing::raw
