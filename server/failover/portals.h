#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>

#include "server/failover/notice.h"
#include "server/iscsi/service.h"

namespace coppice::server {

// The portals of a server that shares its pool. They may open before the pool does, and their sessions outlast the
// takeover. Control loop only.
class SharedPortals final : public IscsiService {
 public:
  // They admit nobody yet.
  static Result<std::shared_ptr<SharedPortals>> open(const config::IscsiSettings& settings,
                                                     std::vector<EventLoop*> loops,
                                                     std::shared_ptr<scsi::Partnership> partnership);

  // Shows the LUNs of the notice in the standby state. It leaves out a target of the file's that this file lacks.
  Task<> stand_by(const Notice& notice, const config::Settings& settings);
  // set_access() for a caller that cannot wait. The new targets are in force when it returns.
  void activate(IscsiAccess access) { activation_ = set_access(std::move(access)); }
  // Those of the last set_access().
  const std::vector<ServedTarget>& active_targets() const { return active_; }

  std::vector<std::string> portals() const override { return service_->portals(); }
  Task<> set_access(IscsiAccess access) override;
  std::vector<SessionInfo> sessions() const override { return service_->sessions(); }
  IscsiCounters counters() const override { return service_->counters(); }
  Task<bool> drop(std::uint64_t session) override { return service_->drop(session); }
  // It may be called again.
  Task<> stop() override;

 private:
  // A target that was shown in the standby state. Its sessions end unless the service goes on knowing it.
  struct Front {
    std::shared_ptr<scsi::Target> standby;
    std::shared_ptr<scsi::Target> active;  // Null until the takeover.
  };

  SharedPortals(std::unique_ptr<IscsiService> service, std::shared_ptr<scsi::Partnership> partnership)
      : service_(std::move(service)), partnership_(std::move(partnership)) {}

  std::unique_ptr<IscsiService> service_;
  std::shared_ptr<scsi::Partnership> partnership_;
  std::map<std::string, Front> fronts_;
  std::vector<ServedTarget> active_;
  std::optional<Task<>> activation_;
};

}  // namespace coppice::server
