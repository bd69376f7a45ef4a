#include "protocol/iscsi/text_exchange.h"

#include <algorithm>

namespace coppice::iscsi {
namespace {

constexpr std::uint32_t kMoreToCome = 1;  // The transfer tag. One exchange is open at a time, so one value serves.

}  // namespace

Result<TextExchange::Step> TextExchange::step(const Identity& identity, const Header& request, std::string_view text) {
  if (request.transfer_tag == kNoTag) {
    reset();
    tag_ = request.tag;
  }
  if (const Status taken = take_text(identity, request, text); !taken) {
    reset();
    return taken.error();
  }

  Step step{.response = answer_to(request.tag, Opcode::kTextResponse),
            .text = answer_.take(std::min(negotiation_.parameters().send_segment, kMaxSegment))};
  if (answer_.empty() && request.has(kFinal)) {
    step.response.transfer_tag = kNoTag;
    reset();
  } else {
    step.response.flags = answer_.empty() ? 0 : kContinue;
    step.response.transfer_tag = kMoreToCome;
  }
  return step;
}

Status TextExchange::take_text(const Identity& identity, const Header& request, std::string_view text) {
  if (request.tag != tag_ || tag_ == kNoTag ||
      (request.transfer_tag != kNoTag && request.transfer_tag != kMoreToCome)) {
    return Error(ErrorCode::kInvalid, "it continued a text exchange that is not open");
  }
  if ((request.has(kContinue) && request.has(kFinal)) || (!answer_.empty() && !text.empty())) {
    return Error(ErrorCode::kInvalid, "it sent text out of turn");
  }
  if (text_.size() + text.size() > kMaxText) return Error(ErrorCode::kInvalid, "its text request is too long");
  text_ += text;
  if (request.has(kContinue)) return {};

  const std::string whole = std::exchange(text_, {});
  Result<Keys> keys = Keys::parse(whole);
  TRY(keys);
  if (const auto which = keys->take("SendTargets")) send_targets(identity, *which);
  return negotiation_.answer(*keys, answer_, false);
}

// RFC 7143, appendix C. A normal session learns only of its own target: it has not passed discovery's CHAP.
void TextExchange::send_targets(const Identity& identity, std::string_view which) {
  const bool discovery = identity.target.empty();
  const bool all = which == "All";
  if (all && !discovery) {
    answer_.add("SendTargets", "Reject");
    return;
  }
  const std::string wanted = which.empty() ? identity.target : normal_name(which).value_or("");
  if (!discovery && wanted != identity.target) return;
  for (const Host::Listing& listing : host_.list_targets(identity)) {
    if (!all && listing.target != wanted) continue;
    answer_.add("TargetName", listing.target);
    for (const std::string& address : listing.addresses) answer_.add("TargetAddress", address);
  }
}

void TextExchange::reset() {
  tag_ = kNoTag;
  text_ = std::string();
  answer_ = {};
}

}  // namespace coppice::iscsi
