#pragma once

#include <atomic>
#include <boost/intrusive/list.hpp>
#include <deque>
#include <memory>
#include <optional>
#include <vector>

#include "protocol/scsi/reservations.h"
#include "protocol/scsi/target.h"
#include "protocol/scsi/tokens.h"

namespace coppice::scsi {

class Request;
class Unit;
struct Path;

// Makes a request part of a unit's task set for as long as it lives, so that resets and preemptions there reach it. A
// request has one for its own LUN, and a copy has one more for each LUN that it uses.
struct Claim : boost::intrusive::list_base_hook<> {
  Claim(Request& by, std::shared_ptr<Path> on);
  Claim(const Claim&) = delete;
  Claim& operator=(const Claim&) = delete;
  ~Claim();

  Request& request;
  const std::shared_ptr<Path> path;
  std::uint64_t abort_round = 0;  // Of the Unit::abort() that hit it first. Guarded by the unit.
};

// What an initiator can learn about a copy command afterwards, by the list identifier that it chose.
struct CopyResult {
  std::uint32_t list_id = 0;
  std::uint8_t service_action = 0;
  bool running = true;
  Outcome outcome;
  std::uint16_t segments = 0;
  std::uint64_t bytes = 0;
  std::optional<TokenBytes> token;
};

// One session's way to one LUN: an I_T_L nexus. It is made when the session first uses the LUN.
struct Path : std::enable_shared_from_this<Path> {
  Path(const Lun& lun, std::uint16_t lun_number, Ports nexus, bool from_loopback);
  Path(const Path&) = delete;
  Path& operator=(const Path&) = delete;
  ~Path();

  const std::shared_ptr<Unit> unit;
  const std::uint16_t number;
  const Ports ports;
  const bool local;
  Executor& executor;
  std::atomic<bool> retired = false;  // The LUN has been unmapped, or the session has ended.

  // For the session's executor only.
  bool read_only;
  bool standby = false;
  std::shared_ptr<Meter> meter;
  std::size_t barriers = 0;  // ORDERED and HEAD OF QUEUE commands under way.
  std::deque<std::shared_ptr<CopyResult>> copy_results;

  // Guarded by the unit. Only the session's executor changes `claims`, so it may read them freely.
  boost::intrusive::list<Claim> claims;
  std::vector<Sense> attentions{Sense::kPowerOnOrReset};
  Rights rights;
};

}  // namespace coppice::scsi
