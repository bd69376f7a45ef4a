#pragma once

#include <atomic>
#include <string>
#include <thread>

#include "base/event_loop.h"
#include "base/sync.h"
#include "config/settings.h"
#include "server/api/json.h"
#include "server/http/client.h"

namespace coppice::replication {

// The API of the server at the far end of a link. Call it on one executor; requests take turns.
//
// Its sockets have a thread of their own, since looking up a name blocks. A refusal keeps its code if that is kNotFound
// or kNoSpace, and any other failure is kIo.
class Peer {
 public:
  static constexpr http::Connection::Limits kLimits{
      .connect_time = std::chrono::seconds(10), .answer_time = std::chrono::minutes(2), .answer_size = 64 * kMiB};

  explicit Peer(const config::LinkSettings& settings);
  ~Peer();

  Task<Result<api::json::value>> call(const char* method, std::string target, api::json::object body = {});
  // Obeys the link's bandwidth. Gives how many of the bytes it took.
  Task<Result<std::size_t>> put(std::string target, std::string_view bytes);
  // Fails the calls under way, and all later ones. Await them before destruction.
  Task<> close();

 private:
  Task<Result<api::json::value>> send(http::Request request);
  Task<Result<http::Response>> exchange(http::Request request);

  const config::LinkSettings settings_;
  AsyncMutex turns_;
  Instant next_put_;
  Bell closing_;
  std::atomic<bool> closed_ = false;
  EventLoop loop_;
  std::unique_ptr<http::Connection> connection_;  // The thread's.
  std::thread thread_;
};

}  // namespace coppice::replication
