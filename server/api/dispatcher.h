#pragma once

#include <optional>
#include <variant>

#include "server/api/jobs.h"
#include "server/api/retries.h"
#include "server/api/route.h"
#include "server/api/transfers.h"
#include "server/http/server.h"
#include "server/http/url.h"
#include "server/replication/links.h"
#include "server/replication/receiver.h"

namespace coppice::api {

// Answers HTTP requests from the route table and the web page's files. Use it on the control loop.
class Dispatcher final : public http::Application {
 public:
  explicit Dispatcher(server::Service& service)
      : service_(service), transfers_(service), receiver_(service, {}), links_(service) {}

  Admission admit(const http::Request& head) override;
  Task<http::Response> respond(http::Request request) override;
  http::Response refuse(http::Code status, const std::string& reason) override;

  // Cancels the jobs, the links and the long walks, and waits for the jobs and the links.
  Task<> cancel_work();
  // Call it last, once no request is being answered.
  Task<> stop();

 private:
  struct Match {
    const Route* route = nullptr;
    http::Target target;
    std::map<std::string, std::string> path_parameters;
    Access access = Access::kPublic;
  };

  // The route to run, or else the whole answer: a refusal or a file.
  std::variant<Match, http::Response> resolve(const http::Request& head);
  Access access_of(const http::Request& head) const;
  http::Response turn_away(const http::Request& head, Access access);
  Task<http::Response> answer(http::Request& request);
  Task<http::Response> run(const Match& match, const http::Request& request, Call& call);

  server::Service& service_;
  Jobs jobs_;
  Transfers transfers_;
  replication::Receiver receiver_;
  replication::Links links_;
  Retries retries_;
  bool stopping_ = false;
  std::optional<Instant> last_warning_;
  std::uint64_t unlogged_refusals_ = 0;
};

}  // namespace coppice::api
