#include "protocol/scsi/sense.h"

#include "protocol/scsi/wire.h"

namespace coppice::scsi {
namespace {

struct FixedSense {  // SPC-4, fixed format sense data.
  std::uint8_t response_code, obsolete, key;
  Be32 information;
  std::uint8_t additional_length = 10;
  Be32 command_specific;
  Be16 code;
  std::uint8_t replaceable_unit, specific_flags;
  Be16 specific;
};
static_assert(kIsLayout<FixedSense, 18>);

struct DescriptorSense {
  std::uint8_t response_code = 0x72;
  Be24 key_and_code;
  Reserved<3> reserved;
  std::uint8_t additional_length;
};
static_assert(kIsLayout<DescriptorSense, 8>);

struct InformationDescriptor {
  std::uint8_t type = 0x00, length = 10, valid = 0x80, reserved;
  Be64 information;
};
static_assert(kIsLayout<InformationDescriptor, 12>);

struct KeySpecificDescriptor {
  std::uint8_t type = 0x02, length = 6;
  Reserved<2> reserved;
  std::uint8_t flags;
  Be16 specific;
  std::uint8_t padding;
};
static_assert(kIsLayout<KeySpecificDescriptor, 8>);

Sense sense_for(ErrorCode code) {
  switch (code) {
    case ErrorCode::kOutOfRange:
      return Sense::kLbaOutOfRange;
    case ErrorCode::kReadOnly:
      return Sense::kWriteProtected;
    case ErrorCode::kMasked:
      return Sense::kAccessDenied;
    case ErrorCode::kNoSpace:
      return Sense::kOutOfSpace;
    case ErrorCode::kCorrupt:
      return Sense::kUnrecoveredReadError;
    case ErrorCode::kNotFound:
      return Sense::kLunNotSupported;
    case ErrorCode::kCancelled:
    case ErrorCode::kBusy:
      return Sense::kAborted;
    default:
      return Sense::kInternalFailure;
  }
}

}  // namespace

Outcome::Outcome(const Error& error) : Outcome(sense_for(error.code)) {}

Outcome Outcome::at(Sense sense, std::uint64_t information) {
  Outcome outcome(sense);
  outcome.information_ = information;
  return outcome;
}

std::vector<std::byte> Outcome::sense_data(bool descriptor_format) const {
  const auto code = static_cast<std::uint32_t>(sense_);
  if (!descriptor_format) {
    const bool fits = information_ && *information_ <= UINT32_MAX;
    return Writer(FixedSense{.response_code = static_cast<std::uint8_t>(fits ? 0xF0 : 0x70),
                             .key = static_cast<std::uint8_t>(code >> 16),
                             .information = fits ? *information_ : 0,
                             .code = code & 0xFFFF,
                             .specific_flags = specific_flags_,
                             .specific = specific_})
        .take();
  }
  Writer descriptors;
  if (information_) descriptors.put(InformationDescriptor{.information = *information_});
  if (specific_flags_ != 0) descriptors.put(KeySpecificDescriptor{.flags = specific_flags_, .specific = specific_});
  const auto length = static_cast<std::uint8_t>(descriptors.size());
  return Writer(DescriptorSense{.key_and_code = code, .additional_length = length}).append(descriptors.bytes()).take();
}

}  // namespace coppice::scsi
