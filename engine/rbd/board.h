#pragma once

#include <deque>
#include <mutex>
#include <string>

#include "engine/rbd/connection.h"

namespace coppice::engine {

// The object "coppice.IMAGE_ID". Its attributes are the notes, its data the notice, and its watcher the listener.
class Board final : public RbdBoard {
 public:
  Board(const CephConnection& connection, const std::string& image_id)
      : connection_(connection), object_("coppice." + image_id) {}
  Board(const Board&) = delete;
  Board& operator=(const Board&) = delete;
  ~Board() { unwatch(); }

  // Makes the object if it is missing.
  Status prepare();

  Result<TextMap> notes() override;
  Result<bool> swap_note(const std::string& name, const std::string& expected, const std::string& value) override;
  Result<std::string> notice() override;
  Status post_notice(const std::string& text) override;
  Result<std::string> ask(const std::string& question, std::chrono::milliseconds patience) override;
  Status listen(Listener listener) override;

 private:
  // Does what `describe` adds to an operation, all or nothing, and returns Ceph's result.
  int change(const std::function<void(rados_write_op_t)>& describe, int flags = 0);
  Status status_of(std::int64_t result, const char* verb) const;
  void hear(std::uint64_t id, std::uint64_t watch, std::string question);
  void unwatch();

  const CephConnection& connection_;
  const std::string object_;
  std::mutex watching_;  // Guards watch_.
  std::uint64_t watch_ = 0;
  std::mutex hearing_;  // Guards the rest.
  Listener listener_;
  std::deque<std::uint64_t> heard_;
};

}  // namespace coppice::engine
