#include "server/failover/partners.h"

#include <fmt/core.h>

#include <charconv>

#include "server/core/files.h"
#include "server/core/pool_image.h"

namespace coppice::server {
namespace {

constexpr std::string_view kGroupNote = "group.";
constexpr std::string_view kGroupLabel = "port group ";
constexpr std::chrono::seconds kAnswerPatience{5};

// The number of a group or of its ports that follows `prefix`, or zero.
std::uint16_t number_after(std::string_view prefix, std::string_view text) {
  std::uint8_t number = 0;
  if (text.starts_with(prefix)) std::from_chars(text.data() + prefix.size(), text.data() + text.size(), number);
  return number;
}

std::string group_note(std::uint16_t group) { return fmt::format("{}{}", kGroupNote, group); }

Result<std::uint16_t> choose_group(const engine::TextMap& notes, const std::string& own_note) {
  for (const auto& [name, note] : notes) {
    if (note == own_note && number_after(kGroupNote, name) != 0) return number_after(kGroupNote, name);
  }
  for (std::uint16_t group = 1; group <= scsi::kMostPortsInGroup; ++group) {
    if (!notes.contains(group_note(group))) return group;
  }
  return Error(ErrorCode::kInvalid,
               "an image has at most 255 servers, and every port group has been used; take that of a retired server "
               "with pool.failover.port_group");
}

}  // namespace

Result<std::shared_ptr<Partners>> Partners::join(engine::RbdImage& image, const config::Settings& settings) {
  if (settings.iscsi.portals.size() > scsi::kMostPortsInGroup) {
    return Error(ErrorCode::kInvalid, "iscsi.portals: a server of a pool on Ceph has at most 255");
  }
  std::string note = fmt::format("{} {}", settings.iscsi.portals.size(), host_name());
  for (const config::Endpoint& portal : settings.iscsi.portals) note += " " + portal.to_string();
  const std::optional<std::uint16_t> configured =
      settings.pool.failover.value_or(config::FailoverSettings{}).port_group;
  for (;;) {  // Each round that fails was won by another server.
    Result<engine::TextMap> notes = image.board().notes();
    TRY(notes);
    const Result<std::uint16_t> group = configured ? *configured : choose_group(*notes, note);
    TRY(group);
    const std::string before = (*notes)[group_note(*group)];
    const Result<bool> swapped = image.board().swap_note(group_note(*group), before, note);
    TRY(swapped);
    if (!*swapped) continue;
    std::shared_ptr<Partners> partners(new Partners(image, *group, before.empty() ? note : ""));
    partners->update(*notes, 0);
    return partners;
  }
}

void Partners::withdraw() const {
  if (!new_note_.empty()) std::ignore = image_->board().swap_note(group_note(group_), new_note_, "");
}

std::string Partners::label() const { return fmt::format("{}{} on {}", kGroupLabel, group_, host_name()); }

std::uint16_t Partners::group_in(const std::string& label) { return number_after(kGroupLabel, label); }

void Partners::update(const engine::TextMap& notes, std::uint16_t active_group) {
  const std::scoped_lock lock(mutex_);
  others_.clear();
  for (const auto& [name, note] : notes) {
    const std::uint16_t group = number_after(kGroupNote, name);
    if (group != 0 && group != group_) others_.push_back({group, number_after("", note), group == active_group});
  }
}

std::vector<scsi::Partnership::Group> Partners::other_groups() const {
  const std::scoped_lock lock(mutex_);
  return others_;
}

// One at a time, so that hosts cannot take all the threads that a takeover needs. Those that have waited long give up.
Task<Result<std::string>> Partners::ask_active(std::string target, std::string question) {
  const Instant deadline = Executor::current().now() + kAnswerPatience;
  const AsyncMutex::Guard guard = co_await asking_.lock();
  if (Executor::current().now() >= deadline) co_return Error(ErrorCode::kNotFound, "no server answers");
  const auto ask = [&] { return image_->board().ask(target + " " + question, kAnswerPatience); };
  co_return co_await blocking(ask);
}

}  // namespace coppice::server
