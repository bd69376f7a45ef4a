// A machine to run the engine on: an executor with a fake clock, and disks that keep only the promises of a Device.
#pragma once

#include <array>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <random>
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

  void read(std::uint64_t offset, Bytes into) const;
  void write(std::uint64_t offset, ConstBytes data);
  std::uint64_t clock() const { return clock_; }
  // Makes durable what was written up to that clock.
  void flush(std::uint64_t until);
  // Each sector keeps its flushed contents or any that were written since, by itself.
  void cut_power(Random& random);
  void flip_bit(std::uint64_t offset);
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
  std::map<std::uint64_t, std::uint64_t> reserved_;  // Start to end.
  std::uint64_t clock_ = 0;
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
  bool ignores_flushes = false;

  std::uint64_t reads = 0;
  std::uint64_t bytes_read = 0;
  std::uint64_t bytes_written = 0;
  std::uint64_t flushes = 0;
};

// Calls take a random time, so they complete in any order.
std::shared_ptr<engine::Device> attach(const std::shared_ptr<SimProcess>& process,
                                       const std::shared_ptr<SimDisk>& disk);

}  // namespace coppice::testing
