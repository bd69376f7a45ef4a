#pragma once

#include <string>

#include "tests/engine/history/simulation.h"

namespace coppice::testing {

struct SweepResult {
  std::string fault;    // Empty if every promise held.
  bool struck = false;  // Otherwise the history has fewer such calls.
  bool lost_data = false;
  bool lost_journal = false;
};

// Runs the seed's short history, with a kill and a recovery in it, and lets the device commit `fault` at the call of
// that number. No read may return wrong data. Afterwards, a fault that the device reported or that passed must have
// cost nothing. Of any other, scrub, check and repair must name exactly the ranges that read as errors, and repair must
// leave a pool in which those can be written again and everything can be deleted.
SweepResult run_with_fault(std::uint64_t seed, Fault fault, std::uint64_t call);

}  // namespace coppice::testing
