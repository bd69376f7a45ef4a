// A target with disks in memory, and hosts that call its nexuses directly, on executors that run only when told to.
#pragma once

#include <gmock/gmock.h>

#include <deque>
#include <list>
#include <map>

#include "protocol/scsi/target.h"
#include "tests/scsi/cdb.h"
#include "tests/scsi/memory_disk.h"

namespace coppice::testing {

class SteppedExecutor final : public Executor {
 public:
  void post(std::coroutine_handle<> handle) override { ready_.push_back(handle); }
  Instant now() const override { return now_; }
  void call_after(Duration delay, std::function<void()> call) override { timers_.emplace(now_ + delay, call); }
  std::unique_ptr<Watch> watch(int /*descriptor*/) override { return nullptr; }

  // Runs one thing that is ready, if there is one.
  bool step();
  void advance(Duration time) { now_ += time; }

 private:
  Instant now_ = Instant() + std::chrono::hours(1);
  std::deque<std::coroutine_handle<>> ready_;
  std::multimap<Instant, std::function<void()>> timers_;
};

inline constexpr const char* kNoAnswer = "no answer";
inline constexpr const char* kUnderWay = "under way";

// One command, and the transport's side of it.
class Exchange final : public scsi::Transfer {
 public:
  Exchange(Call call, bool stalled) : call_(std::move(call)), stalled_(stalled) {}

  void start(scsi::Nexus& nexus, std::uint64_t lun_field, std::uint32_t tag, scsi::TaskAttribute attribute);
  Task<> finish();
  // Lets the data-out of a stalled command arrive.
  void deliver();

  Task<Result<ConstBytes>> receive(std::size_t size) override;
  Task<Status> send(Buffer piece) override;
  void abort() override;

  std::uint32_t tag = 0;
  std::string verdict = kUnderWay;
  std::string sense;
  std::string data;
  std::uint64_t wanted = 0;

 private:
  Task<> run(scsi::Nexus& nexus, scsi::Command command);

  Call call_;
  std::size_t taken_ = 0;
  bool stalled_;
  bool aborted_ = false;
  Bell bell_;
  std::optional<Task<>> task_;
};

struct Volume {
  std::shared_ptr<MemoryDisk> disk;
  scsi::UnitSettings settings;
  std::shared_ptr<scsi::LogicalUnit> unit;

  std::string naa() const { return std::string(to_text(bytes_of(settings.naa))); }
};

// Delays every command that asks by the same time, and counts what it is told.
struct FixedMeter final : scsi::Meter {
  std::chrono::nanoseconds admit(scsi::Operation /*operation*/, std::uint64_t /*bytes*/) override { return delay; }
  void record(scsi::Operation operation, std::uint64_t bytes, std::chrono::nanoseconds /*took*/, bool failed) override {
    moved[operation] += bytes;
    failures += failed ? 1 : 0;
  }

  std::chrono::nanoseconds delay{};
  std::map<scsi::Operation, std::uint64_t> moved;
  int failures = 0;
};

// LUN 0 is a volume of 64 MiB. Each host has an executor of its own, as if it had a thread.
class Rig : public ::testing::Test {
 public:
  static constexpr const char* kTargetName = "iqn.2026-12.com.example:disks";
  static constexpr std::uint64_t kSectors = 64 * kMiB / 512;

  class Host {
   public:
    Host(Rig& rig, scsi::Target& target, const scsi::NexusOptions& options);

    // Runs everything that can run. The command may still be under way afterwards.
    Exchange& send(Call call, std::uint16_t lun = 0, scsi::TaskAttribute attribute = scsi::TaskAttribute::kSimple);
    // The same, but its data-out waits for Exchange::deliver().
    Exchange& stall(Call call, std::uint16_t lun = 0, scsi::TaskAttribute attribute = scsi::TaskAttribute::kSimple);
    std::string operator()(Call call, std::uint16_t lun = 0) { return send(std::move(call), lun).verdict; }
    // The data-in of a command that must succeed.
    std::string fetch(Call call, std::uint16_t lun = 0);
    // Takes the pending unit attentions.
    std::vector<std::string> attentions(std::uint16_t lun = 0);

    // These stay empty until the function is complete.
    const std::optional<bool>& abort_task(std::uint32_t tag);
    const std::optional<bool>& manage(scsi::TaskFunction function, std::uint16_t lun = 0);
    void close();

   private:
    friend class Rig;
    Exchange& start(Call call, bool stalled, std::uint16_t lun, scsi::TaskAttribute attribute);
    const std::optional<bool>& keep(const std::function<Task<bool>()>& function);

    Rig& rig_;
    SteppedExecutor executor_;
    std::unique_ptr<scsi::Nexus> nexus_;
    std::list<Exchange> exchanges_;
    std::list<std::optional<bool>> answers_;
  };

  Rig();
  ~Rig() override;

  static Volume make_volume(std::uint64_t size = 64 * kMiB, std::uint32_t sector_size = 512);
  void map(std::uint16_t number, scsi::Lun lun);
  // Logs in, and with `host` also takes the first unit attention of every LUN.
  Host& login(const std::string& name, bool local = true, std::uint16_t portal_group = 1);
  Host& host(const std::string& name, bool local = true, std::uint16_t portal_group = 1);
  // Ends every session and opens LUN 0's disk afresh.
  void restart(const std::string& boot_id = "boot 1");
  void settle();
  void pass(Duration time);
  Status clear_reservations();

  Volume volume = make_volume();
  MemoryDisk& disk = *volume.disk;
  std::map<std::uint16_t, scsi::Lun> luns;
  std::shared_ptr<scsi::Target> target = scsi::Target::create(kTargetName);

 private:
  std::list<Host> hosts_;
};

}  // namespace coppice::testing
