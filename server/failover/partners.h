#pragma once

#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "base/sync.h"
#include "config/settings.h"
#include "engine/rbd.h"
#include "protocol/scsi/failover.h"

namespace coppice::server {

// The servers of one image. Each has a port group, and a note on the board: "group.N" is "PORTS HOST PORTALS".
class Partners final : public scsi::Partnership {
 public:
  // Takes the configured group, or else the one that this host had with these portals, or else a free one. The image
  // must outlive the sessions. Blocks.
  static Result<std::shared_ptr<Partners>> join(engine::RbdImage& image, const config::Settings& settings);
  // For a server that has never opened its portals: takes back the note, if join() made it. Blocks.
  void withdraw() const;

  // How the lease names this server, and the group in such a name; zero if it has none.
  std::string label() const;
  static std::uint16_t group_in(const std::string& label);
  // Takes in the board's notes.
  void update(const engine::TextMap& notes, std::uint16_t active_group);

  std::uint16_t own_group() const override { return group_; }
  std::vector<Group> other_groups() const override;
  bool may_answer() const override { return image_->leased(); }
  // The board's question is the target's name, a space and `question`.
  Task<Result<std::string>> ask_active(std::string target, std::string question) override;

 private:
  Partners(engine::RbdImage& image, std::uint16_t group, std::string new_note)
      : image_(&image), group_(group), new_note_(std::move(new_note)) {}

  engine::RbdImage* image_;
  const std::uint16_t group_;
  const std::string new_note_;  // Empty if the group had one before.
  AsyncMutex asking_;
  mutable std::mutex mutex_;  // Guards others_.
  std::vector<Group> others_;
};

}  // namespace coppice::server
