#pragma once

#include <memory>
#include <string>

#include "engine/rbd.h"
#include "engine/rbd/library.h"

namespace coppice::engine {

// What safety rests on, whatever Ceph's configuration says.
inline constexpr std::pair<std::string_view, std::string_view> kForcedCephOptions[] = {
    {"rbd_cache", "false"},
    {"rbd_persistent_cache_mode", "disabled"},
    // We do that ourselves. librbd would shorten it to an hour, and that of Ceph 16 fails when asked for longer.
    {"rbd_blocklist_on_break_lock", "false"},
    {"rbd_read_from_replica_policy", "default"},
    {"rbd_non_blocking_aio", "true"},
    {"rados_osd_op_timeout", "0"},  // A write that timed out could still land, after a later one.
    {"rados_mon_op_timeout", "0"},
};

// Whether two addresses are of one client. Ceph spells them in several ways, but each ends in the client's own number.
bool same_client(std::string_view one, std::string_view other);

// One client of a cluster, in one of its pools.
class CephConnection {
 public:
  // Succeeds only if the monitors and the OSD that knows the image answer within a few seconds each. Blocks.
  static Result<std::unique_ptr<CephConnection>> open(const RbdOptions& options);
  CephConnection(const CephConnection&) = delete;
  CephConnection& operator=(const CephConnection&) = delete;
  ~CephConnection();

  rados_t cluster() const { return cluster_; }
  rados_ioctx_t pool() const { return pool_; }
  // By which it would be blocklisted. No other client has had it or will.
  const std::string& address() const { return address_; }

  // Makes the cluster refuse that client from now on. Blocks.
  Status blocklist(std::string address) const;

 private:
  CephConnection() = default;
  Status configure(const RbdOptions& options);
  Status connect(const RbdOptions& options);
  std::chrono::duration<double> start_patience() const;
  Status probe(const RbdOptions& options) const;

  rados_t cluster_ = nullptr;
  rados_ioctx_t pool_ = nullptr;
  std::string address_;
};

}  // namespace coppice::engine
