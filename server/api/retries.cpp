#include "server/api/retries.h"

#include <optional>

#include "server/api/errors.h"

namespace coppice::api {

struct Retries::Entry {
  AsyncMutex turn;
  std::size_t callers = 0;
  std::string fingerprint;
  std::optional<http::Response> answer;
};

Task<http::Response> Retries::once(std::string key, std::string fingerprint,
                                   std::function<Task<http::Response>()> change) {
  const std::shared_ptr<Entry> entry = entries_.try_emplace(key, std::make_shared<Entry>()).first->second;
  ++entry->callers;
  const AsyncMutex::Guard turn = co_await entry->turn.lock();
  if (entry->answer) {
    if (entry->fingerprint == fingerprint) co_return *entry->answer;
    co_return Failure(http::Code::kConflict, "key_reused", "this Idempotency-Key belongs to a different request")
        .response();
  }
  http::Response response = co_await change();
  if (response.succeeded()) {
    entry->fingerprint = std::move(fingerprint);
    entry->answer = response;
    keep(key, response.body.size());
  } else if (--entry->callers == 0) {
    entries_.erase(key);
  }
  co_return response;
}

void Retries::keep(const std::string& key, std::size_t bytes) {
  kept_.emplace_back(key, bytes);
  kept_bytes_ += bytes;
  while (kept_.size() > kMaxKept || kept_bytes_ > kMaxKeptBytes) {
    entries_.erase(kept_.front().first);
    kept_bytes_ -= kept_.front().second;
    kept_.pop_front();
  }
}

}  // namespace coppice::api
