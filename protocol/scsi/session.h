#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <mutex>

#include "protocol/scsi/failover.h"
#include "protocol/scsi/request.h"
#include "protocol/scsi/sanitize.h"

namespace coppice::scsi {

class TargetDevice;

// The number in the LUN field of a command, if it is in a format that we know.
std::optional<std::uint16_t> lun_number(std::uint64_t field);

// A target at one moment. Sessions keep a reference, and need no lock until the target's version moves.
struct TargetView {
  std::map<std::uint16_t, Lun> luns;
  std::vector<std::uint16_t> portal_groups;
  std::uint64_t version = 0;
  std::uint64_t list_version = 0;            // Moves only when a LUN comes, goes or gets another disk.
  std::shared_ptr<Partnership> partnership;  // Null for a server on its own.
  bool standby = false;
  std::shared_ptr<TargetDevice> successor;  // Where the sessions of a standby go on.
};

class TargetDevice final : public Target, public std::enable_shared_from_this<TargetDevice> {
 public:
  explicit TargetDevice(std::string name) : name_(std::move(name)) {}

  void set_luns(std::map<std::uint16_t, Lun> luns) override;
  void set_portal_groups(std::vector<std::uint16_t> tags) override;
  std::unique_ptr<Nexus> connect(NexusOptions options) override;

  const std::string& name() const { return name_; }
  std::uint64_t version() const { return version_; }
  std::shared_ptr<const TargetView> view() const;
  // For anything but the LUNs.
  void amend(const std::function<void(TargetView&)>& change);

 private:
  void publish(TargetView next);

  const std::string name_;
  mutable std::mutex mutex_;
  std::shared_ptr<const TargetView> view_ = std::make_shared<TargetView>();
  std::atomic<std::uint64_t> version_ = 0;
};

// An I_T nexus: routes commands to paths, keeps their order, and dispatches them from the table.
class Session final : public Nexus {
 public:
  Session(std::shared_ptr<TargetDevice> target, const NexusOptions& options);

  Task<Reply> execute(Command command, Transfer& transfer) override;
  Task<bool> abort_task(std::uint32_t tag) override;
  Task<bool> manage(TaskFunction function, std::uint64_t lun) override;
  Task<> close() override;

  // Its replies then wait for no lease, which is left to the caller to check.
  void mark_relayed() { relayed_ = true; }
  const NexusOptions& options() const { return options_; }
  const Ports& ports() const { return ports_; }
  const TargetView& view() const { return *view_; }
  // The target's portal groups, this session's among them.
  std::vector<std::uint16_t> portal_groups() const;
  // Between Ports::portal_group and the tag, or relative port number, that initiators know.
  std::uint16_t tag_of(std::uint16_t portal_group) const;
  std::uint16_t portal_group_of(std::uint16_t tag) const { return partnership_ ? port_in_group(tag) : tag; }
  std::uint16_t target_port_group() const { return partnership_ ? partnership_->own_group() : 1; }
  // The path to this target's LUN with that NAA, for a copy; a writable one if there is a choice. May be null.
  std::shared_ptr<Path> path_by_naa(ConstBytes naa, const std::shared_ptr<Path>& preferred);
  // Whether the list of LUNs has changed since the last call that said so, or the first command.
  bool take_list_change();
  // Carries on the unit's sanitize, whose phase the caller has set to kRunning, until it is over or the session is.
  std::shared_ptr<Sanitizer> start_sanitizer(std::shared_ptr<Path> path, const Request* starter);

 private:
  void refresh();
  void follow_successor();
  bool must_keep_silent() const { return partnership_ && !view_->standby && !relayed_ && !partnership_->may_answer(); }
  Task<> keep_silent(Request* request);
  Task<bool> run_function(TaskFunction function, std::uint64_t lun);
  std::shared_ptr<Path> path_to(std::uint16_t number);
  std::shared_ptr<Path> route(std::uint64_t lun);
  void enter(Request& request);
  void leave(Request& request);
  void release_dormant(const Path& path);
  Task<> hold(Request& request, Duration delay);
  Outcome admit(Request& request);
  Task<> abort_own(std::function<bool(const Request&)> chosen);

  std::shared_ptr<TargetDevice> target_;
  const std::shared_ptr<Partnership> partnership_;
  const NexusOptions options_;
  const Ports ports_;
  std::shared_ptr<const TargetView> view_;
  std::uint64_t known_list_version_ = 0;
  std::map<std::uint16_t, std::shared_ptr<Path>> paths_;
  boost::intrusive::list<Request> requests_;  // In the order of delivery.
  std::vector<std::shared_ptr<Sanitizer>> sanitizers_;
  std::mutex abort_mutex_;  // Only because a Condition needs one.
  Condition aborted_left_;
  bool relayed_ = false;
  bool closed_ = false;
};

}  // namespace coppice::scsi
