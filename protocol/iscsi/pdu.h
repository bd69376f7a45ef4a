// The layouts of RFC 7143, section 11.
#pragma once

#include <array>
#include <bit>
#include <boost/endian/arithmetic.hpp>
#include <cstdint>

#include "base/bytes.h"

namespace coppice::iscsi {

using Be16 = boost::endian::big_uint16_t;
using Be24 = boost::endian::big_uint24_t;
using Be32 = boost::endian::big_uint32_t;
using Be64 = boost::endian::big_uint64_t;
using Isid = std::array<std::uint8_t, 6>;

enum class Opcode : std::uint8_t {
  kNopOut = 0x00,
  kCommand = 0x01,
  kTaskRequest = 0x02,
  kLoginRequest = 0x03,
  kTextRequest = 0x04,
  kDataOut = 0x05,
  kLogoutRequest = 0x06,
  kSnack = 0x10,
  kNopIn = 0x20,
  kResponse = 0x21,
  kTaskResponse = 0x22,
  kLoginResponse = 0x23,
  kTextResponse = 0x24,
  kDataIn = 0x25,
  kLogoutResponse = 0x26,
  kReadyToTransfer = 0x31,
  kReject = 0x3f,
};

inline constexpr std::uint8_t kImmediate = 0x40;  // Beside the opcode. The rest are in `flags`.
inline constexpr std::uint8_t kFinal = 0x80;
inline constexpr std::uint8_t kTransit = 0x80;
inline constexpr std::uint8_t kContinue = 0x40;
inline constexpr std::uint8_t kReads = 0x40;
inline constexpr std::uint8_t kWrites = 0x20;
inline constexpr std::uint8_t kOverflow = 0x04;
inline constexpr std::uint8_t kUnderflow = 0x02;
inline constexpr std::uint8_t kHasStatus = 0x01;

inline constexpr std::uint32_t kNoTag = 0xffffffff;

// The basic header segment, with the fields that data, status, NOP, text and reject PDUs share.
struct Header {
  std::uint8_t code = 0, flags = 0, response = 0, status = 0;
  std::uint8_t extra_words = 0;  // The length of the additional header segments.
  Be24 data_length = 0;
  Be64 lun = 0;
  Be32 tag = 0;
  Be32 transfer_tag = 0;
  Be32 number = 0;    // CmdSN from the initiator, StatSN from the target.
  Be32 expected = 0;  // ExpStatSN, or ExpCmdSN.
  Be32 max_cmd_sn = 0;
  Be32 data_sn = 0;  // Or R2TSN, or ExpDataSN.
  Be32 offset = 0;
  Be32 count = 0;  // The residual, or the length that an R2T asks for.

  Opcode opcode() const { return static_cast<Opcode>(code & 0x3f); }
  bool immediate() const { return (code & kImmediate) != 0; }
  bool has(std::uint8_t flag) const { return (flags & flag) != 0; }
};

struct CommandPdu {
  std::uint8_t code, flags;
  Be16 reserved;
  Be32 lengths;
  Be64 lun;
  Be32 tag, transfer_length, cmd_sn, exp_stat_sn;
  std::array<std::byte, 16> cdb;
};

struct TaskRequestPdu {
  std::uint8_t code, function;
  Be16 reserved;
  Be32 lengths;
  Be64 lun;
  Be32 tag, referenced_tag, cmd_sn, exp_stat_sn, referenced_cmd_sn;
  std::array<std::byte, 12> unused;
};

// Request and response. A logout request has its connection's id in the same place.
struct LoginPdu {
  std::uint8_t code, flags, version_max, version_min;
  Be32 lengths;
  Isid isid;
  Be16 tsih;
  Be32 tag;
  Be16 connection_id, reserved;
  Be32 number, expected, max_cmd_sn;
  Be16 status;
  std::array<std::byte, 10> unused;
};

static_assert(sizeof(Header) == 48 && sizeof(CommandPdu) == 48 && sizeof(TaskRequestPdu) == 48 &&
              sizeof(LoginPdu) == 48 && alignof(Header) == 1);

enum class LoginStatus : std::uint16_t {
  kSuccess = 0x0000,
  kInitiatorError = 0x0200,
  kAuthenticationFailed = 0x0201,
  kForbidden = 0x0202,
  kNotFound = 0x0203,
  kUnsupportedVersion = 0x0205,
  kTooManyConnections = 0x0206,
  kMissingParameter = 0x0207,
  kUnsupportedSessionType = 0x0209,
  kNoSuchSession = 0x020a,
  kInvalidDuringLogin = 0x020b,
  kUnavailable = 0x0301,
  kOutOfResources = 0x0302,
};

enum class RejectReason : std::uint8_t {
  kDataDigest = 0x02,
  kProtocolError = 0x04,
  kNotSupported = 0x05,
  kTooManyImmediate = 0x06,
  kTaskInProgress = 0x07,
  kInvalidField = 0x09,
};

// The start of a final PDU that answers the task `tag`.
inline Header answer_to(std::uint32_t tag, Opcode opcode) {
  return {.code = static_cast<std::uint8_t>(opcode), .flags = kFinal, .tag = tag};
}

// The bytes that bring a data segment to a whole number of words.
constexpr std::size_t padding_for(std::size_t length) { return -length % 4; }

// Serial number arithmetic (RFC 1982).
constexpr bool precedes(std::uint32_t first, std::uint32_t second) {
  return static_cast<std::int32_t>(first - second) < 0;
}

}  // namespace coppice::iscsi
