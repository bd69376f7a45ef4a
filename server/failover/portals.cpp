#include "server/failover/portals.h"

#include <algorithm>

#include "server/core/targets.h"

namespace coppice::server {

Result<std::shared_ptr<SharedPortals>> SharedPortals::open(const config::IscsiSettings& settings,
                                                           std::vector<EventLoop*> loops,
                                                           std::shared_ptr<scsi::Partnership> partnership) {
  Options options = portal_options(settings);
  options.first_portal_group = scsi::port_tag(partnership->own_group(), 1);
  Result<std::unique_ptr<IscsiService>> service = IscsiService::start(options, std::move(loops), {});
  TRY(service);
  return std::shared_ptr<SharedPortals>(new SharedPortals(std::move(*service), std::move(partnership)));
}

Task<> SharedPortals::stand_by(const Notice& notice, const config::Settings& settings) {
  IscsiAccess access{.discovery_chap = to_accounts(settings.iscsi.discovery_chap),
                     .advertise = settings.iscsi.advertise};
  std::map<std::string, Front> before = std::exchange(fronts_, {});
  for (const auto& [name, target] : notice) {
    const auto declared = std::ranges::find(settings.targets, name, &config::TargetSettings::name);
    const bool in_file = declared != settings.targets.end();
    if (!in_file && !target.access) continue;
    Front& front = fronts_[name] = before[name];
    if (!front.standby) {
      front.standby = scsi::Target::create(name);
      scsi::join_partnership(*front.standby, partnership_);
    }
    scsi::stand_by(*front.standby, target.luns);
    access.targets.push_back({name, in_file ? declared->allow : target.access->allow,
                              to_accounts(in_file ? declared->chap : target.access->chap), front.standby});
  }
  return service_->set_access(std::move(access));
}

Task<> SharedPortals::set_access(IscsiAccess access) {
  active_ = access.targets;
  std::map<std::string, Front> before = std::exchange(fronts_, {});
  for (ServedTarget& target : access.targets) {
    scsi::join_partnership(*target.scsi, partnership_);
    const auto front = before.find(target.name);
    if (front == before.end() || (front->second.active && front->second.active != target.scsi)) continue;
    scsi::hand_over(*front->second.standby, target.scsi);
    fronts_[target.name] = {front->second.standby, target.scsi};
    target.scsi = front->second.standby;
  }
  return service_->set_access(std::move(access));
}

Task<> SharedPortals::stop() {
  co_await service_->stop();
  if (activation_) co_await *activation_;
  fronts_.clear();
  active_.clear();
}

}  // namespace coppice::server
