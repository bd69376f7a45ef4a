// The management port of a server that does not own its pool, or cannot be sure that it still does.
#pragma once

#include <string>

#include "engine/rbd.h"
#include "server/http/server.h"

namespace coppice::api {

// Refuses every request with 503 and the code "standby".
class StandbyApplication final : public http::Application {
 public:
  Admission admit(const http::Request& /*head*/) override { return {.refusal = refusal()}; }
  Task<http::Response> respond(http::Request /*request*/) override { co_return refusal(); }
  http::Response refuse(http::Code /*status*/, const std::string& /*reason*/) override { return refusal(); }

 private:
  static http::Response refusal();
};

// Lets another application answer only under the image's lease. Without it the answer is 503 and the code "no_lease".
class LeasedApplication final : public http::Application {
 public:
  // Without an image it is never in the way.
  LeasedApplication(http::Application& inner, const engine::RbdImage* image) : inner_(inner), image_(image) {}

  Admission admit(const http::Request& head) override { return inner_.admit(head); }
  Task<http::Response> respond(http::Request request) override;
  http::Response refuse(http::Code status, const std::string& reason) override { return inner_.refuse(status, reason); }

 private:
  bool leased() const { return image_ == nullptr || image_->leased(); }
  http::Response refusal(const char* outcome) const;

  http::Application& inner_;
  const engine::RbdImage* image_;
};

}  // namespace coppice::api
