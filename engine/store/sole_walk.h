#pragma once

#include <functional>
#include <vector>

#include "engine/store/store.h"

namespace coppice::engine {

// Pointers from one node, and which of them no other version is yet known to hold.
struct Candidates {
  int level = 0;  // Of the node.
  std::uint64_t base = 0;
  std::vector<std::pair<std::size_t, Pointer>> slots;
};

// Strikes out the candidates that any version but `self` holds. A block lives at one position, so only that position
// is looked at, and only in the nearest intact relatives. One that cannot be read counts as holding everything, and is
// the result.
//
// The caller holds Store::maintenance. That keeps the deleted part of the version tree still; what else happens
// meanwhile can only make a relative drop a pointer, which raises a Doubt of its own.
Task<Status> strike_shared(Store& store, Lock& lock, Version& self, Candidates& candidates);

// Visits the blocks that only `version` holds, from `cursor` on, children before their parents. It skips shared
// subtrees whole, so it costs what differs. The caller holds Store::maintenance.
class SoleWalk {
 public:
  using Visitor = std::function<void(int level, const Pointer& pointer)>;

  SoleWalk(Store& store, Version& version, std::uint64_t& cursor, Visitor visit)
      : store_(store), version_(version), cursor_(cursor), visit_(std::move(visit)) {}

  // Goes on for about so many nodes, and says whether it came to the end. It passes over a damaged node. At one that
  // the device fails to read, a patient walk stalls instead, so that it can be tried again.
  Task<bool> run(Lock& lock, std::size_t nodes, bool patient);
  bool stalled() const { return stalled_; }
  // The last node that could not be read.
  const Status& status() const { return status_; }

 private:
  Task<bool> walk(Lock& lock, Candidates candidates);
  bool stops_at(const Status& status);
  Candidates list(int level, std::uint64_t base, std::span<const Pointer> slots) const;

  Store& store_;
  Version& version_;
  std::uint64_t& cursor_;
  Visitor visit_;
  std::size_t budget_ = 0;
  bool patient_ = false;
  bool stalled_ = false;
  Status status_;
};

}  // namespace coppice::engine
