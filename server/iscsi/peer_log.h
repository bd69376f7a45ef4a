#pragma once

#include <chrono>
#include <cstdint>
#include <mutex>
#include <string>

namespace coppice::server {

// Logs what peers can cause at will, but no more than so many lines a minute. Thread-safe.
class PeerLog {
 public:
  enum class Level : std::uint8_t { kInfo, kWarning };

  PeerLog(Level level, unsigned lines_a_minute) : level_(level), most_(lines_a_minute) {}

  void write(const std::string& line);

 private:
  Level level_;
  unsigned most_;
  std::mutex mutex_;
  std::chrono::steady_clock::time_point minute_ends_;
  std::uint64_t lines_ = 0;  // In this minute, written or not.
};

}  // namespace coppice::server
