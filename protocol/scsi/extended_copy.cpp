// EXTENDED COPY (LID1) and RECEIVE COPY RESULTS, as ESXi and sg_xcopy use them (SPC-4).
#include "protocol/scsi/commands.h"
#include "protocol/scsi/copy.h"

namespace coppice::scsi {
namespace {

struct ListHeader {
  std::uint8_t list_id, flags;
  Be16 devices_length;
  Reserved<4> reserved;
  Be32 segments_length, inline_length;
};
static_assert(kIsLayout<ListHeader, 16>);

enum class ListIdUsage : std::uint8_t { kHold, kReserved, kDiscard, kNone };

struct DeviceDescriptor {
  std::uint8_t type, device_type;
  Be16 initiator_port;
  std::uint8_t code_set, designator_type, reserved, designator_length;
  std::array<std::byte, 20> designator;
  std::uint8_t pad;
  Be24 sector_size;
};
static_assert(kIsLayout<DeviceDescriptor, 32>);

struct SegmentDescriptor {
  std::uint8_t type, flags;
  Be16 length, source, destination;
  Reserved<2> reserved;
  Be16 sectors;
  Be64 source_lba, destination_lba;
};
static_assert(kIsLayout<SegmentDescriptor, 28>);

struct ResultsCdb {
  std::uint8_t opcode, action, list_id;
  Reserved<7> reserved;
  Be32 allocation_length;
  std::uint8_t padding, control;
};
static_assert(kIsLayout<ResultsCdb, 16>);

struct CopyStatus {
  Be32 length = 8;
  std::uint8_t status;
  Be16 segments;
  std::uint8_t count_unit;  // Bytes.
  Be32 count;
};
static_assert(kIsLayout<CopyStatus, 12>);
static_assert(std::uint64_t{kMaxCopySegments} * kMaxCopySegmentBytes <= UINT32_MAX);

struct OperatingParameters {
  Be32 length = 42;
  std::uint8_t no_list_id = 1;
  Reserved<3> reserved;
  Be16 max_devices = kMaxCopyDevices, max_segments = kMaxCopySegments;
  Be32 max_descriptor_bytes = kMaxCopyDescriptorBytes, max_segment_bytes = kMaxCopySegmentBytes;
  Be32 max_inline_bytes, held_data_limit, max_stream_transfer;
  Reserved<2> padding;
  Be16 concurrent_copies = kMaxCopyResults;
  std::uint8_t identified_copies = kMaxCopyResults, segment_granularity, inline_granularity, held_granularity;
  Reserved<3> more_padding;
  std::uint8_t type_count = 2;
  std::array<std::uint8_t, 2> types = {kBlockToBlockSegment, kIdentificationDescriptor};
};
static_assert(kIsLayout<OperatingParameters, 46>);

struct Segment {
  Path* from = nullptr;
  Extent source;
  Path* to = nullptr;
  std::uint64_t offset = 0;
};

// Checks a whole parameter list and turns it into segments, so that a wrong one changes nothing.
class Plan {
 public:
  explicit Plan(Copier& copier) : copier_(copier) {}

  Outcome parse(ConstBytes bytes) {
    Reader list(bytes);
    const auto header = list.get<ListHeader>();
    const ConstBytes devices = list.take(header.devices_length);
    const ConstBytes segments = list.take(header.segments_length);
    list.take(header.inline_length);
    if (list.overrun() || devices.size() + segments.size() > kMaxCopyDescriptorBytes)
      return Sense::kParameterListLength;
    if (header.inline_length != 0) return Sense::kInlineDataTooLong;
    TRY(parse_devices(devices));
    std::vector<SegmentDescriptor> descriptors;
    TRY(parse_segments(segments, sizeof header + devices.size(), descriptors));
    for (std::size_t index = 0; index < descriptors.size(); ++index) {
      TRY(add(descriptors[index], sizeof header + devices.size() + index * sizeof(SegmentDescriptor)));
    }
    return {};
  }

  const std::vector<Segment>& segments() const { return segments_; }

 private:
  Outcome parse_devices(ConstBytes bytes) {
    for (Reader in(bytes); !in.empty();) {
      const auto device = in.get<DeviceDescriptor>();
      if (device.type != kIdentificationDescriptor) return Sense::kUnsupportedTargetDescriptor;
      if (in.overrun()) return Sense::kParameterListLength;
      if (devices_.size() == kMaxCopyDevices) return Sense::kTooManyTargetDescriptors;
      devices_.push_back(device);
    }
    return {};
  }

  static Outcome parse_segments(ConstBytes bytes, std::size_t position, std::vector<SegmentDescriptor>& descriptors) {
    for (Reader in(bytes); !in.empty(); position += sizeof(SegmentDescriptor)) {
      const auto segment = in.get<SegmentDescriptor>();
      if (segment.type != kBlockToBlockSegment) return Sense::kUnsupportedSegmentDescriptor;
      if (in.overrun()) return Sense::kParameterListLength;
      if (segment.length != sizeof segment - offsetof(SegmentDescriptor, source)) {
        return Outcome::bad_parameter(position + offsetof(SegmentDescriptor, length));
      }
      if (descriptors.size() == kMaxCopySegments) return Sense::kTooManySegmentDescriptors;
      descriptors.push_back(segment);
    }
    return {};
  }

