#pragma once

#include <functional>
#include <memory>
#include <string>

#include "server/core/service.h"

namespace coppice::server {

// The management port, as the server's life cycle sees it. It lives on the control loop.
class Management {
 public:
  virtual ~Management() = default;
  // Such as "http://127.0.0.1:8260", with the port as bound.
  virtual std::string url() const = 0;
  // Stops listening, cancels long work, and waits until no call on the Service is under way.
  virtual Task<> stop() = 0;
};

// Called on the control loop: once LUNs are served, and before that with a null service for a standby.
using StartManagement = std::function<Result<std::unique_ptr<Management>>(const config::ManagementSettings& settings,
                                                                          Service* service, EventLoop& control)>;

enum class Role : std::uint8_t {
  kActive,   // Fails if another server has the pool.
  kStandby,  // Waits until none has.
};

// Runs the server, with the calling thread as its control loop, until SIGTERM or SIGINT; SIGHUP reloads. Call it before
// starting any thread. It logs why it failed, and returns the exit status: 0, 1, or 2 for a fault in the configuration.
int serve(config::Settings settings, Role role, const StartManagement& start_management);

}  // namespace coppice::server
