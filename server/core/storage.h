#pragma once

#include <memory>
#include <optional>
#include <string>

#include "base/sync.h"
#include "config/settings.h"
#include "engine/pool.h"
#include "server/core/files.h"
#include "server/core/pool_image.h"

namespace coppice::server {

// The pool and the files or the image under it. Call it on one executor.
//
// A file that we create has a second name, PATH.creating, until it is part of a pool. That tells one that a crash left
// half made, which is ours to format, from any other file, which never is.
class Storage {
 public:
  enum class Mode : std::uint8_t {
    kServe,    // Opens the pool, or makes it if none of its files exists and none has been noted.
    kInspect,  // Opens it read-only.
    kRepair,   // Opens it for writing, and rebuilds what can be derived. It never makes a pool.
    kFormat,   // Makes it of whatever the devices hold, unless that is a pool.
    kDestroy,  // Makes it even then.
  };

  // Configured files that are missing from an existing pool are left for add(). A pool on Ceph is on `image`, or if
  // that is null, on one that this call takes.
  static Task<Result<std::unique_ptr<Storage>>> open(config::Settings settings, Mode mode, PoolImage image);

  // Close it before destruction.
  engine::Pool& pool() { return *pool_; }
  // Null for a pool in files.
  const engine::RbdImage* image() const { return image_.device.get(); }

  // The index in PoolStatus::devices of the member at `path`.
  Task<std::optional<std::size_t>> find_member(std::string path);
  // Whether add() would take `path`.
  Task<Status> check_addition(std::string path, std::optional<std::uint64_t> size);
  Task<Status> add(std::string path, std::optional<std::uint64_t> size, bool force);
  Task<Status> grow(std::string path, std::uint64_t size);

 private:
  struct Candidate;

  Storage(config::Settings settings, PoolImage image) : settings_(std::move(settings)), image_(std::move(image)) {}

  Task<Status> start(Mode mode);
  Task<Status> take_image(IfMissing if_missing);
  Status check_kind(const std::string& path) const;
  Task<Result<Candidate>> examine(config::DeviceSettings wanted, bool to_erase);
  Task<Status> bring_into_being(Candidate& candidate);
  Task<Status> format(std::vector<Candidate>& candidates);
  Task<Status> open_pool(const std::vector<Candidate>& candidates, const PoolNote& noted, Mode mode);
  Task<Status> settle(const PoolNote& noted);
  Status check_members(const std::vector<Candidate>& candidates, const std::string& noted) const;
  Result<std::shared_ptr<engine::Device>> open_device(const std::string& path) const;

  config::Settings settings_;
  PoolImage image_;
  std::unique_ptr<engine::Pool> pool_;
  AsyncMutex growing_;
};

}  // namespace coppice::server
