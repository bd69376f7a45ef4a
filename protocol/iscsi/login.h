#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "protocol/iscsi/chap.h"
#include "protocol/iscsi/host.h"
#include "protocol/iscsi/negotiation.h"
#include "protocol/iscsi/pdu.h"
#include "protocol/iscsi/text.h"

namespace coppice::iscsi {

// The login phase of one connection (RFC 7143, section 6.3): a response for each request.
class Login {
 public:
  static constexpr int kMaxRequests = 256;

  struct Step {
    LoginPdu response{};
    std::string text;
    std::optional<Refusal> refusal;  // In place of the rest.
    bool complete = false;           // The response starts the full feature phase, if the host admits the session.
  };

  Login(Host& host, Negotiation& negotiation, std::uint16_t portal_group)
      : host_(host), negotiation_(negotiation), portal_group_(portal_group) {}

  // Not to be called again after a refusal or completion.
  Step step(const LoginPdu& request, std::string_view text);

  // A response with no flags and no text, which is all that a refusal needs.
  static LoginPdu bare_response(const LoginPdu& request, LoginStatus status);
  bool started() const { return requests_ > 0; }
  const Identity& identity() const { return identity_; }

 private:
  enum class Stage : std::uint8_t { kSecurity = 0, kOperational = 1, kFullFeature = 3 };

  std::optional<Refusal> check_header();
  std::optional<Refusal> take_text(std::string_view text);
  std::optional<Refusal> answer_keys();
  std::optional<Refusal> identify(Keys& keys);

  Host& host_;
  Negotiation& negotiation_;
  std::uint16_t portal_group_;
  int requests_ = 0;
  LoginPdu request_{};
  Stage stage_ = Stage::kSecurity;
  Identity identity_;
  std::optional<Authentication> authentication_;  // From the first whole request on.
  std::string text_;
  Answer answer_;
};

}  // namespace coppice::iscsi
