// Thin provisioning as initiators see it (SBC-3, logical block provisioning).
#include <bit>

#include "protocol/scsi/commands.h"
#include "protocol/scsi/scratch.h"

namespace coppice::scsi {
namespace {

struct UnmapCdb {
  std::uint8_t opcode, anchor;
  Reserved<4> reserved;
  std::uint8_t group;
  Be16 list_length;
  std::uint8_t control;
};
static_assert(kIsLayout<UnmapCdb, 10>);

struct UnmapHeader {
  Be16 data_length, descriptors_length;
  Reserved<4> reserved;
};
static_assert(kIsLayout<UnmapHeader, 8>);

struct LbaStatusCdb {
  std::uint8_t opcode, action;
  Be64 lba;
  Be32 allocation_length;
  std::uint8_t reserved, control;
};
static_assert(kIsLayout<LbaStatusCdb, 16>);

struct LbaStatusHeader {
  Be32 data_length;
  Reserved<4> reserved;
};

struct LbaStatus {
  Be64 lba;
  Be32 sectors;
  std::uint8_t deallocated;
  Reserved<3> reserved;
};
static_assert(kIsLayout<LbaStatusHeader, 8> && kIsLayout<LbaStatus, 16>);

// GET LBA STATUS may stop short, and these keep its cost within bounds on any disk.
constexpr std::size_t kMaxLbaStatusRuns = 512;
constexpr std::uint64_t kMaxLbaStatusRunBytes = 4 * kGiB;
constexpr std::uint64_t kMaxLbaStatusMappedBytes = 4 * kGiB;

struct LogSenseCdb {  // SPC-4.
  std::uint8_t opcode, flags, page, subpage, reserved;
  Be16 first_parameter, allocation_length;
  std::uint8_t control;
};
static_assert(kIsLayout<LogSenseCdb, 10>);

struct LogPageHeader {
  std::uint8_t page, subpage;
  Be16 length;
};

struct ResourceCount {
  Be16 parameter;
  std::uint8_t binary_list = 0x03, length = 8;
  Be32 count;
  std::uint8_t scope;
  Reserved<3> reserved;
};
static_assert(kIsLayout<LogPageHeader, 4> && kIsLayout<ResourceCount, 12>);

constexpr std::uint8_t kSupportedLogPages = 0x00;
constexpr std::uint8_t kProvisioningLogPage = 0x0C;

Task<Status> unmap_extent(Request& request, Extent extent, bool durable) {
  const Tokens::Change change(request.unit().tokens(), extent);
  co_return co_await request.disk().unmap(extent.offset, extent.length, durable);
}

}  // namespace

Task<Outcome> unmap(Request& request) {
  const std::uint16_t length = request.cdb<UnmapCdb>().list_length;
  if (length == 0) co_return {};
  if (length < sizeof(UnmapHeader)) co_return Sense::kParameterListLength;
  ConstBytes bytes;
  CO_TRY(co_await request.receive_list(length, bytes));
  Reader list(bytes);
  const auto header = list.get<UnmapHeader>();
  if (header.descriptors_length > list.rest().size()) co_return Sense::kParameterListLength;
  const std::size_t count = header.descriptors_length / sizeof(RangeDescriptor);  // A last, partial one is ignored.
  if (count > kMaxUnmapRanges) co_return Outcome::bad_parameter(offsetof(UnmapHeader, descriptors_length));

  std::vector<Extent> extents;
  std::uint64_t sectors = 0;
  for (std::size_t index = 0; index < count; ++index) {
    const auto range = list.get<RangeDescriptor>();
    const std::optional<Extent> extent = request.unit().extent_of(range.lba, range.sectors);
    if (!extent) co_return Sense::kLbaOutOfRange;
    sectors += range.sectors;
    if (sectors > kMaxUnmapSectors) {
      co_return Outcome::bad_parameter(sizeof header + index * sizeof range + offsetof(RangeDescriptor, sectors));
    }
    if (extent->length != 0) extents.push_back(*extent);
  }
  for (const Extent& extent : extents) {
    CO_TRY(request.proceed());
    CO_TRY(co_await unmap_extent(request, extent, false));
  }
  CO_TRY(co_await request.settle());
  co_return {};
}

Task<Outcome> write_same(Request& request) {
  constexpr std::uint8_t kUnmap = 0x08;
  constexpr std::uint8_t kNoDataOut = 0x01;
  const Extent extent = request.extent;
  if (extent.length == 0 || extent.length > kMaxWriteSameBytes) {
    co_return Outcome::bad_cdb(request.row->usage.length == 16 ? 10 : 7);
  }
  const std::uint32_t sector_size = request.unit().sector_size();
  const std::uint32_t given = request.flag(kNoDataOut) ? 0 : sector_size;
  request.wanted = given;
  if (request.command.data_out != given) co_return Sense::kInvalidFieldInCommandUnit;
  ConstBytes sector;
  CO_TRY(co_await request.receive_list(given, sector));

  // Holes read as zeros, so any other pattern has to be written even if UNMAP is set.
  if (request.flag(kUnmap) && all_zero(sector)) {
    CO_TRY(co_await unmap_extent(request, extent, !request.conditions.cache_on));
    co_return {};
  }
  for (std::uint64_t at = extent.offset; at < extent.end(); at += kPiece) {
    const Extent piece{at, std::min(kPiece, extent.end() - at)};
    CO_TRY(co_await request.pace(*request.path, Operation::kWrite, piece.length));
    const Tokens::Change change(request.unit().tokens(), piece);
    CO_TRY(co_await write_pattern(request.disk(), piece, sector));
  }
  CO_TRY(co_await request.settle());
  co_return {};
}

Task<Outcome> get_lba_status(Request& request) {
  const auto cdb = request.cdb<LbaStatusCdb>();
  const std::uint32_t sector_size = request.unit().sector_size();
  const std::uint64_t size = request.disk().size();
  if (cdb.lba >= size / sector_size) co_return Sense::kLbaOutOfRange;
  const std::uint64_t room =
      std::max<std::uint64_t>(cdb.allocation_length, sizeof(LbaStatusHeader) + sizeof(LbaStatus));
  const std::size_t most = (room - sizeof(LbaStatusHeader)) / sizeof(LbaStatus);

  std::vector<LbaStatus> found;
  std::uint64_t at = cdb.lba * sector_size;
  std::uint64_t mapped = 0;
  for (std::size_t runs = 0; runs < kMaxLbaStatusRuns && mapped < kMaxLbaStatusMappedBytes && at < size; ++runs) {
    const std::uint64_t limit = std::min(kMaxLbaStatusRunBytes, size - at);
    const Result<Disk::Run> run = co_await request.disk().run_at(at, limit);
    CO_TRY(run);
    const std::uint64_t sectors = run->length / sector_size;
    const std::uint8_t deallocated = run->mapped ? 0 : 1;
    if (!found.empty() && found.back().deallocated == deallocated && found.back().sectors + sectors <= UINT32_MAX) {
      found.back().sectors += sectors;
    } else if (found.size() < most) {
      found.push_back({.lba = at / sector_size, .sectors = sectors, .deallocated = deallocated});
    } else {
      break;
    }
    at += run->length;
    if (run->mapped) mapped += run->length;
  }
  const ConstBytes descriptors = std::as_bytes(std::span(found));
  const LbaStatusHeader header{.data_length = sizeof header.reserved + descriptors.size()};
  co_return request.answer(Writer(header).append(descriptors), cdb.allocation_length);
}

// A MiB, or as much more as it takes to count the disk in 32 bits.
std::uint8_t threshold_exponent(const Unit& unit) {
  const int least = std::countr_zero(kMiB / unit.sector_size());
  return std::max(least, static_cast<int>(std::bit_width(unit.sectors())) - 32);
}

Task<Outcome> log_sense(Request& request) {
  constexpr std::uint8_t kSubpageFormat = 0x40;
  constexpr std::uint8_t kNeverSaved = 0x80;
  constexpr std::uint8_t kAllSubpages = 0xFF;
  constexpr std::uint16_t kAvailable = 1;
  constexpr std::uint16_t kUsed = 2;
  constexpr std::uint8_t kThisUnitOnly = 1;
  constexpr std::uint8_t kShared = 2;

  const auto cdb = request.cdb<LogSenseCdb>();
  LogPageHeader header{.page = static_cast<std::uint8_t>(cdb.page & 0x3F), .subpage = cdb.subpage};
  Writer body;
  if (header.page == kSupportedLogPages && cdb.subpage == kAllSubpages) {
    header.page |= kSubpageFormat;
    body.put(
        std::array<std::uint8_t, 6>{kSupportedLogPages, 0, kSupportedLogPages, kAllSubpages, kProvisioningLogPage});
  } else if (cdb.subpage != 0) {
    co_return Outcome::bad_cdb(offsetof(LogSenseCdb, subpage));
  } else if (header.page == kSupportedLogPages) {
    body.put(kSupportedLogPages).put(kProvisioningLogPage);
  } else if (header.page == kProvisioningLogPage) {
    if (cdb.first_parameter > kUsed) co_return Outcome::bad_cdb(offsetof(LogSenseCdb, first_parameter));
    const Disk::Space space = request.disk().space();
    const std::uint64_t step = std::uint64_t{request.unit().sector_size()} << threshold_exponent(request.unit());
    header.page |= kNeverSaved;
    if (cdb.first_parameter <= kAvailable) {
      body.put(ResourceCount{.parameter = kAvailable, .count = saturate32(space.available / step), .scope = kShared});
    }
    body.put(
        ResourceCount{.parameter = kUsed, .count = saturate32(divide_up(space.used, step)), .scope = kThisUnitOnly});
  } else {
    co_return Outcome::bad_cdb(offsetof(LogSenseCdb, page));
  }
  header.length = body.size();
  co_return request.answer(Writer(header).append(body.bytes()), cdb.allocation_length);
}

}  // namespace coppice::scsi
