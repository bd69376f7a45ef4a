#include "protocol/scsi/session.h"

namespace coppice::scsi {

std::shared_ptr<Target> Target::create(std::string name) { return std::make_shared<TargetDevice>(std::move(name)); }

void TargetDevice::set_luns(std::map<std::uint16_t, Lun> luns) {
  const std::scoped_lock lock(mutex_);
  const std::shared_ptr<const TargetView> before = view_;
  std::vector<std::uint16_t> gone;
  for (const auto& [number, lun] : before->luns) {
    const auto kept = luns.find(number);
    if (kept == luns.end() || kept->second.unit != lun.unit) gone.push_back(number);
  }
  const bool list_changed = !gone.empty() || luns.size() != before->luns.size();
  TargetView next = *before;
  next.luns = std::move(luns);
  if (list_changed) ++next.list_version;
  publish(std::move(next));
  for (const std::uint16_t number : gone) static_cast<Unit&>(*before->luns.at(number).unit).retire(name_, number);
}

void TargetDevice::set_portal_groups(std::vector<std::uint16_t> tags) {
  if (const std::shared_ptr<TargetDevice> successor = view()->successor) successor->set_portal_groups(tags);
  amend([&](TargetView& view) { view.portal_groups = std::move(tags); });
}

void TargetDevice::amend(const std::function<void(TargetView&)>& change) {
  const std::scoped_lock lock(mutex_);
  TargetView next = *view_;
  change(next);
  publish(std::move(next));
}

std::unique_ptr<Nexus> TargetDevice::connect(NexusOptions options) {
  return std::make_unique<Session>(shared_from_this(), options);
}

std::shared_ptr<const TargetView> TargetDevice::view() const {
  const std::scoped_lock lock(mutex_);
  return view_;
}

void TargetDevice::publish(TargetView next) {
  next.version = view_->version + 1;
  view_ = std::make_shared<const TargetView>(std::move(next));
  version_ = view_->version;
}

}  // namespace coppice::scsi
