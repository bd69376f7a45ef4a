#pragma once

#include <optional>
#include <set>
#include <string>

#include "server/core/records.h"
#include "server/core/service.h"
#include "server/replication/peer.h"

namespace coppice::replication {

// How far a link has got with the snapshot that it is sending.
struct Activity {
  std::string sending;  // Empty between snapshots.
  std::uint64_t position = 0;
  std::uint64_t size = 0;
  std::uint64_t sent = 0;  // Bytes of streams, in all rounds.
};

// Brings one replica up to date: sends the snapshots after the newest that both sides have, and then one that it takes
// itself. It trusts only what the two pools hold, so a round that was cut short anywhere is made good by the next.
class Round {
 public:
  Round(server::Service& service, const config::LinkSettings& link, Peer& peer, std::string volume, Activity& activity)
      : service_(service),
        link_(link),
        peer_(peer),
        name_(std::move(volume)),
        replica_(link.prefix + name_),
        activity_(activity) {}

  Task<Status> run();

 private:
  // What the other side kept of a stream that broke off.
  struct Remains {
    std::string identity;
    std::string base;
    std::uint64_t position = 0;
  };

  Status check_record() const;
  Task<Status> ask_replica(std::string lineage);
  bool is_there(const engine::DiskInfo& snapshot) const;
  bool is_wanted(const engine::DiskInfo& snapshot) const;
  std::optional<engine::DiskInfo> base_for(const engine::DiskInfo& snapshot) const;
  Task<Status> send_earlier(std::vector<engine::DiskInfo> snapshots);
  Task<Status> send(engine::DiskInfo snapshot);
  Task<Status> upload(std::string path, const engine::DiskInfo& snapshot, const std::optional<engine::DiskInfo>& base);
  Task<Status> hold(engine::DiskId sending);
  Task<Status> settle();
  Task<Status> prune_replica();

  server::Service& service_;
  const config::LinkSettings& link_;
  Peer& peer_;
  std::string name_;
  std::string replica_;
  Activity& activity_;

  engine::DiskId volume_ = engine::DiskId::kNone;
  std::set<std::string> identities_;  // Of the replica's snapshots,
  std::set<std::string> names_;       // and their own names.
  std::string newest_;                // When the latest of them was taken, in RFC 3339.
  Remains remains_;
  std::optional<engine::DiskInfo> common_;
};

}  // namespace coppice::replication
