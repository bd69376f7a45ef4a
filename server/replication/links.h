#pragma once

#include <chrono>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "server/core/service.h"

namespace coppice::replication {

// One volume on one link.
struct LinkStatus {
  std::string link;
  std::string to;
  std::string volume;
  std::string replica;
  std::chrono::seconds every{0};
  bool running = false;
  std::optional<engine::Time> replicated;  // When the newest snapshot that the replica has was taken.
  std::chrono::seconds lag{0};             // Since then; or without one, since the volume was made.
  std::string sending;                     // A snapshot, of whose `size` bytes `position` are done.
  std::uint64_t position = 0;
  std::uint64_t size = 0;
  std::uint64_t sent = 0;  // Bytes of streams since the link was configured, or the server started.
  std::uint64_t failures = 0;
  std::string error;  // Why the last round failed, if it did.
};

// Keeps the links under `replication` in the settings going, through reloads. Use it on the control loop.
class Links {
 public:
  explicit Links(server::Service& service);
  ~Links();

  // By link, and then by volume.
  std::vector<LinkStatus> status() const;
  // Makes a round due now for each volume of one link.
  Status run_now(const std::string& link);
  // Call it once, before destruction.
  Task<> stop();

 private:
  class Link;

  Task<> follow_settings();

  server::Service& service_;
  std::map<std::string, std::unique_ptr<Link>> links_;
  bool stopping_ = false;
  Task<> following_;
};

}  // namespace coppice::replication
