#include "protocol/iscsi/login.h"

#include <utility>

namespace coppice::iscsi {
namespace {

constexpr std::uint8_t kCurrentStageBits = 0x0c;
constexpr std::uint8_t kNextStageBits = 0x03;

Refusal initiator_error(std::string reason) { return {LoginStatus::kInitiatorError, std::move(reason)}; }

}  // namespace

Login::Step Login::step(const LoginPdu& request, std::string_view text) {
  request_ = request;
  std::optional<Refusal> refused = check_header();
  if (!refused) refused = take_text(text);
  if (refused) return {.refusal = refused};

  Step step{.response = bare_response(request, LoginStatus::kSuccess), .text = answer_.take(kLoginSegment)};
  step.response.flags = request.flags & kCurrentStageBits;
  if (!answer_.empty()) {
    step.response.flags |= kContinue;
  } else if ((request.flags & kTransit) != 0 && authentication_->passed()) {
    step.response.flags |= request.flags & (kTransit | kNextStageBits);
    stage_ = static_cast<Stage>(request.flags & kNextStageBits);
    step.complete = stage_ == Stage::kFullFeature;
    identity_.account = authentication_->account();
  }
  return step;
}

LoginPdu Login::bare_response(const LoginPdu& request, LoginStatus status) {
  return {.code = static_cast<std::uint8_t>(Opcode::kLoginResponse),
          .isid = request.isid,
          .tsih = request.tsih,
          .tag = request.tag,
          .status = static_cast<std::uint16_t>(status)};
}

std::optional<Refusal> Login::check_header() {
  const auto current = static_cast<Stage>((request_.flags & kCurrentStageBits) >> 2);
  const auto next = static_cast<Stage>(request_.flags & kNextStageBits);
  if (++requests_ == 1) {
    identity_ = {.isid = request_.isid, .tsih = request_.tsih, .connection_id = request_.connection_id};
    if (current == Stage::kOperational) stage_ = current;
  }
  if (requests_ > kMaxRequests) return initiator_error("its login took too many steps");
  if (request_.version_min != 0) return Refusal{LoginStatus::kUnsupportedVersion, "it needs a later iSCSI version"};
  if (request_.isid != identity_.isid || request_.tsih != identity_.tsih ||
      request_.connection_id != identity_.connection_id) {
    return initiator_error("it changed its session or connection id during login");
  }
  if (current != stage_) return initiator_error("it is in the wrong login stage");
  const bool may_transit = (request_.flags & kContinue) == 0 && next > current &&
                           (next == Stage::kOperational || next == Stage::kFullFeature);
  if ((request_.flags & kTransit) != 0 && !may_transit)
    return initiator_error("it asked for an impossible login stage");
  return std::nullopt;
}

std::optional<Refusal> Login::take_text(std::string_view text) {
  if (!answer_.empty()) {
    if (text.empty()) return std::nullopt;
    return initiator_error("it sent keys before it had our whole answer");
  }
  if (text_.size() + text.size() > kMaxText) return initiator_error("its login text is too long");
  text_ += text;
  if ((request_.flags & kContinue) != 0) return std::nullopt;
  std::optional<Refusal> refused = answer_keys();
  text_ = std::string();
  return refused;
}

std::optional<Refusal> Login::answer_keys() {
  Result<Keys> keys = Keys::parse(text_);
  if (!keys) return initiator_error(keys.error().message);
  if (auto refused = identify(*keys)) return refused;

  if (stage_ == Stage::kSecurity) {
    const Status stepped = authentication_->step(*keys, answer_);
    if (!stepped) return Refusal{LoginStatus::kAuthenticationFailed, stepped.error().message};
  }
  const bool skips = stage_ != Stage::kSecurity || ((request_.flags & kTransit) != 0 && !authentication_->started());
  if (skips && !authentication_->passed()) {
    return Refusal{LoginStatus::kAuthenticationFailed, "it tried to skip CHAP, which is required"};
  }

  const Status answered = negotiation_.answer(*keys, answer_, true);
  if (!answered) return initiator_error(answered.error().message);
  return std::nullopt;
}

// The first request says who is calling. Later ones may repeat that, as libiscsi does, but not change it.
std::optional<Refusal> Login::identify(Keys& keys) {
  const auto initiator = keys.take("InitiatorName");
  const auto target = keys.take("TargetName");
  const auto type = keys.take("SessionType");
  if (authentication_) {
    const bool discovery = identity_.target.empty();
    if ((initiator && normal_name(*initiator) != identity_.initiator) ||
        (target && !discovery && normal_name(*target) != identity_.target) ||
        (type && *type != (discovery ? "Discovery" : "Normal"))) {
      return initiator_error("it changed its name, target or session type during login");
    }
    return std::nullopt;
  }

  if (!initiator) return Refusal{LoginStatus::kMissingParameter, "it sent no InitiatorName"};
  identity_.initiator = normal_name(*initiator).value_or("");
  if (identity_.initiator.empty()) return initiator_error(quote(*initiator) + " is not an iSCSI name");
  if (type.value_or("Normal") == "Normal") {
    if (!target) return Refusal{LoginStatus::kMissingParameter, "it sent no TargetName"};
    identity_.target = normal_name(*target).value_or("");
    if (identity_.target.empty()) return Refusal{LoginStatus::kNotFound, quote(*target) + " is not an iSCSI name"};
  } else if (*type != "Discovery") {
    return Refusal{LoginStatus::kUnsupportedSessionType, "there is no session type " + quote(*type)};
  }

  if (identity_.target.empty()) negotiation_.limit_to_discovery();
  Host::Door door = host_.knock(identity_);
  if (door.refusal) return door.refusal;
  authentication_.emplace(std::move(door.accounts));
  if (target) answer_.add("TargetPortalGroupTag", std::to_string(portal_group_));
  return std::nullopt;
}

}  // namespace coppice::iscsi
