#include "protocol/iscsi/exchange.h"

#include <algorithm>
#include <array>
#include <bit>
#include <utility>

#include "base/executor.h"

namespace coppice::iscsi {
namespace {

constexpr std::uint8_t kGood = 0x00;
constexpr std::uint8_t kCheckCondition = 0x02;

// ABORTED COMMAND, PROTOCOL SERVICE CRC ERROR: RFC 7143 (7.9) treats a gap in DataSN as a PDU lost to a bad digest.
constexpr std::array<std::uint8_t, 18> kLostDataSense = {0x70, 0, 0x0b, 0, 0, 0, 0, 10, 0, 0, 0, 0, 0x47, 0x05};

scsi::TaskAttribute attribute_of(const Header& header) {
  switch (header.flags & 0x07) {
    case 2:
      return scsi::TaskAttribute::kOrdered;
    case 3:
      return scsi::TaskAttribute::kHeadOfQueue;
    case 4:
      return scsi::TaskAttribute::kAca;
    default:
      return scsi::TaskAttribute::kSimple;
  }
}

// For a bidirectional command the length is that of the data-out. None that we know reads as well.
scsi::Command command_of(const Header& header) {
  const auto pdu = std::bit_cast<CommandPdu>(header);
  return {.lun = pdu.lun,
          .tag = pdu.tag,
          .cdb = pdu.cdb,
          .attribute = attribute_of(header),
          .data_in = header.has(kReads) && !header.has(kWrites) ? pdu.transfer_length.value() : 0,
          .data_out = header.has(kWrites) ? pdu.transfer_length.value() : 0,
          .arrival = scsi::task_set_clearings};
}

// What a Buffer of this size really takes.
std::size_t footprint(std::size_t size) { return size == 0 ? 0 : std::bit_ceil(std::max(size, Buffer::kAlignment)); }

Buffer sense_segment(ConstBytes sense) {
  const Be16 length = static_cast<std::uint16_t>(sense.size());
  Buffer segment(sizeof length + sense.size());
  std::ranges::copy(sense, std::ranges::copy(bytes_of(length), segment.data()).out);
  return segment;
}

Error cancelled() { return {ErrorCode::kCancelled, "the command was aborted"}; }

}  // namespace

Status Exchange::check(const Header& header, const Parameters& parameters) {
  const std::uint32_t length = header.has(kWrites) ? std::bit_cast<CommandPdu>(header).transfer_length.value() : 0;
  const std::uint32_t allowed = parameters.immediate_data != 0 ? std::min(length, parameters.first_burst) : 0;
  if (header.data_length > allowed) return Error(ErrorCode::kInvalid, "it sent more immediate data than it may");
  if (header.tag == kNoTag) return Error(ErrorCode::kInvalid, "it gave a command the reserved task tag");
  return {};
}

Exchange::Exchange(const Header& header, Slot slot, const Parameters& parameters, Outbox& outbox)
    : parameters_(parameters),
      outbox_(outbox),
      command_(command_of(header)),
      slot_(slot),
      received_(header.data_length),
      sequence_end_(received_) {
  if (parameters.initial_r2t == 0 && !header.has(kFinal)) {
    sequence_end_ = std::min(command_.data_out, parameters.first_burst);
    sequence_open_ = received_ < sequence_end_;
  }
}

std::size_t Exchange::running_cost() const {
  if (command_.data_in > kMaxPiece) return 2 * kMaxPiece;  // One piece is read while another is sent.
  return footprint(std::min<std::size_t>(std::max(command_.data_in, command_.data_out), kMaxPiece));
}

std::size_t Exchange::waiting_cost() const { return footprint(sequence_end_); }

void Exchange::prepare_to_run(Account::Charge charge, Outbox::Lane lane) {
  charge_ = std::move(charge);
  lane_ = command_.data_in > 0 ? lane : Outbox::Lane::kExpress;
  if (buffer_.empty() && sequence_end_ > 0) buffer_ = Buffer(std::min<std::size_t>(command_.data_out, kMaxPiece));
}

void Exchange::prepare_to_wait(Account::Charge charge) {
  charge_ = std::move(charge);
  buffer_ = Buffer(sequence_end_);
}

Bytes Exchange::room_for(std::uint32_t size, std::uint32_t offset) const {
  return buffer_.empty() ? Bytes() : buffer_.bytes().subspan(offset - buffer_start_, size);
}

Result<Bytes> Exchange::place(const Header& data_out) {
  const std::uint32_t size = data_out.data_length;
  if (!sequence_open_ || data_out.transfer_tag != transfer_tag_) {
    return Error(ErrorCode::kInvalid, "it sent data that was not asked for");
  }
  const std::uint32_t due = sequence_end_ - received_;
  const bool ends_early = data_out.has(kFinal) && size < due && transfer_tag_ != kNoTag;
  if (data_out.offset != received_ || size > due || ends_early) {
    return Error(ErrorCode::kInvalid, "it sent data with the wrong offset or length");
  }
  if (data_out.data_sn != next_data_sn_++) out_of_sequence_ = true;
  return room_for(size, received_);
}

void Exchange::arrived(const Header& data_out) {
  received_ += data_out.data_length;
  if (received_ < sequence_end_ && !data_out.has(kFinal)) return;
  sequence_open_ = false;
  if (waiter_) std::exchange(waiter_, nullptr).resume();
}

Task<Result<ConstBytes>> Exchange::receive(std::size_t size) {
  INVARIANT(size <= kMaxPiece && size <= command_.data_out - consumed_);
  const auto end = static_cast<std::uint32_t>(consumed_ + size);
  for (;;) {
    while (expects_data()) co_await Pause(*this);
    if (aborted_ || out_of_sequence_) co_return cancelled();
    if (received_ >= end) break;
    solicit(end);
  }
  co_return ConstBytes(room_for(static_cast<std::uint32_t>(size), std::exchange(consumed_, end)));
}

void Exchange::solicit(std::uint32_t end) {
  if (end - buffer_start_ > buffer_.size()) {
    const ConstBytes kept = room_for(received_ - consumed_, consumed_);
    Buffer next(end - consumed_);
    std::copy_n(kept.data(), kept.size(), next.data());
    buffer_ = std::move(next);
    buffer_start_ = consumed_;
  }
  sequence_open_ = true;
  sequence_end_ = received_ + std::min(end - received_, parameters_.max_burst);
  transfer_tag_ = pdus_sent_;
  next_data_sn_ = 0;

  Header request = answer_to(command_.tag, Opcode::kReadyToTransfer);
  request.lun = command_.lun;
  request.transfer_tag = transfer_tag_;
  request.data_sn = pdus_sent_++;
  request.offset = received_;
  request.count = sequence_end_ - received_;
  outbox_.push(Outbox::Lane::kExpress, {.header = request});
}

Task<Status> Exchange::send(Buffer piece) {
  waits_for_output_ = true;
  while (!aborted_ && outbox_.bulk_sent() < last_piece_) co_await Pause(*this);
  waits_for_output_ = false;
  if (aborted_) co_return cancelled();
  if (!piece.empty()) {
    lane_ = Outbox::Lane::kBulk;
    outbox_.push(lane_, split_data_in(std::move(piece)));
    last_piece_ = outbox_.bulk_pushed();
  }
  co_return Status();
}

void Exchange::poll_output() {
  if (waits_for_output_ && outbox_.bulk_sent() >= last_piece_) wake_later();
}

void Exchange::abort() {
  aborted_ = true;
  wake_later();
}

void Exchange::withdraw() {
  withdrawn_ = true;
  abort();
}

void Exchange::wake_later() {
  if (waiter_) Executor::current().post(std::exchange(waiter_, nullptr));
}

// Queues every Data-In PDU of `data` but the last, which owns it and is returned.
Message Exchange::split_data_in(Buffer data) {
  INVARIANT(data.size() <= command_.data_in - data_in_sent_);
  ConstBytes rest = data.bytes();
  for (std::size_t burst = 0;;) {
    const auto size = std::min<std::size_t>({rest.size(), parameters_.send_segment, parameters_.max_burst - burst});
    Message message{.header = answer_to(command_.tag, Opcode::kDataIn), .data = rest.first(size)};
    message.header.transfer_tag = kNoTag;
    message.header.data_sn = pdus_sent_++;
    message.header.offset = data_in_sent_;
    data_in_sent_ += static_cast<std::uint32_t>(size);
    rest = rest.subspan(size);
    if (rest.empty()) {
      message.owner = std::move(data);
      return message;
    }
    burst = (burst + size) % parameters_.max_burst;
    if (burst != 0) message.header.flags = 0;
    outbox_.push(lane_, std::move(message));
  }
}

void Exchange::set_residual(Header& header, std::uint64_t wanted) const {
  const std::uint32_t expected = std::max(command_.data_in, command_.data_out);
  const std::uint32_t moved = std::max(data_in_sent_, consumed_);
  if (wanted > expected) {
    header.flags |= kOverflow;
    header.count = static_cast<std::uint32_t>(std::min<std::uint64_t>(wanted - expected, UINT32_MAX));
  } else if (moved < expected) {
    header.flags |= kUnderflow;
    header.count = expected - moved;
  }
}

void Exchange::finish(scsi::Reply reply) {
  if (out_of_sequence_ && !aborted_) {
    const ConstBytes sense = bytes_of(kLostDataSense);
    reply = {.status = kCheckCondition, .sense = {sense.begin(), sense.end()}};
  }
  Message last;
  if (!withdrawn_ && !reply.aborted) {
    const bool has_data = !reply.data.empty();
    if (has_data) last = split_data_in(std::move(reply.data));
    if (has_data && reply.status == kGood && reply.sense.empty()) {
      last.header.flags |= kHasStatus;
    } else {
      if (has_data) outbox_.push(lane_, std::move(last));
      last = {.header = answer_to(command_.tag, Opcode::kResponse)};
      last.header.status = reply.status;
      last.header.data_sn = pdus_sent_;
      if (!reply.sense.empty()) last.owner = sense_segment(reply.sense);
      last.data = last.owner.bytes();
    }
    set_residual(last.header, reply.wanted);
  }
  last.slot = slot_;
  if (data_in_sent_ > 0) last.charge = std::move(charge_);
  outbox_.push(lane_, std::move(last));
}

}  // namespace coppice::iscsi
