// The server's log, on standard error. Any thread may write to it and none waits: if standard error stalls, the
// oldest unwritten lines are dropped. Control characters are escaped, so that users' text cannot forge a line.
#pragma once

#include <string_view>

namespace coppice::server {

void log_info(std::string_view message);
void log_warning(std::string_view message);
void log_error(std::string_view message);

// Runs the thread that writes the log, also for spdlog's default logger, and lets it finish at the end. Without one,
// each caller writes its own lines.
class LogSession {
 public:
  LogSession();
  LogSession(const LogSession&) = delete;
  LogSession& operator=(const LogSession&) = delete;
  ~LogSession();
};

}  // namespace coppice::server
