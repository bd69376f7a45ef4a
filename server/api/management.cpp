#include "server/api/management.h"

#include "server/api/dispatcher.h"

namespace coppice::api {
namespace {

class ManagementPort final : public server::Management {
 public:
  ManagementPort(server::Service& service, std::unique_ptr<http::Listener> listener)
      : url_(listener->origin().url()), dispatcher_(service), server_(std::move(listener), dispatcher_) {}

  std::string url() const override { return url_; }

  Task<> stop() override {
    const Task<> closing = server_.stop();
    co_await dispatcher_.cancel_work();
    co_await closing;
    co_await dispatcher_.stop();
  }

 private:
  std::string url_;
  Dispatcher dispatcher_;
  http::Server server_;
};

}  // namespace

Result<std::unique_ptr<server::Management>> start_management(server::Service& service, EventLoop& control) {
  const config::ManagementSettings& settings = service.settings().management;
  std::shared_ptr<http::Tls> tls;
  if (settings.tls) {
    Result<std::shared_ptr<http::Tls>> loaded = http::server_tls(settings.tls->cert, settings.tls->key);
    if (!loaded) return Error(ErrorCode::kInvalid, "management.tls: " + loaded.error().message);
    tls = std::move(*loaded);
  }
  Result<std::unique_ptr<http::Listener>> listener = http::Listener::open(control, settings.listen.to_string(), tls);
  if (!listener) {
    return Error(listener.error().code, listener.error().message + "; stop what uses it, or change management.listen");
  }
  return std::make_unique<ManagementPort>(service, std::move(*listener));
}

}  // namespace coppice::api
