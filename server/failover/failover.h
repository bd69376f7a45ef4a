#pragma once

#include <memory>
#include <optional>
#include <string>

#include "server/core/service.h"
#include "server/failover/partners.h"
#include "server/failover/portals.h"

namespace coppice::server {

// A server's part in sharing a pool on Ceph, as its standby and then as its owner. Control loop only.
class Failover {
 public:
  // Connects to the cluster. A standby never creates the image.
  static Task<Result<std::unique_ptr<Failover>>> open(config::Settings settings, bool standby,
                                                      std::vector<EventLoop*> io_loops);
  // Gives up the image. Call it once, after the Service is gone and before destruction.
  Task<> close();

  // Becomes the owner, unless the owner is alive.
  Task<Status> take(engine::Progress carry_on);
  // Instead, one round of standing by: shows the owner's LUNs under these settings, and bids. True once it has won.
  Task<Result<bool>> stand_by(const config::Settings& settings);
  // The next round applies its settings even if the owner's LUNs are as they were.
  void settings_changed() { shown_.reset(); }
  std::vector<std::string> portals() const { return portals_->portals(); }

  // For the owner: what to start the Service on.
  Footing footing();
  // Keeps the standbys informed, and answers them, from here until retire(), which must come before the Service stops.
  void attend(Service& service);
  Task<> retire();
  // Logs when the lease lapses and returns, and fails once it is lost. Call it several times a second.
  Status check_lease();

 private:
  Failover(PoolImage image, std::shared_ptr<Partners> partners, config::IscsiSettings iscsi,
           std::vector<EventLoop*> io_loops);
  Status open_portals();
  Task<Status> show_notice(const config::Settings& settings);
  Task<> check_pool(std::string served, const config::Settings& settings);
  Task<> keep_informing(Service& service);
  Notice notice_of(const Service& service) const;
  Task<> answer(std::string question, engine::RbdBoard::Reply reply);
  void warn_once(const Status& status);

  PoolImage image_;
  const std::shared_ptr<Partners> partners_;
  const config::IscsiSettings iscsi_;
  const std::vector<EventLoop*> io_loops_;
  std::shared_ptr<SharedPortals> portals_;
  std::string owner_;                 // As of the last round of standing by.
  std::optional<std::string> shown_;  // The note that came with the notice that the portals show.
  std::string checked_pool_;
  std::string warning_;
  std::optional<Task<>> informing_;
  bool lapsed_ = false;
  bool retiring_ = false;
  std::atomic<std::size_t> questions_ = 0;  // Under way.
  Bell bell_;
};

}  // namespace coppice::server
