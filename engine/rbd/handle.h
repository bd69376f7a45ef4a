#pragma once

#include <memory>
#include <string>

#include "engine/rbd/connection.h"

namespace coppice::engine {

// An image that librbd has open, and what can be done with it other than I/O. Every call blocks.
class RbdHandle {
 public:
  // The id of the image that the options name, which they may have it create.
  static Result<std::string> find(const CephConnection& connection, const RbdOptions& options, const std::string& name);
  // Refuses an image that has no exclusive lock, or that has been given a cache.
  static Result<std::unique_ptr<RbdHandle>> open(const CephConnection& connection, const std::string& id,
                                                 std::string name);
  RbdHandle(const RbdHandle&) = delete;
  RbdHandle& operator=(const RbdHandle&) = delete;
  ~RbdHandle() { close(); }

  rbd_image_t get() const { return image_; }
  // Gives up the lock too. Whether all went well.
  bool close();

  // The address of the client that has the lock. Empty if none has.
  Result<std::string> locker() const;
  // Takes the lock for good: librbd will not hand it to a client that asks. It blocklists `expected`, which has it,
  // and `former`; either may be empty. It fails if another has got the lock meanwhile.
  Status seize(const std::string& expected, const std::string& former) const;
  // Makes it at least so large, and returns its size.
  Result<std::uint64_t> enlarge(std::uint64_t least) const;

 private:
  RbdHandle(const CephConnection& connection, std::string name) : connection_(connection), name_(std::move(name)) {}
  Status check_features() const;
  Status check_overrides() const;

  const CephConnection& connection_;
  const std::string name_;
  rbd_image_t image_ = nullptr;
};

}  // namespace coppice::engine
