#include "server/iscsi/peer_log.h"

#include <spdlog/spdlog.h>

namespace coppice::server {

void PeerLog::write(const std::string& line) {
  const auto level = level_ == Level::kInfo ? spdlog::level::info : spdlog::level::warn;
  const auto now = std::chrono::steady_clock::now();
  const std::scoped_lock lock(mutex_);
  if (now >= minute_ends_) {
    if (lines_ > most_) spdlog::log(level, "iSCSI: left out " + std::to_string(lines_ - most_) + " messages");
    minute_ends_ = now + std::chrono::minutes(1);
    lines_ = 0;
  }
  if (++lines_ <= most_) spdlog::log(level, "iSCSI: " + line);
  if (lines_ == most_ + 1) spdlog::log(level, "iSCSI: too many such messages; leaving them out for up to a minute");
}

}  // namespace coppice::server
