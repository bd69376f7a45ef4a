// The command table: what the dispatcher checks before a command runs, and what REPORT SUPPORTED OPERATION CODES says.
#pragma once

#include <array>
#include <span>
#include <string_view>

#include "protocol/scsi/sense.h"
#include "protocol/scsi/target.h"

namespace coppice::scsi {

class Request;

// Which conditions of the unit stop a command. From kStatus on, each adds to the one before.
enum class Access : std::uint8_t {
  kAlways,      // None. It is answered for a LUN without a disk too.
  kStatus,      // Unit attentions, and a sanitize under way.
  kUnreserved,  // Another nexus's RESERVE (6 or 10).
  kRead,        // An exclusive access reservation, and a failed sanitize if it touches the medium.
  kControl,     // A write exclusive reservation.
  kWrite,       // Write protection.
};

// A CDB as hex: the operation code, any service action, and a one for every other bit that an initiator may set. The
// control byte is left out.
struct Usage {
  consteval Usage(const char* hex) {
    std::size_t digits = 0;
    for (const char digit : std::string_view(hex)) {
      if (digit == ' ') continue;
      std::uint8_t& byte = bytes.at(digits++ / 2);
      byte = byte * 16 + (digit <= '9' ? digit - '0' : digit - 'a' + 10);
    }
    length = digits / 2 + 1;
  }

  std::array<std::uint8_t, 16> bytes{};
  std::uint8_t length = 0;
};

struct CommandRow {
  static constexpr std::uint8_t kAction = 0x01;  // Byte 1 holds a service action.
  static constexpr std::uint8_t kRange = 0x02;   // It names sectors in the usual fields: see Request::extent.
  static constexpr std::uint8_t kMedium = 0x04;  // It reads or changes sectors. Implied by kRange.
  static constexpr std::uint8_t kUrgent = 0x08;  // For one sector, it does not wait for the volume's limits.
  // A standby port answers those with Access::kAlways, these, and the next by asking the active server. One that has
  // both traits it answers itself if the active server does not.
  static constexpr std::uint8_t kStandby = 0x10;
  static constexpr std::uint8_t kRelayed = 0x20;

  Usage usage;
  Task<Outcome> (*run)(Request&);
  Access access;
  std::uint8_t traits = 0;
  Operation operation = Operation::kOther;

  bool has(std::uint8_t any_trait) const { return (traits & any_trait) != 0; }
  std::uint8_t opcode() const { return usage.bytes[0]; }
  std::uint8_t action() const { return has(kAction) ? usage.bytes[1] & 0x1F : 0; }
};

// In order of operation code and service action.
std::span<const CommandRow> all_commands();
std::span<const CommandRow> commands_with(std::uint8_t opcode);

// Null if the CDB is no command of ours.
const CommandRow* find_command(const Command& command);
// Refuses an unknown command, and any bit that its row does not allow.
Outcome check_cdb(const Command& command, const CommandRow* row);

}  // namespace coppice::scsi
