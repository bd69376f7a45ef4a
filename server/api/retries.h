#pragma once

#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <string>

#include "base/sync.h"
#include "server/http/message.h"

namespace coppice::api {

// Remembers the latest changes that bore an Idempotency-Key, so that a retry gets the first answer and does nothing.
class Retries {
 public:
  static constexpr std::size_t kMaxKeyLength = 255;
  static constexpr std::size_t kMaxKept = 4096;
  static constexpr std::size_t kMaxKeptBytes = 16 << 20;

  // Runs `change` unless it has already succeeded under `key`. Calls with one key take turns.
  Task<http::Response> once(std::string key, std::string fingerprint, std::function<Task<http::Response>()> change);

 private:
  struct Entry;

  void keep(const std::string& key, std::size_t bytes);

  std::map<std::string, std::shared_ptr<Entry>> entries_;
  std::deque<std::pair<std::string, std::size_t>> kept_;  // Keys that succeeded, with their answers' sizes.
  std::size_t kept_bytes_ = 0;
};

}  // namespace coppice::api