  Outcome open(std::size_t index, Access access, Path*& path) {
    constexpr std::uint8_t kNullDevice = 0x20;
    constexpr std::uint8_t kNaaOfUnit = 0x03;
    if (index >= devices_.size()) return Sense::kUnreachableCopyTarget;
    const DeviceDescriptor& device = devices_[index];
    const std::size_t position = sizeof(ListHeader) + index * sizeof device;
    if ((device.device_type & kNullDevice) != 0) return Sense::kUnreachableCopyTarget;
    if ((device.device_type & 0x1F) != 0) return Sense::kWrongCopyTargetType;
    if (device.designator_length > device.designator.size()) {
      return Outcome::bad_parameter(position + offsetof(DeviceDescriptor, designator_length));
    }
    const bool by_naa = (device.designator_type & 0x3F) == kNaaOfUnit;
    path = by_naa ? copier_.open(std::span(device.designator).first(device.designator_length)) : nullptr;
    if (path == nullptr) return Sense::kCopyTargetNotReachable;
    if (device.sector_size != 0 && device.sector_size != path->unit->sector_size()) {
      return Outcome::bad_parameter(position + offsetof(DeviceDescriptor, sector_size));
    }
    return copier_.permit(*path, access);
  }

  Outcome add(const SegmentDescriptor& descriptor, std::size_t position) {
    constexpr std::uint8_t kCountsDestination = 0x02;
    Segment segment;
    TRY(open(descriptor.source, Access::kRead, segment.from));
    TRY(open(descriptor.destination, Access::kWrite, segment.to));
    const Unit& from = *segment.from->unit;
    const Unit& to = *segment.to->unit;
    const Unit& counted = (descriptor.flags & kCountsDestination) != 0 ? to : from;
    const std::uint64_t length = std::uint64_t{descriptor.sectors} * counted.sector_size();
    if (length > kMaxCopySegmentBytes) return Outcome::bad_parameter(position + offsetof(SegmentDescriptor, sectors));
    if (length % from.sector_size() != 0 || length % to.sector_size() != 0) return Sense::kInexactSegment;
    const std::optional<Extent> source = from.extent_of(descriptor.source_lba, length / from.sector_size());
    const std::optional<Extent> destination = to.extent_of(descriptor.destination_lba, length / to.sector_size());
    if (!source || !destination) return Sense::kCopyAborted;
    segment.source = *source;
    segment.offset = destination->offset;
    segments_.push_back(segment);
    return {};
  }

  Copier& copier_;
  std::vector<DeviceDescriptor> devices_;
  std::vector<Segment> segments_;
};

Task<Outcome> run_segments(Copier& copier, ConstBytes list, CopyResult& result) {
  Plan plan(copier);
  CO_TRY(plan.parse(list));
  Outcome outcome;
  for (const Segment& segment : plan.segments()) {
    ++result.segments;
    outcome = co_await copier.copy(*segment.from, segment.source, *segment.to, segment.offset);
    if (!outcome) break;
  }
  outcome = co_await copier.settle(outcome);
  result.bytes = copier.bytes_done();
  co_return outcome;
}

}  // namespace

Task<Outcome> extended_copy(Request& request) {
  ConstBytes list;
  CO_TRY(co_await request.receive_list(request.cdb<CopyOutCdb>().list_length, list));
  if (list.empty()) co_return {};
  if (list.size() < sizeof(ListHeader)) co_return Sense::kParameterListLength;
  const auto header = load<ListHeader>(list);
  const auto usage = static_cast<ListIdUsage>(header.flags >> 3 & 3);
  if (usage == ListIdUsage::kReserved) co_return Outcome::bad_parameter(offsetof(ListHeader, flags));
  if (usage == ListIdUsage::kNone && header.list_id != 0) co_return Outcome::bad_parameter(0);

  const std::shared_ptr<CopyResult> result = usage == ListIdUsage::kNone
                                                 ? std::make_shared<CopyResult>()
                                                 : begin_result(*request.path, header.list_id, kExtendedCopy);
  if (!result) co_return Sense::kOperationInProgress;
  Copier copier(request);
  const Outcome outcome = co_await run_segments(copier, list, *result);
  co_return end_result(request, *result, outcome);
}

Task<Outcome> receive_copy_status(Request& request) {
  enum : std::uint8_t { kRunning, kSucceeded, kFailed };
  const auto cdb = request.cdb<ResultsCdb>();
  const CopyResult* result = find_result(*request.path, cdb.list_id);
  if (result == nullptr || result->service_action != kExtendedCopy) {
    co_return Outcome::bad_cdb(offsetof(ResultsCdb, list_id));
  }
  const std::uint8_t ended = result->outcome ? kSucceeded : kFailed;
  const CopyStatus status{
      .status = result->running ? std::uint8_t{kRunning} : ended, .segments = result->segments, .count = result->bytes};
  co_return request.answer(Writer(status), cdb.allocation_length);
}

Task<Outcome> receive_copy_parameters(Request& request) {
  const OperatingParameters parameters{};
  co_return request.answer(Writer(parameters), request.cdb<ResultsCdb>().allocation_length);
}

}  // namespace coppice::scsi
