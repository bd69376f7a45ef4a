#pragma once

#include <gmock/gmock.h>

#include <memory>
#include <string>
#include <vector>

#include "base/event_loop.h"
#include "protocol/iscsi/session.h"
#include "tests/iscsi/initiator/initiator.h"
#include "tests/scsi/memory_disk.h"

namespace coppice::testing::raw {

// What the sessions of a test share: one thread, and one target with a disk as LUN 0.
struct World {
  World() { scsi->set_luns({{0, {.unit = scsi::LogicalUnit::create(disk, {.naa = {0x60, 1}, .serial = "one"})}}}); }

  EventLoop loop;
  Executor::Scope scope{loop};
  std::shared_ptr<MemoryDisk> disk = std::make_shared<MemoryDisk>(64 * kMiB);
  std::shared_ptr<scsi::Target> scsi = scsi::Target::create(kTarget);
  std::vector<iscsi::ChapAccount> accounts;
  std::vector<iscsi::Host::Listing> listings;
  std::unique_ptr<iscsi::Budget> budget = std::make_unique<iscsi::Budget>(512 * kMiB);
};

// An initiator joined to a Session by byte arrays. The session's output leaves only when the test reads it.
class Link final : public Initiator, iscsi::Host {
 public:
  using Host::Ending;

  explicit Link(World& world, const iscsi::Session::Settings& settings = {})
      : world_(world), session_(*this, *world.budget, settings) {}
  ~Link() override {
    world_.disk->hold_writes(false);
    world_.loop.run_until([this] { return session_.close(); });
    settle();
  }

  void transmit(std::string_view bytes) override {
    iscsi::PduReader& input = session_.input();
    while (!bytes.empty()) {
      const Bytes space = input.space();
      const std::size_t size = std::min({bytes.size(), chunk, space.empty() ? SIZE_MAX : space.size()});
      if (space.empty()) {
        input.feed(to_bytes(bytes.substr(0, size)));
      } else {
        std::ranges::copy(to_bytes(bytes.substr(0, size)), space.data());
        input.filled(size);
      }
      bytes.remove_prefix(size);
    }
  }

  bool is_closed() override { return take(1).empty() && ending.has_value(); }
  bool has_output() {
    settle();
    return !inbox_.empty() || !session_.output().empty();
  }
  // Runs whatever is ready, and what that makes ready.
  void settle() {
    world_.loop.run_until([]() -> Task<> {
      for (int turn = 0; turn < 32; ++turn) co_await yield();
    });
  }

  std::size_t chunk = SIZE_MAX;  // The most bytes that move at a time, either way.
  int sends = 0;
  std::optional<Ending> ending;
  std::string reason;
  bool ended_others = false;

 private:
  std::string take(std::size_t size) override {
    while (inbox_.size() < size) {
      if (session_.output().empty()) settle();
      const std::size_t before = inbox_.size();
      for (const iovec& part : session_.output()) {
        inbox_.append(static_cast<const char*>(part.iov_base),
                      std::min(part.iov_len, chunk - (inbox_.size() - before)));
      }
      if (inbox_.size() == before) break;
      session_.sent(inbox_.size() - before);
      ++sends;
    }
    std::string taken = inbox_.substr(0, size);
    inbox_.erase(0, size);
    return taken;
  }

  Door knock(const iscsi::Identity& /*identity*/) override { return {.accounts = world_.accounts}; }
  Task<Admission> admit(const iscsi::Identity& identity) override {
    co_await yield();
    Admission admission{.tsih = 7};
    if (!identity.target.empty()) admission.nexus = world_.scsi->connect({identity.initiator, identity.isid});
    co_return admission;
  }
  std::vector<Listing> list_targets(const iscsi::Identity& /*identity*/) override { return world_.listings; }
  void end_other_sessions() override { ended_others = true; }
  void output_ready() override {}
  void rejected(const std::string& why) override { reason = why; }
  void ended(Ending how, const std::string& why) override {
    ending = how;
    reason = why;
  }

  World& world_;
  iscsi::Session session_;
  std::string inbox_;
};

class SessionTest : public ::testing::Test, protected World {
 protected:
  Link link{*this};
};

}  // namespace coppice::testing::raw
