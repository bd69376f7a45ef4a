#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/task.h"
#include "protocol/iscsi/chap.h"
#include "protocol/iscsi/pdu.h"
#include "protocol/scsi/target.h"

namespace coppice::iscsi {

// Who logs in, and to what. Names are in lower case.
struct Identity {
  std::string initiator;
  std::string target;  // Empty for discovery.
  Isid isid{};
  std::uint16_t tsih = 0;  // Not zero if it wants to join a session.
  std::uint16_t connection_id = 0;
  std::optional<ChapAccount> account;  // Known once it has authenticated.
};

struct Refusal {
  LoginStatus status;
  std::string reason;  // For the log.
};

// What a session needs of the server around it. Called on the session's executor.
class Host {
 public:
  struct Door {
    std::optional<Refusal> refusal;
    std::vector<ChapAccount> accounts;  // The initiator must prove to be one of these, if there are any.
  };

  struct Admission {
    std::optional<Refusal> refusal;
    std::uint16_t tsih = 0;
    std::unique_ptr<scsi::Nexus> nexus;  // Null for discovery.
  };

  struct Listing {
    std::string target;
    std::vector<std::string> addresses;  // "ADDRESS:PORT,TAG".
  };

  enum class Ending : std::uint8_t { kOrderly, kLoginFailed, kProtocolError };

  // At the start of a login.
  virtual Door knock(const Identity& identity) = 0;
  // At its end. Returns once any session that this one replaces is gone. `identity` outlives the task.
  virtual Task<Admission> admit(const Identity& identity) = 0;
  // The targets that the initiator may use.
  virtual std::vector<Listing> list_targets(const Identity& identity) = 0;
  // A cold reset: ends every other session of the target.
  virtual void end_other_sessions() = 0;

  // The session has output. Do not call back into it from here, nor from the two below.
  virtual void output_ready() = 0;
  // A PDU was refused, and the session goes on.
  virtual void rejected(const std::string& reason) = 0;
  // The session takes no more input: send its remaining output, then close the connection.
  virtual void ended(Ending ending, const std::string& reason) = 0;

 protected:
  ~Host() = default;
};

}  // namespace coppice::iscsi
