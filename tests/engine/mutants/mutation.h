#pragma once

#include <cstdint>

namespace coppice::engine {

enum Mutation : std::uint8_t {
  kNoMutation,
  kNoFlushBeforeSuperblock,
  kNoFlushAfterSuperblock,
  kReuseAtOnce,  // Freed blocks do not wait for their checkpoint to be durable, or for readers.
};

inline Mutation active_mutation = kNoMutation;
inline bool mutated(Mutation mutation) { return active_mutation == mutation; }

}  // namespace coppice::engine
