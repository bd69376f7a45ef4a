#include "server/core/log.h"

#include <spdlog/async_logger.h>
#include <spdlog/details/thread_pool.h>
#include <spdlog/sinks/stdout_sinks.h>
#include <spdlog/spdlog.h>

#include <cstdlib>
#include <memory>

#include "config/text.h"

namespace coppice::server {
namespace {

constexpr std::size_t kQueuedLines = 4096;
constexpr std::size_t kLongestLine = 4096;

struct Log {
  Log() {
    // The journal stamps lines itself.
    const bool stamped = std::getenv("JOURNAL_STREAM") != nullptr;
    sink->set_pattern(stamped ? "%l: %v" : "%Y-%m-%dT%H:%M:%S.%e%z %l: %v");
  }

  spdlog::sink_ptr sink = std::make_shared<spdlog::sinks::stderr_sink_mt>();
  std::shared_ptr<spdlog::logger> logger = std::make_shared<spdlog::logger>("coppice", sink);
  std::shared_ptr<spdlog::details::thread_pool> writer;
};

Log& the_log() {
  static Log log;
  return log;
}

void write(spdlog::level::level_enum level, std::string_view message) {
  const std::string line = config::printable(message.substr(0, kLongestLine));
  the_log().logger->log(level, spdlog::string_view_t(line));
}

}  // namespace

void log_info(std::string_view message) { write(spdlog::level::info, message); }
void log_warning(std::string_view message) { write(spdlog::level::warn, message); }
void log_error(std::string_view message) { write(spdlog::level::err, message); }

LogSession::LogSession() {
  Log& log = the_log();
  log.writer = std::make_shared<spdlog::details::thread_pool>(kQueuedLines, 1);
  log.logger = std::make_shared<spdlog::async_logger>("coppice", log.sink, log.writer,
                                                      spdlog::async_overflow_policy::overrun_oldest);
  spdlog::set_default_logger(log.logger);
}

LogSession::~LogSession() {
  Log& log = the_log();
  // It outlives the thread: ThreadSanitizer cannot see into spdlog, and would take a release there for a race.
  const auto queued = std::exchange(log.logger, std::make_shared<spdlog::logger>("coppice", log.sink));
  spdlog::set_default_logger(log.logger);
  log.writer.reset();
}

}  // namespace coppice::server
