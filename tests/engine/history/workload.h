#pragma once

#include <fmt/core.h>

#include <optional>
#include <set>

#include "engine/pool.h"
#include "tests/engine/history/history.h"
#include "tests/engine/history/model.h"
#include "tests/engine/history/simulation.h"

namespace coppice::testing {

// What the parts of one history share.
struct World {
  explicit World(std::uint64_t seed) : random(seed) {}

  void fault(const std::string& what) {
    if (result.fault.empty()) result.fault = what;
  }
  bool running() const { return !process->dead && result.fault.empty(); }
  bool struck() const { return plan && plan->struck; }
  // Whether a call that has just failed may have taken effect all the same.
  bool in_doubt() const { return process->dead || (struck() && pool->status().read_only); }
  // Whether the call worked. Only the end of the process, a planned fault, or a lack of space where that is allowed,
  // excuses it.
  template <class T>
  bool worked(const Result<T>& outcome, std::string_view call, bool may_lack_space = false) {
    if (outcome) return true;
    if (may_lack_space && outcome.error().code == ErrorCode::kNoSpace) {
      ++result.refused_for_space;
    } else if (!process->dead && !struck()) {
      fault(fmt::format("{} failed: {}", call, outcome.error().message));
    }
    return false;
  }
  engine::DiskId id(const std::string& name) const { return pool->find(name)->id; }

  Random random;
  SimExecutor executor;
  std::vector<std::shared_ptr<SimDisk>> disks;
  std::shared_ptr<SimProcess> process;
  std::unique_ptr<engine::Pool> pool;
  std::uint32_t block_size = 0;
  std::uint64_t span = 0;  // How much of a volume is written to, around each of a few places.
  std::uint64_t largest_volume = engine::kMaxVolumeSize;
  bool may_grow = false;
  std::optional<FaultPlan> plan;

  Model model;
  std::optional<Model> unanswered;    // What a management call would have made of it, had it not been cut short.
  std::map<std::string, int> in_use;  // Calls in flight on each disk.
  std::set<std::string> fenced;       // Disks that a management call needs to itself.
  std::uint64_t clock = 1;
  std::uint64_t names = 0;
  HistoryResult result;
};

// Each makes random calls of its kind, one after another, until the process dies or it has made so many.
Task<> run_io(World& world, int calls);
Task<> run_management(World& world, int calls);
Task<> run_scrubs(World& world, int calls);

// A line for each disk, with everything about it but its contents.
std::set<std::string> outline(const Model& model);
std::set<std::string> outline(const engine::Pool& pool);

// For OpenOptions::open_member.
std::function<Result<std::shared_ptr<engine::Device>>(const std::string&)> member_opener(World& world);

// The first thing that is wrong, or was; empty if there is none.
std::string first_finding(const engine::CheckReport& report);

// A random disk that is not fenced or deleted; empty if there is none.
std::string pick_disk(World& world, bool volumes, bool snapshots);

}  // namespace coppice::testing
