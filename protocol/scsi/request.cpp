#include "protocol/scsi/request.h"

namespace coppice::scsi {

Outcome Request::answer(const Writer& data, std::uint64_t allocation_length) {
  wanted = std::min<std::uint64_t>(data.size(), allocation_length);
  last_piece = Buffer::copy_of(data.bytes().first(std::min<std::uint64_t>(wanted, command.data_in)));
  return {};
}

Task<Result<ConstBytes>> Request::receive(std::size_t size) {
  Result<ConstBytes> piece = co_await transfer_.receive(size);
  CO_TRY(proceed());
  if (piece) moved += size;
  co_return piece;
}

Task<Outcome> Request::receive_list(std::uint64_t length, ConstBytes& list) {
  wanted = length;
  if (length > kPiece) co_return Sense::kParameterListLength;
  if (length > command.data_out) co_return Sense::kInvalidFieldInCommandUnit;
  if (length == 0) co_return {};
  const Result<ConstBytes> received = co_await receive(length);
  CO_TRY(received);
  list = *received;
  co_return {};
}

Task<Status> Request::send(Buffer piece) {
  const std::size_t size = piece.size();
  CO_TRY(co_await transfer_.send(std::move(piece)));
  moved += size;
  co_return co_await breathe();
}

Status Request::proceed() const {
  if (aborted()) return Error(ErrorCode::kCancelled, "the command was aborted");
  if (path->retired) return Error(ErrorCode::kNotFound, "the LUN was unmapped");
  return {};
}

Task<Status> Request::breathe() {
  co_await yield();
  co_return proceed();
}

Task<Status> Request::pace(const Path& lun, Operation operation, std::uint64_t bytes) {
  const Duration delay = lun.meter ? lun.meter->admit(operation, bytes) : Duration::zero();
  if (delay > Duration::zero()) {
    Bell bell;
    co_await wait(bell, delay);
  }
  co_return co_await breathe();
}

Task<> Request::wait(Bell& bell, std::optional<Duration> limit) {
  if (aborted()) co_return;
  bell_ = &bell;
  const Task<> waiting = limit ? bell.wait_for(*limit) : bell.wait();
  co_await waiting;
  bell_ = nullptr;
}

void Request::wake() {
  if (bell_ != nullptr) bell_->ring();
}

Task<Status> Request::settle() const {
  if (conditions.cache_on) co_return {};
  co_return co_await disk().flush();
}

void Request::abort(Abort how) {
  Abort before = Abort::kNone;
  while (before < how && !abort_.compare_exchange_weak(before, how)) {
  }
}

void Request::interrupt() {
  interrupted_ = true;
  wake();
  transfer_.abort();
}

Reply Request::finish(const Outcome& outcome) {
  if (abort_ == Abort::kSilent) return {.aborted = true};
  if (aborted()) return {.status = static_cast<std::uint8_t>(StatusCode::kTaskAborted), .wanted = moved};
  if (relayed) return std::move(*relayed);
  if (outcome) {
    moved += last_piece.size();
    return {.data = std::move(last_piece), .wanted = wanted};
  }
  Reply reply{.status = static_cast<std::uint8_t>(outcome.status()), .wanted = moved};
  // The overflow tells the initiator how much data-out it failed to offer.
  if (outcome.sense() == Sense::kInvalidFieldInCommandUnit) reply.wanted = wanted;
  if (outcome.status() == StatusCode::kCheckCondition) reply.sense = outcome.sense_data(conditions.descriptor_sense);
  return reply;
}

}  // namespace coppice::scsi
