// Reading, writing and comparing sectors (SBC-3).
#include "protocol/scsi/commands.h"
#include "protocol/scsi/scratch.h"

namespace coppice::scsi {
namespace {

constexpr std::uint8_t kForceUnitAccess = 0x08;
constexpr std::uint8_t kCompareAll = 0x02;  // BYTCHK of 01b.
constexpr std::uint8_t kCompareOne = 0x04;  // With the bit above, 11b: each sector against the same one.

bool forces_unit_access(const Request& request) {
  return request.row->usage.length > 6 && request.flag(kForceUnitAccess);
}

bool must_be_durable(const Request& request) { return !request.conditions.cache_on || forces_unit_access(request); }

Outcome bad_length(const Request& request) {
  const std::uint8_t length = request.row->usage.length;
  return Outcome::bad_cdb(length == 16 ? 10 : length == 12 ? 6 : 7);
}

// For a command with data-out for every sector. If the initiator offers fewer, it is cut to those, and the overflow
// says so; part of a sector is refused.
Outcome fit_to_data_out(Request& request) {
  if (request.extent.length > kMaxTransferBytes) return bad_length(request);
  request.wanted = request.extent.length;
  if (request.command.data_out >= request.wanted) return {};
  request.extent.length = request.command.data_out;
  return request.extent.length % request.unit().sector_size() == 0 ? Outcome() : Sense::kInvalidFieldInCommandUnit;
}

// Why `extent` could not be read. For damage it finds the first sector that is lost, so the host can save the rest.
Task<Outcome> read_failure(Request& request, Extent extent, ErrorCode code) {
  if (code != ErrorCode::kCorrupt) co_return Error(code, {});
  Disk& disk = request.disk();
  const Buffer block(std::max(disk.block_size(), disk.sector_size()));
  for (std::uint64_t at = extent.offset; at < extent.end();) {
    const std::uint64_t end = std::min(round_down(at, block.size()) + block.size(), extent.end());
    const Status status = co_await disk.read(at, block.bytes().first(end - at));
    if (!status) co_return Outcome::at(Sense::kUnrecoveredReadError, at / disk.sector_size());
    at = end;
  }
  co_return Sense::kUnrecoveredReadError;
}

// Reads `extent`, which is at most a piece, and compares it with copies of `expected`, if that is not empty.
// `position` is where `expected` lies in the data-out.
Task<Outcome> check_medium(Request& request, Extent extent, ConstBytes expected, std::uint64_t position) {
  const Scratch scratch = co_await Scratch::take(extent.length);
  const Bytes actual = scratch.bytes();
  const Status status = co_await request.disk().read(extent.offset, actual);
  if (!status) co_return co_await read_failure(request, extent, status.error().code);
  for (std::size_t at = 0; !expected.empty() && at < actual.size(); at += expected.size()) {
    if (std::memcmp(expected.data(), actual.data() + at, expected.size()) == 0) continue;
    const auto differs = std::mismatch(expected.begin(), expected.end(), actual.data() + at).first;
    co_return Outcome::at(Sense::kMiscompare, position + (differs - expected.begin()));
  }
  co_return {};
}

// The piece of the request's extent that starts `done` bytes into it.
Extent piece_at(const Request& request, std::uint64_t done) {
  return {request.extent.offset + done, std::min(kPiece, request.extent.length - done)};
}

struct StartStopCdb {
  std::uint8_t opcode, immediate, reserved, modifier, flags, control;
};
static_assert(kIsLayout<StartStopCdb, 6>);

}  // namespace

Task<Outcome> read_blocks(Request& request) {
  if (request.extent.length > kMaxTransferBytes) co_return bad_length(request);
  Disk& disk = request.disk();
  if (forces_unit_access(request)) CO_TRY(co_await disk.flush());
  request.wanted = request.extent.length;
  const std::uint64_t total = std::min<std::uint64_t>(request.wanted, request.command.data_in);
  for (std::uint64_t done = 0; done < total; done += kPiece) {
    const std::uint64_t length = std::min(kPiece, total - done);
    const Extent piece{request.extent.offset + done, round_up(length, request.unit().sector_size())};
    Buffer buffer(piece.length);
    const Status status = co_await disk.read(piece.offset, buffer.bytes());
    if (!status) co_return co_await read_failure(request, piece, status.error().code);
    buffer.truncate(length);
    if (done + length == total) {
      request.last_piece = std::move(buffer);
    } else {
      CO_TRY(co_await request.send(std::move(buffer)));
    }
  }
  co_return {};
}

Task<Outcome> write_blocks(Request& request) {
  CO_TRY(fit_to_data_out(request));
  const bool durable = must_be_durable(request);
  const bool one_piece = request.extent.length <= kPiece;
  for (std::uint64_t done = 0; done < request.extent.length; done += kPiece) {
    const Extent piece = piece_at(request, done);
    const Result<ConstBytes> data = co_await request.receive(piece.length);
    CO_TRY(data);
    const Tokens::Change change(request.unit().tokens(), piece);
    CO_TRY(co_await request.disk().write(piece.offset, *data, durable && one_piece));
  }
  if (durable && !one_piece) CO_TRY(co_await request.disk().flush());
  co_return {};
}

Task<Outcome> write_atomic(Request& request) {
  static_assert(Disk::kMaxAtomicBytes <= kPiece);
  if (request.extent.length > Disk::kMaxAtomicBytes) co_return Outcome::bad_cdb(12);
  request.wanted = request.extent.length;
  if (request.command.data_out < request.wanted) co_return Sense::kInvalidFieldInCommandUnit;
  co_return co_await write_blocks(request);
}

Task<Outcome> write_and_verify(Request& request) {
  CO_TRY(fit_to_data_out(request));
  for (std::uint64_t done = 0; done < request.extent.length; done += kPiece) {
    const Extent piece = piece_at(request, done);
    const Result<ConstBytes> data = co_await request.receive(piece.length);
    CO_TRY(data);
    const Tokens::Change change(request.unit().tokens(), piece);
    CO_TRY(co_await request.disk().write(piece.offset, *data, true));
    const ConstBytes expected = request.flag(kCompareAll) ? *data : ConstBytes();
    CO_TRY(co_await check_medium(request, piece, expected, done));
  }
  co_return {};
}

Task<Outcome> verify(Request& request) {
  const bool one = request.flag(kCompareOne);
  const bool all = request.flag(kCompareAll) && !one;
  if (one && !request.flag(kCompareAll)) co_return Outcome::bad_cdb(1);
  if (request.extent.length > kMaxTransferBytes) co_return bad_length(request);
  ConstBytes expected;
  if (all) CO_TRY(fit_to_data_out(request));
  if (one && request.extent.length != 0) CO_TRY(co_await request.receive_list(request.unit().sector_size(), expected));
  for (std::uint64_t done = 0; done < request.extent.length; done += kPiece) {
    const Extent piece = piece_at(request, done);
    if (all) {
      const Result<ConstBytes> data = co_await request.receive(piece.length);
      CO_TRY(data);
      expected = *data;
    } else {
      CO_TRY(co_await request.pace(*request.path, Operation::kRead, piece.length));
    }
    CO_TRY(co_await check_medium(request, piece, expected, all ? done : 0));
  }
  co_return {};
}

Task<Outcome> compare_and_write(Request& request) {
  const std::uint32_t sector_size = request.unit().sector_size();
  const std::size_t length = request.extent.length;
  // With any other amount of data-out there is no telling where the half to write begins.
  if (length / sector_size > max_compare_sectors(sector_size) || request.command.data_out != 2 * length) {
    co_return Outcome::bad_cdb(13);
  }
  if (length == 0) co_return {};
  ConstBytes data;
  CO_TRY(co_await request.receive_list(2 * length, data));

  std::size_t matching = 0;
  const std::function<bool(Bytes)> swap_if_equal = [&](Bytes stored) {
    matching = std::mismatch(stored.begin(), stored.end(), data.begin()).first - stored.begin();
    if (matching == length) std::memcpy(stored.data(), data.data() + length, length);
    return matching == length;
  };
  const Tokens::Change change(request.unit().tokens(), request.extent);
  const Result<bool> swapped =
      co_await request.disk().update(request.extent.offset, length, swap_if_equal, must_be_durable(request));
  CO_TRY(swapped);
  co_return *swapped ? Outcome() : Outcome::at(Sense::kMiscompare, matching);
}

Task<Outcome> or_write(Request& request) {
  CO_TRY(fit_to_data_out(request));
  for (std::uint64_t done = 0; done < request.extent.length; done += kPiece) {
    const Extent piece = piece_at(request, done);
    const Result<ConstBytes> data = co_await request.receive(piece.length);
    CO_TRY(data);
    const std::function<bool(Bytes)> merge = [&data](Bytes stored) {
      std::transform(stored.begin(), stored.end(), data->begin(), stored.begin(), std::bit_or());
      return true;
    };
    const Tokens::Change change(request.unit().tokens(), piece);
    CO_TRY(co_await request.disk().update(piece.offset, piece.length, merge, must_be_durable(request)));
  }
  co_return {};
}

// Reading the first piece warms the caches below. GOOD, unlike CONDITION MET, promises nothing about the rest.
Task<Outcome> pre_fetch(Request& request) {
  if (request.extent.length == 0) request.extent.length = request.disk().size() - request.extent.offset;
  if (request.extent.length == 0) co_return {};
  const Extent piece = piece_at(request, 0);
  CO_TRY(co_await request.pace(*request.path, Operation::kRead, piece.length));
  co_return co_await check_medium(request, piece, ConstBytes(), 0);
}

Task<Outcome> synchronize_cache(Request& request) {
  CO_TRY(co_await request.disk().flush());
  co_return {};
}

// There is nothing to spin down, and other hosts may be using the disk, so it flushes and stays ready.
Task<Outcome> start_stop_unit(Request& request) {
  constexpr std::uint8_t kStart = 0x01;
  constexpr std::uint8_t kNoFlush = 0x04;
  const auto cdb = request.cdb<StartStopCdb>();
  if ((cdb.flags & kStart) != 0) co_return {};
  CO_TRY(request.unit().permit(*request.path, Access::kControl, false, request.conditions));
  if ((cdb.flags & kNoFlush) == 0) CO_TRY(co_await request.disk().flush());
  co_return {};
}

}  // namespace coppice::scsi
