#include "server/api/management.h"

#include "server/api/dispatcher.h"
#include "server/api/standby.h"

namespace coppice::api {
namespace {

class ManagementPort final : public server::Management {
 public:
  ManagementPort(server::Service& service, std::unique_ptr<http::Listener> listener)
      : url_(listener->origin().url()),
        dispatcher_(service),
        leased_(dispatcher_, service.image()),
        server_(std::move(listener), leased_) {}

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
  LeasedApplication leased_;
  http::Server server_;
};

class StandbyPort final : public server::Management {
 public:
  explicit StandbyPort(std::unique_ptr<http::Listener> listener)
      : url_(listener->origin().url()), server_(std::move(listener), application_) {}

  std::string url() const override { return url_; }
  Task<> stop() override { return server_.stop(); }

 private:
  std::string url_;
  StandbyApplication application_;
  http::Server server_;
};

}  // namespace

Result<std::unique_ptr<server::Management>> start_management(const config::ManagementSettings& settings,
                                                             server::Service* service, EventLoop& control) {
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
  if (service == nullptr) return std::make_unique<StandbyPort>(std::move(*listener));
  return std::make_unique<ManagementPort>(*service, std::move(*listener));
}

}  // namespace coppice::api
