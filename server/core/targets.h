#pragma once

#include <map>
#include <memory>
#include <set>
#include <string>
#include <vector>

#include "server/core/disks.h"
#include "server/core/records.h"
#include "server/iscsi/service.h"

namespace coppice::server {

using OpenPortals = std::function<Result<std::shared_ptr<IscsiService>>(IscsiAccess access)>;

IscsiService::Options portal_options(const config::IscsiSettings& settings);
std::vector<ChapAccount> to_accounts(const std::vector<config::Chap>& chap);

// The targets and their LUNs, from the file and from the API. Control loop only, and one change at a time.
class Targets {
 public:
  struct Lun {
    engine::DiskId disk = engine::DiskId::kNone;
    bool read_only = false;
    Owner owner = Owner::kApi;

    bool operator==(const Lun&) const = default;
  };

  struct Definition {
    Owner owner = Owner::kApi;
    std::vector<std::string> allow;
    std::vector<config::Chap> chap;
    std::map<std::uint16_t, Lun> luns;

    bool operator==(const Definition&) const = default;
  };

  // By target name. No definition deletes the target.
  using Edits = std::map<std::string, std::optional<Definition>>;

  explicit Targets(Disks& disks) : disks_(&disks) {}

  // Reads what the API stored. Call it first.
  Status load();
  // Opens the portals, or has `open` do it unless that is null.
  Status start(const config::IscsiSettings& settings, std::vector<EventLoop*> loops, const OpenPortals& open);
  IscsiService& iscsi() const { return *iscsi_; }

  // Null if there is no such target.
  const Definition* find(const std::string& name) const;
  std::vector<std::string> names() const;
  Result<TargetInfo> info(std::string_view name) const;
  std::vector<LunMetrics> metrics() const;
  bool is_lun(engine::DiskId disk) const { return places_.contains(disk); }
  std::vector<LunInfo> luns_of(engine::DiskId disk) const;
  // An initiator that is logged in to `target`; empty if there is none.
  std::string initiator_of(const std::string& target) const;

  // The API's changes, which leave alone what is the file's.
  Task<Result<TargetInfo>> create(std::string name, TargetChange access);
  Task<Result<TargetInfo>> update(std::string name, TargetChange change);
  Task<Status> remove(std::string name, bool force);
  Task<Result<LunInfo>> map(std::string name, std::optional<std::uint16_t> number, std::string disk, bool read_only);
  Task<Status> unmap(std::string name, std::uint16_t number);

  // Stores the API's part of each edit, and then serves them all.
  Task<Status> apply(Edits edits);
  // Call when a volume has become a replica, or ceased to be one.
  void protection_changed(engine::DiskId volume);
  Task<> set_discovery(const config::IscsiSettings& settings);

 private:
  struct Served {
    Definition definition;
    std::shared_ptr<scsi::Target> scsi;
    std::map<std::uint16_t, std::shared_ptr<LunMeter>> meters;
  };

  Result<Definition> existing(const std::string& name) const;
  Task<Status> apply_one(std::string name, std::optional<Definition> definition);
  void set_luns(const std::string& name, Served& served, const std::map<std::uint16_t, Lun>& luns);
  LunInfo describe(const std::string& name, std::uint16_t number) const;
  IscsiAccess access() const;

  Disks* disks_;
  std::shared_ptr<IscsiService> iscsi_;
  std::vector<config::Chap> discovery_chap_;
  std::vector<std::string> advertise_;
  std::map<std::string, Served> targets_;
  std::map<engine::DiskId, std::set<std::pair<std::string, std::uint16_t>>> places_;
};

}  // namespace coppice::server
