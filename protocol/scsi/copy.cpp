#include "protocol/scsi/copy.h"

#include "protocol/scsi/commands.h"
#include "protocol/scsi/scratch.h"
#include "protocol/scsi/session.h"

namespace coppice::scsi {
namespace {

// SPC-4 and SBC-3: the descriptors of the Third-party Copy VPD page, each after its type and length.
struct TokenLimits {
  Reserved<6> vendor;
  Be16 max_ranges = kMaxTokenRanges;
  Be32 max_timeout = kMaxTokenTimeout.count(), default_timeout = kDefaultTokenTimeout.count();
  Be64 max_sectors, optimal_sectors;
};

struct ParameterLimits {
  Reserved<4> reserved;
  Be16 max_devices = kMaxCopyDevices, max_segments = kMaxCopySegments;
  Be32 max_descriptor_bytes = kMaxCopyDescriptorBytes, max_inline_bytes;
  Reserved<12> padding;
};

struct GeneralLimits {
  Be32 concurrent_copies = kMaxCopyResults, identified_copies = kMaxCopyResults;
  Be32 max_segment_bytes = kMaxCopySegmentBytes;
  std::uint8_t segment_granularity, inline_granularity;
  Reserved<18> reserved;
};
static_assert(kIsLayout<TokenLimits, 32> && kIsLayout<ParameterLimits, 28> && kIsLayout<GeneralLimits, 32>);

struct RodType {
  Be32 type;
  std::uint8_t uses, reserved;
  Be16 preference;
  Reserved<56> padding;
};
static_assert(kIsLayout<RodType, 64>);

void put_descriptor(Writer& page, std::uint16_t type, const Writer& body) {
  const std::size_t length = round_up(body.size(), 4);
  page.put(Be16(type)).put(Be16(length)).append(body.bytes()).pad_to(round_up(page.size(), 4));
}

Writer supported_commands() {
  Writer list;
  for (const std::uint8_t opcode : {0x83, 0x84}) {
    const std::span<const CommandRow> rows = commands_with(opcode);
    list.put(opcode).put(static_cast<std::uint8_t>(rows.size()));
    for (const CommandRow& row : rows) list.put(row.action());
  }
  return Writer(static_cast<std::uint8_t>(list.size())).append(list.bytes());
}

Writer supported_rod_types() {
  constexpr std::uint8_t kAccepted = 0x02;
  constexpr std::uint8_t kGenerated = 0x01;
  return Writer(Be32(2 * sizeof(RodType)))
      .put(RodType{.type = kChangeVulnerableRod, .uses = kAccepted | kGenerated})
      .put(RodType{.type = kZeroRod, .uses = kAccepted});
}

// Splits `source` into data and holes, each a multiple of `grain`.
Task<Result<std::vector<Disk::Run>>> runs_in(Disk& disk, Extent source, std::uint32_t grain) {
  std::vector<Disk::Run> runs;
  for (std::uint64_t at = source.offset; at < source.end();) {
    const Result<Disk::Run> found = co_await disk.run_at(at, source.end() - at);
    CO_TRY(found);
    const bool mapped = found->mapped || found->length < grain;
    const std::uint64_t length = mapped ? round_up(found->length, grain) : round_down(found->length, grain);
    if (runs.empty() || runs.back().mapped != mapped) runs.push_back({.mapped = mapped});
    runs.back().length += length;
    at += length;
  }
  co_return runs;
}

}  // namespace

Writer third_party_copy_page(const Unit& unit) {
  const std::uint32_t sector = unit.sector_size();
  Writer page;
  put_descriptor(
      page, 0x0000,
      Writer(TokenLimits{.max_sectors = kMaxTokenBytes / sector, .optimal_sectors = kOptimalTokenBytes / sector}));
  put_descriptor(page, 0x0001, supported_commands());
  put_descriptor(page, 0x0004, Writer(ParameterLimits{}));
  put_descriptor(page, 0x0008, Writer(std::array<std::uint8_t, 3>{2, kBlockToBlockSegment, kIdentificationDescriptor}));
  put_descriptor(page, 0x0108, supported_rod_types());
  put_descriptor(page, 0x8001, Writer(GeneralLimits{}));
  return page;
}

std::shared_ptr<CopyResult> begin_result(Path& path, std::uint32_t list_id, std::uint8_t service_action) {
  auto& results = path.copy_results;
  auto old = std::ranges::find(results, list_id, &CopyResult::list_id);
  if (old == results.end() && results.size() == kMaxCopyResults) {
    old = std::ranges::find(results, false, &CopyResult::running);
    if (old == results.end()) return nullptr;
  }
  if (old != results.end()) {
    if ((*old)->running) return nullptr;
    results.erase(old);
  }
  return results.emplace_back(
      std::make_shared<CopyResult>(CopyResult{.list_id = list_id, .service_action = service_action}));
}

Outcome end_result(const Request& request, CopyResult& result, const Outcome& outcome) {
  result.running = false;
  result.outcome = request.aborted() ? StatusCode::kTaskAborted : outcome;
  return outcome;
}

const CopyResult* find_result(const Path& path, std::uint32_t list_id) {
  const auto found = std::ranges::find(path.copy_results, list_id, &CopyResult::list_id);
  return found == path.copy_results.end() ? nullptr : found->get();
}

Path* Copier::open(ConstBytes naa) {
  std::shared_ptr<Path> path = request_.session.path_by_naa(naa, request_.path->shared_from_this());
  return path ? claims_.emplace_back(request_, std::move(path)).path.get() : nullptr;
}

Outcome Copier::permit(const Path& path, Access access) {
  TRY(request_.proceed());
  if (path.retired) return Sense::kCopyTargetNotReachable;
  Conditions conditions;
  TRY(path.unit->permit(path, access, true, conditions));
  Disk* disk = &path.unit->disk();
  if (access == Access::kWrite && !conditions.cache_on && std::ranges::count(to_flush_, disk) == 0) {
    to_flush_.push_back(disk);
  }
  return {};
}

Task<Outcome> Copier::copy(Path& from, Extent source, Path& to, std::uint64_t offset) {
  const bool backwards = from.unit == to.unit && offset > source.offset && offset < source.end();
  for (std::uint64_t done = 0; done < source.length; done += kPiece) {
    const std::uint64_t length = std::min(kPiece, source.length - done);
    const std::uint64_t skip = backwards ? source.length - done - length : done;
    const Extent piece{source.offset + skip, length};
    CO_TRY(co_await copy_piece(from, piece, to, offset + skip));
    if (!backwards) bytes_done_ += length;
  }
  if (backwards) bytes_done_ += source.length;
  co_return {};
}

// Reads all of the piece before it writes any.
Task<Outcome> Copier::copy_piece(Path& from, Extent source, Path& to, std::uint64_t offset) {
  CO_TRY(permit(from, Access::kRead));
  const std::uint32_t grain = std::max(from.unit->sector_size(), to.unit->sector_size());
  const Result<std::vector<Disk::Run>> runs = co_await runs_in(from.unit->disk(), source, grain);
  CO_TRY(runs);
  const std::uint64_t length = std::ranges::any_of(*runs, &Disk::Run::mapped) ? source.length : 0;
  if (length != 0) CO_TRY(co_await request_.pace(from, Operation::kRead, length));
  CO_TRY(co_await request_.pace(to, length != 0 ? Operation::kWrite : Operation::kUnmap, length));
  const Scratch data = co_await Scratch::take(length);
  if (length != 0) CO_TRY(co_await from.unit->disk().read(source.offset, data.bytes()));
  if (token_ != nullptr) CO_TRY(from.unit->tokens().use(*token_));

  const Extent destination{offset, source.length};
  const Tokens::Change change(to.unit->tokens(), destination);
  std::uint64_t done = 0;
  for (const Disk::Run& run : *runs) {
    CO_TRY(permit(to, Access::kWrite));
    Disk& disk = to.unit->disk();
    const Task<Status> changing = run.mapped ? disk.write(offset + done, data.bytes().subspan(done, run.length), false)
                                             : disk.unmap(offset + done, run.length, false);
    CO_TRY(co_await changing);
    done += run.length;
  }
  co_return {};
}

Task<Outcome> Copier::zero(Path& to, Extent extent) {
  CO_TRY(co_await request_.pace(to, Operation::kUnmap, 0));
  CO_TRY(permit(to, Access::kWrite));
  const Tokens::Change change(to.unit->tokens(), extent);
  CO_TRY(co_await to.unit->disk().unmap(extent.offset, extent.length, false));
  bytes_done_ += extent.length;
  co_return {};
}

// Also after a failure, since the initiator may take the count of bytes done as written.
Task<Outcome> Copier::settle(Outcome outcome) {
  for (Disk* disk : to_flush_) {
    const Status flushed = co_await disk->flush();
    if (flushed) continue;
    bytes_done_ = 0;
    co_return flushed.error();
  }
  co_return outcome;
}

}  // namespace coppice::scsi
