// Several servers that show the same LUNs, one actively and the others in ALUA's standby state.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "protocol/scsi/target.h"

namespace coppice::scsi {

// Each server is one target port group, numbered from 1, with up to this many ports. There are as many groups.
inline constexpr std::uint16_t kMostPortsInGroup = 255;

// The portal group tag, and relative port number, of a group's port. Ports are numbered from 1.
constexpr std::uint16_t port_tag(std::uint16_t group, std::uint16_t port) { return (group - 1) << 8 | port; }
constexpr std::uint16_t port_in_group(std::uint16_t tag) { return tag & 0xFF; }

// What one server knows of them all. Thread-safe.
class Partnership {
 public:
  struct Group {
    std::uint16_t id = 0;
    std::uint16_t ports = 0;
    bool active = false;
  };

  virtual ~Partnership() = default;
  virtual std::uint16_t own_group() const = 0;
  virtual std::vector<Group> other_groups() const = 0;
  // For the active server: whether it is certain that no other has taken over. Until it is, its replies wait.
  virtual bool may_answer() const = 0;
  // For a standby: what the active server's answer_partner() makes of `question` for this target. May fail.
  virtual Task<Result<std::string>> ask_active(std::string target, std::string question) = 0;
};

// What a standby needs to show a LUN.
struct LunOutline {
  std::array<std::uint8_t, 16> naa{};
  std::string serial;
  std::uint64_t size = 0;
  std::uint32_t sector_size = 0;
  std::uint32_t block_size = 0;
  bool read_only = false;

  bool operator==(const LunOutline&) const = default;
};
using Outline = std::map<std::uint16_t, LunOutline>;

// These take targets from Target::create().

// Call it before the first session. A registration then holds for the port of the same number in every group.
void join_partnership(Target& target, std::shared_ptr<Partnership> partnership);
Outline outline_of(const Target& target);
// Replaces the LUNs of a standby's target, and tells the sessions what changed.
void stand_by(Target& target, const Outline& outline);
// From now on `standby` and its sessions lead to `active`, and tell their initiators that the state has changed.
void hand_over(Target& standby, const std::shared_ptr<Target>& active);
// Runs a command that a standby has passed on. Empty if it is not one that may be passed on, or if this server may not
// answer.
Task<std::string> answer_partner(std::shared_ptr<Target> target, std::string question);

}  // namespace coppice::scsi
