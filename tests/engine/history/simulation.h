// A machine to run the engine on: an executor with a fake clock, and disks that keep only the promises of a Device.
#pragma once

#include <array>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <random>
#include <set>
#include <unordered_map>
#include <vector>

#include "base/executor.h"
#include "engine/device.h"

namespace coppice::testing {

class Random {
 public:
  explicit Random(std::uint64_t seed) : engine_(seed) {}

  std::uint64_t below(std::uint64_t bound) { return engine_() % bound; }
  bool one_in(std::uint64_t odds) { return below(odds) == 0; }
  template <class T>
  T of(std::initializer_list<T> choices) {
    return choices.begin()[below(choices.size())];
  }

 private:
  std::mt19937_64 engine_;
};

// Time passes only when nothing is ready, and then jumps to the next timer.
class SimExecutor final : public Executor {
 public:
  void post(std::coroutine_handle<> handle) override { ready_.push_back(handle); }
  Instant now() const override { return now_; }
  void call_after(Duration delay, std::function<void()> call) override {
    timers_.emplace(now_ + delay, std::move(call));
  }
  std::unique_ptr<Watch> watch(int /*descriptor*/) override { return nullptr; }

  // False if nothing will ever happen again.
  bool step();

  template <class T>
  T run(Task<T> task) {
    while (!task.done()) {
      const bool not_hung = step();
      INVARIANT(not_hung);
    }
    return task.take();
  }

 private:
  Scope scope_{*this};
  Instant now_;
  std::deque<std::coroutine_handle<>> ready_;
  std::multimap<Instant, std::function<void()>> timers_;
};

// What outlives a process: the sectors on the medium, and the writes that the kernel or the disk still caches.
class SimDisk {
 public:
  static constexpr std::size_t kSector = 512;

  SimDisk(std::string disk_name, std::uint64_t disk_size) : name(std::move(disk_name)), size(disk_size) {}

  void read(std::uint64_t offset, Bytes into, bool past_the_cache = false) const;
  void write(std::uint64_t offset, ConstBytes data);
  std::uint64_t clock() const { return clock_; }
  // Makes durable what was written up to that clock.
  void flush(std::uint64_t until);
  // Each sector keeps its flushed contents or any that were written since, by itself.
  void cut_power(Random& random);
  // As Linux does after a failed flush: what was not durable can still be read, but will never reach the medium.
  void forget_writes();
  void flip_bit(std::uint64_t offset);
  // The sector fails every read until it is written.
  void break_sector(std::uint64_t offset) { broken_.insert(round_down(offset, kSector)); }
  bool readable(std::uint64_t offset, std::size_t size) const;
  // Changes the medium behind the cache's back, which goes on showing what was there.
  void flip_bit_below_cache(std::uint64_t offset);
  // Where the disk holds these bytes at the start of a sector.
  std::vector<std::uint64_t> find(ConstBytes bytes) const;

  Status reserve(std::uint64_t offset, std::uint64_t length);
  void discard(std::uint64_t offset, std::uint64_t length);
  std::uint64_t reserved_bytes() const;

  std::string name;
  std::uint64_t size;
  std::uint32_t alignment = 512;
  std::uint64_t host_space = UINT64_MAX;  // What the file system under it can give.
  std::uint64_t unreserved_writes = 0;

 private:
  using Sector = std::array<std::byte, kSector>;
  struct Cached {
    std::uint64_t clock;
    Sector bytes;
  };

  std::unordered_map<std::uint64_t, Sector> medium_;
  std::map<std::uint64_t, std::vector<Cached>> cached_;
  std::map<std::uint64_t, Sector> only_cached_;
  std::set<std::uint64_t> broken_;
  std::map<std::uint64_t, std::uint64_t> reserved_;  // Start to end.
  std::uint64_t clock_ = 0;
};

enum class Fault : std::uint8_t {
  // Of a read. The first four pass.
  kFailedRead,
  kShortRead,
  kFlippedRead,
  kMisdirectedRead,
  kBadSector,
  kRottenBit,
  // Of a write. The first three are reported.
  kFailedWrite,
  kShortWrite,
  kWriteWithoutSpace,
  kFlippedWrite,
  kLostWrite,
  kMisdirectedWrite,
  kFailedFlush,
  // Of a call that reserves, primes, discards or grows.
  kNoSpace,
  kFailedUpkeep,
};

// One fault, which strikes after so many calls of the kind that it can.
struct FaultPlan {
  FaultPlan(Fault what, std::uint64_t calls) : fault(what), calls_left(calls), dice(calls) {}

  Fault fault;
  std::uint64_t calls_left;
  Random dice;  // Its own, so that the history is the same up to the fault.
  bool struck = false;
  std::vector<std::uint64_t> written;  // Where on the first disk, for a call to go astray to.
};

// One process's view of the disks. Once it is dead, every call fails and changes nothing.
struct SimProcess {
  enum class Call : std::uint8_t { kRead, kWrite, kFlush, kOther };

  explicit SimProcess(Random& dice) : random(dice) {}

  Random& random;
  bool dead = false;
  std::uint64_t steps_left = UINT64_MAX;  // A call takes two. The process dies at the last.
  // Asked of each call as it starts: should it fail?
  std::function<bool(Call, std::uint64_t offset)> fails;
  FaultPlan* plan = nullptr;
  bool ignores_flushes = false;

  std::uint64_t reads = 0;
  std::uint64_t bytes_read = 0;
  std::uint64_t bytes_written = 0;
  std::uint64_t flushes = 0;
  std::uint64_t writes_behind = 0;
};

// Calls take a random time, so they complete in any order.
std::shared_ptr<engine::Device> attach(const std::shared_ptr<SimProcess>& process,
                                       const std::shared_ptr<SimDisk>& disk);

}  // namespace coppice::testing
