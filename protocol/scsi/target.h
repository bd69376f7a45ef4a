// What a transport and the server see of SCSI: logical units, the targets that number them, and each session's nexus.
#pragma once

#include <array>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "base/buffer.h"
#include "protocol/scsi/disk.h"

namespace coppice::scsi {

enum class WriteCache : std::uint8_t { kAuto, kOn, kOff };  // kAuto: on for a local nexus only.
enum class Operation : std::uint8_t { kRead, kWrite, kFlush, kUnmap, kOther };

// Sees every command of one LUN, on the command's executor: limits and metrics.
class Meter {
 public:
  virtual ~Meter() = default;
  // How long a command that moves `bytes` must wait before it starts.
  virtual std::chrono::nanoseconds admit(Operation operation, std::uint64_t bytes) = 0;
  virtual void record(Operation operation, std::uint64_t bytes, std::chrono::nanoseconds took, bool failed) = 0;
};

struct UnitSettings {
  std::array<std::uint8_t, 16> naa{};  // NAA 6; or 8 bytes of NAA 2, 3 or 5 and then zeros.
  std::string serial;
  WriteCache write_cache = WriteCache::kAuto;
  std::string boot_id;  // Changes when the machine restarts, which tells a power cut from a restart of the process.
};

struct Registration {
  std::string initiator_port;
  std::string target_port;
  std::uint64_t key = 0;
  bool holder = false;
};

struct ReservationReport {
  std::uint32_t generation = 0;
  std::uint8_t type = 0;  // Zero if there is no persistent reservation.
  bool aptpl = false;
  std::vector<Registration> registrations;
  std::string reserved_by;  // The initiator port that holds a RESERVE (6 or 10), if any.
  bool unreadable = false;  // The saved state made no sense, so every initiator is fenced until clear_reservations().
};

// One disk, with one identity and one set of reservations however many targets show it. Thread-safe.
class LogicalUnit {
 public:
  static std::shared_ptr<LogicalUnit> create(std::shared_ptr<Disk> disk, UnitSettings settings);
  virtual ~LogicalUnit() = default;

  // Each of these raises the unit attention that tells the initiators.
  virtual void set_write_cache(WriteCache write_cache) = 0;
  virtual void capacity_changed() = 0;
  virtual void contents_replaced() = 0;  // By a rollback. Copy tokens lapse.
  virtual void soft_threshold_reached() = 0;

  virtual ReservationReport reservations() const = 0;
  virtual Task<Status> clear_reservations() = 0;
};

struct Lun {
  std::shared_ptr<LogicalUnit> unit;
  bool read_only = false;
  std::shared_ptr<Meter> meter;  // May be null.
};

// The transport's side of one command. Used on the nexus's executor only.
class Transfer {
 public:
  // The next `size` bytes of data-out, valid until the next call or the end of the command. In all, a command takes no
  // more than Command::data_out, and at most kMaxPiece at a time. Fails if it is aborted or its connection is lost.
  virtual Task<Result<ConstBytes>> receive(std::size_t size) = 0;
  // Sends a piece of data-in that is not the last; that one goes in the Reply. Waits while too much is unsent.
  virtual Task<Status> send(Buffer piece) = 0;
  // The command has been aborted: make a waiting or later receive() or send() fail with kCancelled. The Reply still
  // says whether to answer: a command that another nexus aborted ends with the status TASK ABORTED.
  virtual void abort() = 0;

  static constexpr std::size_t kMaxPiece = kMiB;

 protected:
  ~Transfer() = default;
};

enum class TaskAttribute : std::uint8_t { kSimple, kOrdered, kHeadOfQueue, kAca };

// Counts resets and CLEAR TASK SETs of all units. They also abort the commands that a transport has yet to pass on.
inline std::atomic<std::uint64_t> task_set_clearings = 0;

struct Command {
  std::uint64_t lun = 0;  // The eight bytes of the LUN field, read as a big-endian number.
  std::uint32_t tag = 0;
  std::array<std::byte, 16> cdb{};
  TaskAttribute attribute = TaskAttribute::kSimple;
  std::uint32_t data_in = 0;   // How much the initiator is ready to take,
  std::uint32_t data_out = 0;  // and to give.
  // task_set_clearings when it arrived, if the transport may have held it since.
  std::uint64_t arrival = UINT64_MAX;
};

struct Reply {
  bool aborted = false;  // Send nothing for this command.
  std::uint8_t status = 0;
  std::vector<std::byte> sense;
  Buffer data;  // The last of the data-in. With the pieces before, no more than Command::data_in.
  // What the command would have moved, in either direction, had the initiator set no limit. Residuals follow from it.
  std::uint64_t wanted = 0;
};

enum class TaskFunction : std::uint8_t { kAbortTaskSet, kClearTaskSet, kLunReset, kWarmReset, kColdReset };

struct NexusOptions {
  std::string initiator_name;
  std::array<std::uint8_t, 6> isid{};
  std::uint16_t portal_group = 1;
  bool local = false;  // The initiator shares our power supply: it came over loopback.
};

// One session's path to a target. Create, use and destroy it on one Executor.
class Nexus {
 public:
  virtual ~Nexus() = default;

  // Call in the order of delivery. `transfer` must outlive the task.
  virtual Task<Reply> execute(Command command, Transfer& transfer) = 0;
  // These return once the tasks that they abort can no longer change a disk. False: there is no such task, or LUN.
  virtual Task<bool> abort_task(std::uint32_t tag) = 0;
  virtual Task<bool> manage(TaskFunction function, std::uint64_t lun) = 0;
  // The nexus is lost: aborts its tasks and waits for them. Call before destruction.
  virtual Task<> close() = 0;
};

// A named set of LUNs. Thread-safe.
class Target {
 public:
  static std::shared_ptr<Target> create(std::string name);
  virtual ~Target() = default;

  // Replaces the set, and tells the sessions if it changed. LUNs that stay notice nothing else. Numbers are below
  // 16384.
  virtual void set_luns(std::map<std::uint16_t, Lun> luns) = 0;
  // The portal group tags through which it can be reached, which are also its relative port numbers.
  virtual void set_portal_groups(std::vector<std::uint16_t> tags) = 0;
  virtual std::unique_ptr<Nexus> connect(NexusOptions options) = 0;
};

}  // namespace coppice::scsi
