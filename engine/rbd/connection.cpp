#include "engine/rbd/connection.h"

#include <fmt/core.h>

#include <array>
#include <cerrno>
#include <cstdlib>
#include <thread>

namespace coppice::engine {
namespace {

constexpr const char* kStartPatience = "client_mount_timeout";  // In seconds, and zero for no limit.
constexpr std::chrono::seconds kCephsOwnPatience{300};
// Ceph's own hour is too short: a frozen owner sends its unanswered writes again whenever it wakes.
constexpr std::chrono::seconds kBlocklistTime = std::chrono::days(365);

}  // namespace

bool same_client(std::string_view one, std::string_view other) {
  const auto nonce = [](std::string_view address) {
    address.remove_prefix(address.rfind('/') + 1);
    return address.substr(0, address.find(']'));
  };
  return nonce(one) == nonce(other);
}

Result<std::unique_ptr<CephConnection>> CephConnection::open(const RbdOptions& options) {
  TRY(load_ceph());
  std::unique_ptr<CephConnection> connection(new CephConnection());
  TRY(connection->configure(options));
  TRY(connection->connect(options));
  TRY(connection->probe(options));
  return connection;
}

CephConnection::~CephConnection() {
  if (pool_ != nullptr) ceph().rados_ioctx_destroy(pool_);
  if (cluster_ != nullptr) ceph().rados_shutdown(cluster_);
}

Status CephConnection::configure(const RbdOptions& options) {
  const char* user = options.ceph_user.empty() ? nullptr : options.ceph_user.c_str();
  TRY(ceph_status(ceph().rados_create(&cluster_, user), "cannot make a Ceph client"));
  const auto set = [this](const char* name, const std::string& value) {
    return ceph_status(ceph().rados_conf_set(cluster_, name, value.c_str()), fmt::format("cannot set Ceph's {}", name));
  };
  TRY(set("rbd_io_scheduler", "none"));  // It holds writes back to merge them, and ours come merged.
  TRY(ceph_status(ceph().rados_conf_read_file(cluster_, options.ceph_conf.c_str()),
                  "cannot read Ceph's configuration in " + options.ceph_conf));
  if (start_patience() == kCephsOwnPatience) TRY(set(kStartPatience, "10"));
  for (const auto& [name, value] : kForcedCephOptions) TRY(set(name.data(), std::string(value)));
  return {};
}

Status CephConnection::connect(const RbdOptions& options) {
  const int connected = ceph().rados_connect(cluster_);
  if (connected == -ETIMEDOUT) {
    return Error(ErrorCode::kIo, fmt::format("cannot reach the Ceph cluster of {}: no monitor answers; check mon_host "
                                             "there, the network and `ceph status`",
                                             options.ceph_conf));
  }
  if (const Status status = ceph_status(connected, "cannot join the Ceph cluster of " + options.ceph_conf); !status) {
    return Error(ErrorCode::kIo, status.error().message + "; check mon_host and keyring there, and ceph_user");
  }
  const int found = ceph().rados_ioctx_create(cluster_, options.pool.c_str(), &pool_);
  if (found == -ENOENT) {
    return Error(ErrorCode::kIo, fmt::format("Ceph has no pool {}; `ceph osd pool ls` lists them", options.pool));
  }
  TRY(ceph_status(found, "cannot use the Ceph pool " + options.pool));
  char* address = nullptr;
  TRY(ceph_status(ceph().rados_getaddrs(cluster_, &address), "cannot learn this Ceph client's address"));
  address_ = address;
  std::free(address);
  return {};
}

std::chrono::duration<double> CephConnection::start_patience() const {
  std::array<char, 64> seconds{};
  if (ceph().rados_conf_get(cluster_, kStartPatience, seconds.data(), seconds.size()) < 0) return kCephsOwnPatience;
  return std::chrono::duration<double>(std::strtod(seconds.data(), nullptr));
}

// librbd would wait for ever. Any answer will do, also that there is no such object.
Status CephConnection::probe(const RbdOptions& options) const {
  const std::chrono::duration<double> patience = start_patience();
  rados_completion_t call = nullptr;
  TRY(ceph_status(ceph().rados_aio_create_completion2(nullptr, nullptr, &call), "cannot call Ceph"));
  const int sent = ceph().rados_aio_stat(pool_, ("rbd_id." + options.image).c_str(), call, nullptr, nullptr);
  const auto unanswered = [&] { return sent == 0 && ceph().rados_aio_is_complete(call) == 0; };
  const auto deadline = std::chrono::steady_clock::now() + patience;
  while (unanswered() && (patience.count() == 0 || std::chrono::steady_clock::now() < deadline)) {
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
  }
  const bool silent = unanswered();
  if (silent) ceph().rados_aio_cancel(pool_, call);
  ceph().rados_aio_release(call);
  if (!silent) return ceph_status(sent, "cannot call Ceph");
  return Error(ErrorCode::kIo, fmt::format("cannot reach the Ceph pool {}: its OSDs do not answer; check the network "
                                           "and `ceph status`",
                                           options.pool));
}

Status CephConnection::blocklist(std::string address) const {
  return ceph_status(ceph().rados_blocklist_add(cluster_, address.data(), kBlocklistTime.count()),
                     "cannot blocklist " + address);
}

}  // namespace coppice::engine
