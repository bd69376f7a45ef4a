// The server's dealings with whatever started it.
#pragma once

#include <memory>
#include <string>

#include "base/executor.h"
#include "base/result.h"

namespace coppice::server {

// SIGTERM, SIGINT and SIGHUP as events.
class Signals {
 public:
  // Blocks them for good, so make it before any thread.
  Signals();
  Signals(const Signals&) = delete;
  Signals& operator=(const Signals&) = delete;
  ~Signals();

  // The number of the next one. Call it on the thread that made this, for one at a time.
  Task<int> next();

 private:
  int descriptor_;
  std::unique_ptr<Executor::Watch> watch_;
};

// Sends a state such as "READY=1" to systemd, if it is listening: see sd_notify(3). Never waits.
void notify_manager(const std::string& state);
void notify_reloading();

}  // namespace coppice::server
