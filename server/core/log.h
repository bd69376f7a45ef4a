// The server's log, on standard error. Any thread may write to it and none waits: if standard error stalls, the
// oldest unwritten lines are dropped. Control characters are escaped, so that users' text cannot forge a line.
#pragma once

#include <string_view>

namespace coppice::server {

void log_info(std::string_view message);
void log_warning(std::string_view message);
void log_error(std::string_view message);

// Makes spdlog's default logger behave as above for as long as it lives, and writes out what is left at the end.
class LogSession {
 public:
  LogSession();
  LogSession(const LogSession&) = delete;
  LogSession& operator=(const LogSession&) = delete;
  ~LogSession();
};

}  // namespace coppice::server
