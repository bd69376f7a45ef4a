#pragma once

#include <memory>

#include "base/sync.h"
#include "protocol/scsi/path.h"

namespace coppice::scsi {

// Carries out a unit's saved SanitizeOrder on one session's executor, whatever becomes of the command that gave it.
// The old data goes in the first step, which nothing interrupts. Writing a pattern can be paused, and is taken up by
// the next session that sends the unit a command.
class Sanitizer {
 public:
  // `starter` is the command that gave the order; all others are aborted. Null when taking up a paused one.
  Sanitizer(std::shared_ptr<Path> path, const Request* starter);

  bool over() const { return work_.done(); }
  // The outcome, unless the request is aborted first.
  Task<Outcome> finish(Request& request);
  Task<> pause();

 private:
  Task<> run(const Request* starter);
  Task<Outcome> erase();
  Task<Outcome> overwrite(const std::string& pattern);
  Task<Outcome> forget_order();

  const std::shared_ptr<Path> path_;
  Unit& unit_;
  Bell finished_;
  Bell pausing_;
  bool pause_ = false;
  Outcome outcome_;
  Task<> work_;  // Last, since it starts at once.
};

}  // namespace coppice::scsi
