#pragma once

#include <chrono>
#include <map>
#include <memory>
#include <optional>
#include <string>

#include "base/sync.h"
#include "server/core/service.h"
#include "server/replication/stream.h"

namespace coppice::replication {

// The streams that are coming in, one for each volume. Use it on the control loop.
//
// A stream fills a provisional volume, which one step then turns into the snapshot. So a crash leaves nothing behind,
// and neither does a stream that is refused, or a sender that stays silent.
class Receiver {
 public:
  static constexpr std::size_t kMaxOpen = 256;

  // How long a silent sender is waited for.
  struct Patience {
    Duration plain = std::chrono::minutes(3);
    Duration resumable = std::chrono::hours(24);
  };

  // What has come of a snapshot. A stream with the same header may start at `position`, or before.
  struct Partial {
    Header header;
    std::uint64_t position = 0;
  };

  Receiver(server::Service& service, Patience patience);

  // Gives an id. It takes over from any stream that was going into `volume`.
  Task<Result<std::string>> begin(std::string volume, bool resumable);
  // Takes the bytes at `offset` of the stream. The last piece may be repeated. A refusal ends the receive.
  Task<Status> write(std::string id, std::uint64_t offset, std::string bytes);
  // Makes the snapshot appear if the stream is whole, and ends the receive either way.
  Task<Result<engine::DiskInfo>> finish(std::string id);
  Task<Status> drop(std::string id);

  std::optional<Partial> partial(const std::string& volume) const;
  // The replica of this name, or nothing if the name is free. Fails if it is any other volume's.
  Result<std::optional<engine::DiskInfo>> find_replica(const std::string& volume) const;

  // Cuts the calls under way short.
  void cancel();
  // Drops every receive. Call it once, when no other call is under way.
  Task<> stop();

 private:
  struct Receive;
  struct Turn;

  Task<Result<Turn>> take_turn(std::string id);
  Task<Status> take(Receive& receive, const std::string& id, std::string_view bytes);
  Task<Status> prepare(Receive& receive, Header header);
  Result<engine::DiskInfo> find_base(const Header& header, const std::string& volume,
                                     const std::vector<engine::DiskInfo>& snapshots) const;
  Task<Status> make_scratch(Receive& receive, const std::optional<engine::DiskInfo>& base);
  Task<Status> apply(Receive& receive, const Changes& changes);
  bool orphaned(const Receive& receive) const;
  Task<> discard(Receive& receive);
  Task<> end(Receive& receive);
  Task<> sweep();

  server::Service& service_;
  Patience patience_;
  std::map<std::string, std::shared_ptr<Receive>> open_;  // By volume.
  bool cancelled_ = false;
  bool stopping_ = false;
  Bell changed_;
  Task<> sweeping_;
};

}  // namespace coppice::replication
