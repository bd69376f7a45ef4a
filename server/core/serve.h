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

// Called on the control loop, once LUNs are served.
using StartManagement = std::function<Result<std::unique_ptr<Management>>(Service& service, EventLoop& control)>;

// Runs the server, with the calling thread as its control loop, until SIGTERM or SIGINT; SIGHUP reloads. Call it before
// starting any thread. It logs why it failed, and returns the exit status: 0, 1, or 2 for a fault in the configuration.
int serve(config::Settings settings, const StartManagement& start_management);

}  // namespace coppice::server
