#include "server/core/targets.h"

#include <fmt/format.h>

#include <algorithm>

namespace coppice::server {
namespace {

using Definition = Targets::Definition;

TargetRecord record_of(const Definition* definition) {
  TargetRecord record;
  if (definition == nullptr) return record;
  if (definition->owner == Owner::kApi) record = {.own = true, .allow = definition->allow, .chap = definition->chap};
  for (const auto& [number, lun] : definition->luns) {
    if (lun.owner == Owner::kApi) record.luns[number] = {lun.disk, lun.read_only};
  }
  return record;
}

Status change_access(Definition& definition, const TargetChange& change) {
  if (change.allow) {
    definition.allow.clear();
    for (const std::string& entry : *change.allow) {
      TRY(IscsiService::check_allow_entry(definition.allow.emplace_back(config::to_lower(entry))));
    }
  }
  if (change.chap) definition.chap = *change.chap;
  return config::check_accounts(definition.chap);
}

Error owned_by_file(const std::string& what) {
  return {ErrorCode::kBusy, what + " belongs to the configuration file; change it there, and reload"};
}

}  // namespace

std::vector<ChapAccount> to_accounts(const std::vector<config::Chap>& chap) {
  std::vector<ChapAccount> accounts;
  accounts.reserve(chap.size());
  for (const config::Chap& one : chap) accounts.push_back({one.user, one.secret, one.mutual_user, one.mutual_secret});
  return accounts;
}

IscsiService::Options portal_options(const config::IscsiSettings& settings) {
  IscsiService::Options options{.initial_r2t = settings.initial_r2t};
  for (const config::Endpoint& portal : settings.portals) options.portals.push_back(portal.to_string());
  return options;
}

Status Targets::load() {
  const std::string prefix = kTargetPropertyPrefix;
  for (const auto& [key, stored] : disks_->pool().properties(engine::DiskId::kNone, prefix)) {
    const std::string name = key.substr(prefix.size());
    const Result<TargetRecord> record = decode_target(name, stored);
    TRY(record);
    std::map<std::uint16_t, Lun> luns;
    for (const auto& [number, lun] : record->luns) {
      if (disks_->pool().info(lun.disk)) luns[number] = {lun.disk, lun.read_only, Owner::kApi};
    }
    Served& served = targets_[name];
    served.definition = {record->own ? Owner::kApi : Owner::kFile, record->allow, record->chap};
    served.scsi = scsi::Target::create(name);
    set_luns(name, served, luns);
  }
  return {};
}

Status Targets::start(const config::IscsiSettings& settings, std::vector<EventLoop*> loops, const OpenPortals& open) {
  const auto open_own = [&]() -> Result<std::shared_ptr<IscsiService>> {
    Result<std::unique_ptr<IscsiService>> own = IscsiService::start(portal_options(settings), loops, access());
    TRY(own);
    return std::move(*own);
  };
  Result<std::shared_ptr<IscsiService>> started = open ? open(access()) : open_own();
  TRY(started);
  iscsi_ = std::move(*started);
  return {};
}

IscsiAccess Targets::access() const {
  IscsiAccess access{.discovery_chap = to_accounts(discovery_chap_), .advertise = advertise_};
  for (const auto& [name, served] : targets_) {
    access.targets.push_back({name, served.definition.allow, to_accounts(served.definition.chap), served.scsi});
  }
  return access;
}

const Definition* Targets::find(const std::string& name) const {
  const auto found = targets_.find(name);
  return found == targets_.end() ? nullptr : &found->second.definition;
}

Result<Definition> Targets::existing(const std::string& name) const {
  if (const Definition* definition = find(name)) return *definition;
  return Error(ErrorCode::kNotFound, fmt::format("there is no target {}; `coppice target list` shows them", name));
}

std::vector<std::string> Targets::names() const {
  std::vector<std::string> names;
  names.reserve(targets_.size());
  for (const auto& [name, served] : targets_) names.push_back(name);
  return names;
}

LunInfo Targets::describe(const std::string& name, std::uint16_t number) const {
  const Lun& lun = find(name)->luns.at(number);
  const Result<engine::DiskInfo> disk = disks_->pool().info(lun.disk);
  return {name, number, lun.disk, disk ? disk->name : "", lun.read_only || disks_->is_replica(lun.disk), lun.owner};
}

Result<TargetInfo> Targets::info(std::string_view name) const {
  TargetInfo info{.name = config::to_lower(name)};
  const Result<Definition> definition = existing(info.name);
  TRY(definition);
  info.owner = definition->owner;
  info.allow = definition->allow;
  for (const config::Chap& account : definition->chap) {
    info.chap_users.push_back(account.user);
    info.mutual_chap = info.mutual_chap || !account.mutual_user.empty();
  }
  for (const auto& [number, lun] : definition->luns) info.luns.push_back(describe(info.name, number));
  return info;
}

std::vector<LunMetrics> Targets::metrics() const {
  std::vector<LunMetrics> metrics;
  for (const auto& [name, served] : targets_) {
    for (const auto& [number, meter] : served.meters) metrics.emplace_back(meter->read()).lun = describe(name, number);
  }
  return metrics;
}

std::vector<LunInfo> Targets::luns_of(engine::DiskId disk) const {
  std::vector<LunInfo> luns;
  if (!is_lun(disk)) return luns;
  for (const auto& [name, number] : places_.at(disk)) luns.push_back(describe(name, number));
  return luns;
}

std::string Targets::initiator_of(const std::string& target) const {
  const std::vector<SessionInfo> sessions = iscsi_->sessions();
  const auto found = std::ranges::find(sessions, target, &SessionInfo::target);
  return found == sessions.end() ? "" : found->initiator;
}

Task<Result<TargetInfo>> Targets::create(std::string name, TargetChange access) {
  const Result<std::string> checked = config::parse_iscsi_name(name);
  CO_TRY(checked);
  if (find(*checked) != nullptr) co_return Error(ErrorCode::kExists, fmt::format("target {} exists already", *checked));
  Definition definition;
  CO_TRY(change_access(definition, access));
  CO_TRY(co_await apply_one(*checked, definition));
  co_return info(*checked);
}

Task<Result<TargetInfo>> Targets::update(std::string name, TargetChange change) {
  name = config::to_lower(name);
  Result<Definition> definition = existing(name);
  CO_TRY(definition);
  if (definition->owner == Owner::kFile) co_return owned_by_file("target " + name);
  CO_TRY(change_access(*definition, change));
  CO_TRY(co_await apply_one(name, *definition));
  co_return info(name);
}

Task<Status> Targets::remove(std::string name, bool force) {
  name = config::to_lower(name);
  const Result<Definition> definition = existing(name);
  CO_TRY(definition);
  if (definition->owner == Owner::kFile) co_return owned_by_file("target " + name);
  if (const std::string initiator = initiator_of(name); !force && !initiator.empty()) {
    co_return Error(ErrorCode::kBusy,
                    fmt::format("{} is logged in to {}; log it out, or use --force", initiator, name));
  }
  co_return co_await apply_one(name, std::nullopt);
}

Task<Result<LunInfo>> Targets::map(std::string name, std::optional<std::uint16_t> number, std::string disk,
                                   bool read_only) {
  name = config::to_lower(name);
  Result<Definition> definition = existing(name);
  CO_TRY(definition);
  const Result<engine::DiskInfo> found = disks_->find_readable(disk);
  CO_TRY(found);
  const Lun wanted{found->id, read_only || found->is_snapshot(), Owner::kApi};
  for (const auto& [taken, lun] : definition->luns) {
    const bool same = lun.disk == wanted.disk && lun.read_only == wanted.read_only;
    if (same && number.value_or(taken) == taken) co_return describe(name, taken);
  }
  if (!number) {
    number = 0;
    while (definition->luns.contains(*number)) ++*number;
  }
  if (*number > config::kMaxLun) co_return Error(ErrorCode::kInvalid, "LUNs are numbered from 0 to 16383");
  if (!definition->luns.emplace(*number, wanted).second) {
    co_return Error(ErrorCode::kExists,
                    fmt::format("LUN {} of {} is {} already; unmap it first, or choose another number", *number, name,
                                describe(name, *number).volume));
  }
  CO_TRY(co_await apply_one(name, *definition));
  co_return describe(name, *number);
}

Task<Status> Targets::unmap(std::string name, std::uint16_t number) {
  name = config::to_lower(name);
  Result<Definition> definition = existing(name);
  CO_TRY(definition);
  const auto lun = definition->luns.extract(number);
  if (!lun) co_return Error(ErrorCode::kNotFound, fmt::format("{} has no LUN {}", name, number));
  if (lun.mapped().owner == Owner::kFile) co_return owned_by_file(fmt::format("LUN {} of {}", number, name));
  co_return co_await apply_one(name, *definition);
}

Task<Status> Targets::apply_one(std::string name, std::optional<Definition> definition) {
  Edits edits;
  edits.emplace(std::move(name), std::move(definition));
  return apply(std::move(edits));
}

// While a target's access changes it shows only the LUNs that stay, so that nobody who is leaving sees a new one and
// nobody who is arriving sees an old one.
Task<Status> Targets::apply(Edits edits) {
  engine::Pool& pool = disks_->pool();
  const bool storing = iscsi_ || !pool.status().read_only;  // A read-only pool can still serve the file's targets.
  for (const auto& [name, next] : edits) {
    const TargetRecord record = record_of(next ? &*next : nullptr);
    if (!storing || record == record_of(find(name))) continue;
    CO_TRY(co_await pool.set_property(engine::DiskId::kNone, kTargetPropertyPrefix + name, encode(record)));
  }

  bool access_changed = false;
  for (const auto& [name, next] : edits) {
    Served& served = targets_[name];
    const bool fresh = !served.scsi;
    if (fresh) served.scsi = scsi::Target::create(name);
    if (!next) {
      set_luns(name, served, {});
      targets_.erase(name);
      access_changed = true;
      continue;
    }
    std::map<std::uint16_t, Lun> luns = next->luns;
    if (fresh || served.definition.allow != next->allow || served.definition.chap != next->chap) {
      access_changed = true;
      const auto& before = served.definition.luns;
      std::erase_if(luns, [&](const auto& entry) {
        const auto old = before.find(entry.first);
        return !fresh && (old == before.end() || old->second.disk != entry.second.disk);
      });
      for (auto& [number, lun] : luns) lun.read_only = lun.read_only || (!fresh && before.at(number).read_only);
    }
    served.definition.owner = next->owner;
    served.definition.allow = next->allow;
    served.definition.chap = next->chap;
    set_luns(name, served, luns);
  }
  if (access_changed && iscsi_) {
    IscsiAccess latest = access();
    co_await iscsi_->set_access(std::move(latest));
  }
  for (const auto& [name, next] : edits) {
    if (next && next->luns != find(name)->luns) set_luns(name, targets_.at(name), next->luns);
  }
  co_return Status();
}

void Targets::set_luns(const std::string& name, Served& served, const std::map<std::uint16_t, Lun>& luns) {
  std::vector<engine::DiskId> left;
  for (const auto& [number, lun] : served.definition.luns) {
    if (luns.contains(number) && luns.at(number).disk == lun.disk) continue;
    served.meters.erase(number);
    places_[lun.disk].erase({name, number});
    if (places_[lun.disk].empty()) places_.erase(lun.disk);
    left.push_back(lun.disk);
  }
  std::map<std::uint16_t, scsi::Lun> shown;
  for (const auto& [number, lun] : luns) {
    const auto known = disks_->units().find(lun.disk);
    const Disks::Unit& unit =
        known != disks_->units().end() ? known->second : disks_->unit(*disks_->pool().info(lun.disk));
    std::shared_ptr<LunMeter>& meter = served.meters[number];
    if (!meter) {
      meter = std::make_shared<LunMeter>(unit.throttle);
      places_[lun.disk].emplace(name, number);
    }
    shown[number] = {unit.scsi, lun.read_only || disks_->is_replica(lun.disk), meter};
  }
  served.definition.luns = luns;
  served.scsi->set_luns(std::move(shown));
  for (const engine::DiskId disk : left) disks_->refresh(disk, is_lun(disk));
}

void Targets::protection_changed(engine::DiskId volume) {
  for (const LunInfo& lun : luns_of(volume)) {
    Served& served = targets_.at(lun.target);
    const std::map<std::uint16_t, Lun> luns = served.definition.luns;
    set_luns(lun.target, served, luns);
  }
}

Task<> Targets::set_discovery(const config::IscsiSettings& settings) {
  if (discovery_chap_ == settings.discovery_chap && advertise_ == settings.advertise) co_return;
  discovery_chap_ = settings.discovery_chap;
  advertise_ = settings.advertise;
  if (!iscsi_) co_return;
  IscsiAccess latest = access();
  co_await iscsi_->set_access(std::move(latest));
}

}  // namespace coppice::server
