#include "engine/rbd/handle.h"

#include <fmt/core.h>

#include <array>
#include <cerrno>
#include <vector>

namespace coppice::engine {

Result<std::string> RbdHandle::find(const CephConnection& connection, const RbdOptions& options,
                                    const std::string& name) {
  if (options.create_size) {
    int order = 0;  // The default. There is no object map, which would cost a write before each object's first.
    const int created = ceph().rbd_create2(connection.pool(), options.image.c_str(), *options.create_size,
                                           RBD_FEATURE_LAYERING | RBD_FEATURE_EXCLUSIVE_LOCK, &order);
    if (created == -EEXIST) return Error(ErrorCode::kExists, name + " exists already");
    TRY(ceph_status(created, "cannot create " + name));
  }
  RbdHandle handle(connection, name);
  const int opened = ceph().rbd_open_read_only(connection.pool(), options.image.c_str(), &handle.image_, nullptr);
  if (opened == -ENOENT) return Error(ErrorCode::kNotFound, name + " does not exist");
  TRY(ceph_status(opened, "cannot open " + name));
  TRY(handle.check_features());
  std::array<char, 128> id{};
  TRY(ceph_status(ceph().rbd_get_id(handle.image_, id.data(), id.size()), "cannot identify " + name));
  return std::string(id.data());
}

Result<std::unique_ptr<RbdHandle>> RbdHandle::open(const CephConnection& connection, const std::string& id,
                                                   std::string name) {
  std::unique_ptr<RbdHandle> handle(new RbdHandle(connection, std::move(name)));
  TRY(ceph_status(ceph().rbd_open_by_id(connection.pool(), id.c_str(), &handle->image_, nullptr),
                  "cannot open " + handle->name_));
  TRY(handle->check_features());
  TRY(handle->check_overrides());
  return handle;
}

bool RbdHandle::close() { return image_ == nullptr || ceph().rbd_close(std::exchange(image_, nullptr)) == 0; }

Status RbdHandle::check_features() const {
  std::uint64_t features = 0;
  TRY(ceph_status(ceph().rbd_get_features(image_, &features), "cannot examine " + name_));
  if ((features & RBD_FEATURE_EXCLUSIVE_LOCK) != 0) return {};
  return Error(ErrorCode::kUnsupported, fmt::format("{} cannot be locked; run `rbd feature enable {} exclusive-lock`",
                                                    name_, name_.substr(kRbdPrefix.size())));
}

// What `rbd config` has set for an image or its pool overrides what a client asks for.
Status RbdHandle::check_overrides() const {
  std::vector<rbd_config_option_t> options;
  int count = 0;
  int listed = -ERANGE;
  while (listed == -ERANGE) {
    options.resize(count + 1);
    listed = ceph().rbd_config_image_list(image_, options.data(), &count);
  }
  TRY(ceph_status(listed, "cannot read the settings of " + name_));
  Status status;
  for (const rbd_config_option_t& option : std::span(options).first(count)) {
    for (const auto& [name, value] : kForcedCephOptions) {
      if (option.source == RBD_CONFIG_SOURCE_CONFIG || name != option.name || value == option.value) continue;
      status =
          Error(ErrorCode::kUnsupported,
                fmt::format("{} has {} set to {}, which could lose writes; remove that with `rbd config {} remove`",
                            name_, name, option.value, option.source == RBD_CONFIG_SOURCE_POOL ? "pool" : "image"));
    }
  }
  ceph().rbd_config_image_list_cleanup(options.data(), count);
  return status;
}

Result<std::string> RbdHandle::locker() const {
  rbd_lock_mode_t mode{};
  char* owner = nullptr;
  std::size_t count = 1;
  const int result = ceph().rbd_lock_get_owners(image_, &mode, &owner, &count);
  if (result == -ENOENT) return std::string();
  if (result == -EBUSY) return std::string("a user of `rbd lock add`");
  TRY(ceph_status(result, "cannot learn who has the lock of " + name_));
  std::string address = count == 0 ? "" : owner;
  ceph().rbd_lock_get_owners_cleanup(&owner, count);
  return address;
}

Status RbdHandle::seize(const std::string& expected, const std::string& former) const {
  if (!expected.empty()) TRY(connection_.blocklist(expected));
  // A former owner that is not the locker may be about to take the lock, or to get it back.
  if (!former.empty() && !same_client(former, expected)) TRY(connection_.blocklist(former));
  const Result<std::string> address = locker();
  TRY(address);
  if (!address->empty()) {
    if (*address != expected && !same_client(*address, former)) {
      return Error(ErrorCode::kIo, fmt::format("{} has taken the lock of {} meanwhile", *address, name_));
    }
    const int broken = ceph().rbd_lock_break(image_, RBD_LOCK_MODE_EXCLUSIVE, address->c_str());
    if (broken != -ENOENT) TRY(ceph_status(broken, "cannot break the lock of " + name_));
  }
  TRY(ceph_status(ceph().rbd_lock_acquire(image_, RBD_LOCK_MODE_EXCLUSIVE), "cannot lock " + name_));
  // An OSD serves us only once its map is as new as ours, and so has every former owner on its blocklist.
  return ceph_status(ceph().rados_wait_for_latest_osdmap(connection_.cluster()), "cannot get Ceph's map");
}

Result<std::uint64_t> RbdHandle::enlarge(std::uint64_t least) const {
  std::uint64_t size = 0;
  TRY(ceph_status(ceph().rbd_get_size(image_, &size), "cannot measure " + name_));
  if (size >= least) return size;
  const librbd_progress_fn_t ignore = [](std::uint64_t /*done*/, std::uint64_t /*total*/, void* /*self*/) { return 0; };
  TRY(ceph_status(ceph().rbd_resize2(image_, least, false, ignore, nullptr), "cannot enlarge " + name_));
  return least;
}

}  // namespace coppice::engine
