#pragma once

#include <cstdint>
#include <string>

#include "protocol/iscsi/host.h"
#include "protocol/iscsi/negotiation.h"
#include "protocol/iscsi/pdu.h"
#include "protocol/iscsi/text.h"

namespace coppice::iscsi {

// Text requests after login, SendTargets above all. Both the request and the answer may span PDUs.
class TextExchange {
 public:
  struct Step {
    Header response;
    std::string text;
  };

  TextExchange(Host& host, Negotiation& negotiation) : host_(host), negotiation_(negotiation) {}

  // A failure forgets the exchange; the request is to be rejected.
  Result<Step> step(const Identity& identity, const Header& request, std::string_view text);

 private:
  Status take_text(const Identity& identity, const Header& request, std::string_view text);
  void send_targets(const Identity& identity, std::string_view which);
  void reset();

  Host& host_;
  Negotiation& negotiation_;
  std::uint32_t tag_ = kNoTag;  // Of the exchange that is open.
  std::string text_;
  Answer answer_;
};

}  // namespace coppice::iscsi
