// How a command ends: a status and, with CHECK CONDITION, sense data.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "base/result.h"

namespace coppice::scsi {

enum class StatusCode : std::uint8_t {
  kGood = 0x00,
  kCheckCondition = 0x02,
  kReservationConflict = 0x18,
  kTaskAborted = 0x40,
};

// The sense key, the additional sense code and its qualifier, a byte each.
enum class Sense : std::uint32_t {
  kNone = 0,
  kNeedsOperator = 0x02'04'03,
  kStateInTransition = 0x02'04'0A,
  kPortInStandby = 0x02'04'0B,
  kSanitizeInProgress = 0x02'04'1B,
  kUnrecoveredReadError = 0x03'11'00,
  kSanitizeFailed = 0x03'31'03,
  kSelfTestFailed = 0x04'3E'03,
  kInternalFailure = 0x04'44'00,
  kOperationInProgress = 0x05'00'16,
  kInvalidFieldInCommandUnit = 0x05'0E'03,
  kParameterListLength = 0x05'1A'00,
  kInvalidOpcode = 0x05'20'00,
  kLbaOutOfRange = 0x05'21'00,
  kUnsupportedTokenType = 0x05'23'01,
  kTokenUnknown = 0x05'23'04,
  kTokenDeleted = 0x05'23'06,
  kTokenExpired = 0x05'23'07,
  kTokenCancelled = 0x05'23'08,
  kInvalidTokenLength = 0x05'23'0A,
  kInvalidFieldInCdb = 0x05'24'00,
  kLunNotSupported = 0x05'25'00,
  kInvalidFieldInList = 0x05'26'00,
  kInvalidRelease = 0x05'26'04,
  kTooManyTargetDescriptors = 0x05'26'06,
  kUnsupportedTargetDescriptor = 0x05'26'07,
  kTooManySegmentDescriptors = 0x05'26'08,
  kUnsupportedSegmentDescriptor = 0x05'26'09,
  kInlineDataTooLong = 0x05'26'0B,
  kInvalidMessage = 0x05'49'00,
  kTooManyRegistrations = 0x05'55'04,
  kMediumMayHaveChanged = 0x06'28'00,
  kPowerOnOrReset = 0x06'29'00,
  kTargetReset = 0x06'29'02,
  kLunReset = 0x06'29'03,
  kModeParametersChanged = 0x06'2A'01,
  kReservationsPreempted = 0x06'2A'03,
  kReservationsReleased = 0x06'2A'04,
  kRegistrationsPreempted = 0x06'2A'05,
  kAccessStateChanged = 0x06'2A'06,
  kCapacityChanged = 0x06'2A'09,
  kSoftThresholdReached = 0x06'38'07,
  kLunListChanged = 0x06'3F'0E,
  kAccessDenied = 0x07'20'02,
  kWriteProtected = 0x07'27'00,
  kSoftwareWriteProtected = 0x07'27'02,
  kOutOfSpace = 0x07'27'07,
  kCopyAborted = 0x0A'00'00,
  kUnreachableCopyTarget = 0x0A'08'04,
  kCopyTargetNotReachable = 0x0A'0D'02,
  kWrongCopyTargetType = 0x0A'0D'03,
  kCopyDataUnderrun = 0x0A'0D'04,
  kInexactSegment = 0x0A'26'0A,
  kAborted = 0x0B'00'00,
  kMiscompare = 0x0E'1D'00,
};

constexpr bool is_attention(Sense sense) { return static_cast<std::uint32_t>(sense) >> 16 == 0x06; }

// True if GOOD. It works with TRY and CO_TRY, and a disk's Error converts to it.
class [[nodiscard]] Outcome {
 public:
  Outcome() = default;
  Outcome(StatusCode status) : status_(status) {}
  Outcome(Sense sense) : status_(StatusCode::kCheckCondition), sense_(sense) {}
  Outcome(const Error& error);

  // An invalid field, by the offset of its first byte.
  static Outcome bad_cdb(std::uint16_t byte) { return {Sense::kInvalidFieldInCdb, kValid | kInCdb, byte}; }
  static Outcome bad_parameter(std::uint16_t byte) { return {Sense::kInvalidFieldInList, kValid, byte}; }
  // `progress` is in 65536ths.
  static Outcome sanitizing(std::uint16_t progress) { return {Sense::kSanitizeInProgress, kValid, progress}; }
  // With an INFORMATION field: the sector that is damaged, or the offset of the first byte that differs.
  static Outcome at(Sense sense, std::uint64_t information);

  explicit operator bool() const { return status_ == StatusCode::kGood; }
  const Outcome& error() const { return *this; }
  StatusCode status() const { return status_; }
  Sense sense() const { return sense_; }

  std::vector<std::byte> sense_data(bool descriptor_format) const;

 private:
  static constexpr std::uint8_t kValid = 0x80;
  static constexpr std::uint8_t kInCdb = 0x40;

  Outcome(Sense sense, std::uint8_t flags, std::uint16_t specific)
      : status_(StatusCode::kCheckCondition), specific_flags_(flags), specific_(specific), sense_(sense) {}

  StatusCode status_ = StatusCode::kGood;
  std::uint8_t specific_flags_ = 0;
  std::uint16_t specific_ = 0;
  Sense sense_ = Sense::kNone;
  std::optional<std::uint64_t> information_;
};

}  // namespace coppice::scsi
