#pragma once

#include <string>

#include "server/cli/remote.h"

namespace coppice::cli {

// An import, export or receive on the server, which is given up unless it is finished. From the first one on, Ctrl-C
// unwinds the command so that it cleans up; a second Ctrl-C ends it at once.
class Transfer {
 public:
  Transfer(Remote& remote, const char* kind, const json::object& request);
  Transfer(const Transfer&) = delete;
  Transfer& operator=(const Transfer&) = delete;
  ~Transfer();

  std::uint64_t size() const { return size_; }
  Path path(const char* part) const { return {kind_, id_, part}; }
  json::value finish();

 private:
  Remote& remote_;
  std::string kind_;
  std::string id_;
  std::uint64_t size_ = 0;
  bool finished_ = false;
};

void stop_if_interrupted();

}  // namespace coppice::cli
