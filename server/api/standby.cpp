#include "server/api/standby.h"

#include "server/api/errors.h"
#include "server/api/web.h"

namespace coppice::api {
namespace {

http::Response unavailable(const char* code, std::string message) {
  http::Response response = Failure(http::Code::kUnavailable, code, std::move(message)).response();
  add_browser_rules(response);
  return response;
}

}  // namespace

// Anyone may ask, so it does not say which machine is active.
http::Response StandbyApplication::refusal() {
  return unavailable("standby", "this server is a standby; manage the pool through the active one");
}

Task<http::Response> LeasedApplication::respond(http::Request request) {
  if (!leased()) co_return refusal("nothing was done");
  http::Response response = co_await inner_.respond(std::move(request));
  // What waited for the cluster may be done a moment before the lease is renewed.
  while (!leased() && !image_->loss()) co_await sleep_for(engine::RbdImage::kBidInterval);
  co_return leased() ? std::move(response) : refusal("the active server knows whether this was done");
}

http::Response LeasedApplication::refusal(const char* outcome) const {
  const std::string reason = image_->loss() ? "this server no longer owns the pool; "
                                            : "this server cannot reach Ceph, so another may have taken over; ";
  return unavailable("no_lease", reason + outcome);
}

}  // namespace coppice::api
