// Windows' offloaded data transfer: POPULATE TOKEN, WRITE USING TOKEN (SBC-3), RECEIVE ROD TOKEN INFORMATION (SPC-4).
#include "base/random.h"
#include "protocol/scsi/commands.h"
#include "protocol/scsi/copy.h"

namespace coppice::scsi {
namespace {

struct PopulateList {  // Followed by range descriptors.
  Be16 data_length;
  std::uint8_t flags, reserved;
  Be32 timeout, rod_type;
  Reserved<2> padding;
  Be16 ranges_length;
};
static_assert(kIsLayout<PopulateList, 16>);

struct WriteList {  // Followed by range descriptors.
  Be16 data_length;
  std::uint8_t flags;
  Reserved<5> reserved;
  Be64 offset;  // Into the token's data, in sectors of the destination.
  TokenBytes token;
  Reserved<6> padding;
  Be16 ranges_length;
};
static_assert(kIsLayout<WriteList, 536>);

constexpr std::uint16_t kTokenLength = 504;

struct Token {
  Be32 rod_type;
  Reserved<2> reserved;
  Be16 length;
  std::array<std::byte, 8> id;
  // The unit that made it, as an identification descriptor.
  std::uint8_t creator_type;
  Reserved<3> creator_device;
  std::uint8_t code_set, designator_type, creator_reserved, naa_length;
  std::array<std::byte, 20> naa;
  Be32 creator_sector_size;
  Be64 bytes_high, bytes;
  Reserved<32> padding;
  Be32 sector_size;
  Reserved<156> device_specific;
  std::array<std::byte, 256> secret;
};
static_assert(kIsLayout<Token, sizeof(TokenBytes)>);

struct InformationCdb {
  std::uint8_t opcode, action;
  Be32 list_id;
  Reserved<4> reserved;
  Be32 allocation_length;
  std::uint8_t padding, control;
};
static_assert(kIsLayout<InformationCdb, 16>);

struct Information {  // After the length of all, and before the sense data and the token.
  std::uint8_t service_action, status;
  Be16 operations;
  Be32 poll_milliseconds;
  std::uint8_t completion_status, sense_field_length, sense_length;
  std::uint8_t count_unit = 0xF1;  // Sectors.
  Be64 count;
  Be16 segments;
  Reserved<6> reserved;
};
static_assert(kIsLayout<Information, 28>);

// The ranges that follow the header of either list, without the empty ones.
template <class List>
Outcome parse_ranges(const Unit& unit, ConstBytes bytes, std::vector<Extent>& extents) {
  Reader in(bytes);
  const auto header = in.get<List>();
  Reader ranges(in.take(header.ranges_length));
  if (in.overrun() || header.data_length + sizeof header.data_length > bytes.size()) return Sense::kParameterListLength;
  if (header.data_length + sizeof header.data_length < sizeof header + header.ranges_length) {
    return Outcome::bad_parameter(0);
  }
  if (ranges.empty() || header.ranges_length % sizeof(RangeDescriptor) != 0) {
    return Outcome::bad_parameter(offsetof(List, ranges_length));
  }
  if (header.ranges_length / sizeof(RangeDescriptor) > kMaxTokenRanges) return Sense::kTooManySegmentDescriptors;

  std::uint64_t total = 0;
  for (std::size_t position = sizeof header; !ranges.empty(); position += sizeof(RangeDescriptor)) {
    const auto range = ranges.get<RangeDescriptor>();
    const std::optional<Extent> extent = unit.extent_of(range.lba, range.sectors);
    if (!extent) return Sense::kLbaOutOfRange;
    total += extent->length;
    if (total > kMaxTokenBytes) return Outcome::bad_parameter(position + offsetof(RangeDescriptor, sectors));
    if (extent->length != 0) extents.push_back(*extent);
  }
  return {};
}

std::uint64_t total_length(const std::vector<Extent>& extents) {
  std::uint64_t total = 0;
  for (const Extent& extent : extents) total += extent.length;
  return total;
}

TokenBytes make_token(const Unit& unit, std::uint64_t bytes) {
  Token token{.rod_type = kChangeVulnerableRod,
              .length = kTokenLength,
              .creator_type = kIdentificationDescriptor,
              .code_set = 1,
              .designator_type = 3,
              .naa_length = static_cast<std::uint8_t>(unit.naa().size()),
              .creator_sector_size = unit.sector_size(),
              .bytes = bytes,
              .sector_size = unit.sector_size()};
  std::ranges::copy(unit.naa(), token.naa.begin());
  fill_random(token.id);
  fill_random(token.secret);
  return load<TokenBytes>(bytes_of(token));
}

Task<Outcome> populate(Request& request, ConstBytes bytes, CopyResult& result) {
  constexpr std::uint8_t kRodTypeValid = 0x02;
  constexpr std::uint32_t kAnyPointInTimeRod = 0x0080'FFFF;
  constexpr std::uint32_t kDefaultPointInTimeRod = 0x0080'0000;
  Unit& unit = request.unit();
  std::vector<Extent> extents;
  CO_TRY(parse_ranges<PopulateList>(unit, bytes, extents));
  const auto list = load<PopulateList>(bytes);
  const std::chrono::seconds timeout(list.timeout.value());
  if (timeout > kMaxTokenTimeout) co_return Outcome::bad_parameter(offsetof(PopulateList, timeout));
  const std::array<std::uint32_t, 4> types{0, kChangeVulnerableRod, kAnyPointInTimeRod, kDefaultPointInTimeRod};
  if ((list.flags & kRodTypeValid) != 0 && std::ranges::count(types, list.rod_type.value()) == 0) {
    co_return Outcome::bad_parameter(offsetof(PopulateList, rod_type));
  }
  result.bytes = total_length(extents);
  result.token = make_token(unit, result.bytes);
  unit.tokens().add(*result.token, std::move(extents), timeout.count() == 0 ? kDefaultTokenTimeout : timeout);
  co_return {};
}

struct Move {
  Extent source;
  std::uint64_t offset = 0;
};

// Lays the token's data, less its first `skip` bytes, over the destinations. There must be enough.
std::vector<Move> match(const std::vector<Extent>& sources, std::uint64_t skip, const std::vector<Extent>& targets) {
  std::vector<Move> moves;
  auto source = sources.begin();
  for (Extent target : targets) {
    while (target.length != 0) {
      for (; skip >= source->length; ++source) skip -= source->length;
      const std::uint64_t length = std::min(source->length - skip, target.length);
      moves.push_back({{source->offset + skip, length}, target.offset});
      skip += length;
      target = {target.offset + length, target.length - length};
    }
  }
  return moves;
}

Task<Outcome> write_zeros(Request& request, Copier& copier, const std::vector<Extent>& targets) {
  for (const Extent& target : targets) CO_TRY(co_await copier.zero(*request.path, target));
  co_return {};
}

Task<Outcome> write_data(Request& request, Copier& copier, const WriteList& list, const std::vector<Extent>& targets) {
  constexpr std::uint8_t kDeleteToken = 0x02;
  const auto token = load<Token>(list.token);
  // A token opens nothing by itself: its disk must be a LUN of this target, which this nexus may read.
  Path* from = copier.open(std::span(token.naa).first(std::min<std::size_t>(token.naa_length, token.naa.size())));
  if (from == nullptr) co_return Sense::kTokenUnknown;
  std::vector<Extent> sources;
  CO_TRY(from->unit->tokens().use(list.token, &sources));
  CO_TRY(copier.permit(*from, Access::kRead));

  const std::uint32_t sector_size = request.unit().sector_size();
  const std::uint64_t held = total_length(sources);
  if (list.offset >= divide_up(held, sector_size)) co_return Outcome::bad_parameter(offsetof(WriteList, offset));
  const std::uint64_t skip = list.offset * sector_size;
  if (total_length(targets) > held - skip) co_return Sense::kCopyDataUnderrun;
  const std::vector<Move> moves = match(sources, skip, targets);
  const std::uint32_t grain = std::max(sector_size, from->unit->sector_size());
  for (const Move& move : moves) {
    if (move.source.offset % from->unit->sector_size() != 0 || move.source.length % grain != 0) {
      co_return Sense::kInexactSegment;
    }
  }

  copier.require(list.token);
  for (const Move& move : moves) CO_TRY(co_await copier.copy(*from, move.source, *request.path, move.offset));
  if ((list.flags & kDeleteToken) != 0) from->unit->tokens().remove(list.token);
  co_return {};
}

Task<Outcome> write_token(Request& request, ConstBytes bytes, CopyResult& result) {
  std::vector<Extent> targets;
  CO_TRY(parse_ranges<WriteList>(request.unit(), bytes, targets));
  const auto list = load<WriteList>(bytes);
  const auto token = load<Token>(list.token);
  const bool zeros = token.rod_type == kZeroRod;
  if (!zeros && token.rod_type != kChangeVulnerableRod) co_return Sense::kUnsupportedTokenType;
  if (!zeros && token.length != kTokenLength) co_return Sense::kInvalidTokenLength;

  Copier copier(request);
  const Task<Outcome> writing =
      zeros ? write_zeros(request, copier, targets) : write_data(request, copier, list, targets);
  Outcome outcome = co_await writing;
  outcome = co_await copier.settle(outcome);
  result.bytes = copier.bytes_done();
  co_return outcome;
}

// Both commands finish before they answer, whatever IMMED says, and keep their result for the initiator to fetch.
Task<Outcome> run_recorded(Request& request, Task<Outcome> (*work)(Request&, ConstBytes, CopyResult&)) {
  const auto cdb = request.cdb<CopyOutCdb>();
  ConstBytes list;
  CO_TRY(co_await request.receive_list(cdb.list_length, list));
  if (list.empty()) co_return {};
  const std::shared_ptr<CopyResult> result = begin_result(*request.path, cdb.list_id, cdb.action);
  if (!result) co_return Sense::kOperationInProgress;
  const Outcome outcome = co_await work(request, list, *result);
  co_return end_result(request, *result, outcome);
}

std::uint8_t operation_status(const CopyResult& result) {
  enum : std::uint8_t { kSucceeded = 0x01, kFailed = 0x02, kRunning = 0x11, kTerminated = 0x60 };
  if (result.running) return kRunning;
  if (result.outcome.status() == StatusCode::kTaskAborted) return kTerminated;
  return result.outcome ? kSucceeded : kFailed;
}

}  // namespace

Task<Outcome> populate_token(Request& request) { return run_recorded(request, populate); }
Task<Outcome> write_using_token(Request& request) { return run_recorded(request, write_token); }

Task<Outcome> receive_token_information(Request& request) {
  const auto cdb = request.cdb<InformationCdb>();
  const CopyResult* result = find_result(*request.path, cdb.list_id);
  if (result == nullptr || result->service_action == kExtendedCopy) {
    co_return Outcome::bad_cdb(offsetof(InformationCdb, list_id));
  }
  std::vector<std::byte> sense;
  if (result->outcome.status() == StatusCode::kCheckCondition) {
    sense = result->outcome.sense_data(request.conditions.descriptor_sense);
  }
  const auto sense_length = static_cast<std::uint8_t>(sense.size());
  Writer body(Information{.service_action = result->service_action,
                          .status = operation_status(*result),
                          .poll_milliseconds = result->running ? 100 : 0,
                          .completion_status = static_cast<std::uint8_t>(result->outcome.status()),
                          .sense_field_length = sense_length,
                          .sense_length = sense_length,
                          .count = result->bytes / request.unit().sector_size()});
  body.append(sense);
  Writer token;
  if (result->token) token.pad_to(2).put(*result->token);
  body.put(Be32(token.size())).append(token.bytes());
  co_return request.answer(Writer(Be32(body.size())).append(body.bytes()), cdb.allocation_length);
}

}  // namespace coppice::scsi
