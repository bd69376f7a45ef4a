#include "protocol/iscsi/outbox.h"

#include <array>
#include <climits>

#include "protocol/iscsi/digest.h"

namespace coppice::iscsi {
namespace {

constexpr std::size_t kBatchMessages = 255;  // From each lane.
constexpr std::size_t kBatchBytes = kMiB;    // Of bulk data: this bounds how long an express message waits.
static_assert(2 * 2 * kBatchMessages + 1 <= IOV_MAX);

constexpr std::size_t kMostFraming = sizeof(Header) + 3 + 2 * Digest::kSize;
constexpr std::array<std::byte, 3> kPadding{};

// Data-In is charged to its command; whatever else carries data is counted here.
std::size_t backlog_of(const Message& message) {
  if (message.header.opcode() == Opcode::kDataIn) return 0;
  if (message.slot != Slot::kNone && message.owner.size() <= Buffer::kAlignment) return 0;
  return sizeof(Message) + round_up(message.owner.size(), Buffer::kAlignment);
}

}  // namespace

void Outbox::push(Lane lane, Message message) {
  const bool was_idle = express_.empty() && bulk_.empty();
  backlog_ += backlog_of(message);
  if (lane == Lane::kBulk) ++bulk_pushed_;
  (lane == Lane::kBulk ? bulk_ : express_).push_back(std::move(message));
  if (was_idle) host_.output_ready();
}

void Outbox::use_digests(bool header, bool data) {
  header_digest_ = header;
  data_digest_ = data;
}

std::span<const iovec> Outbox::pending() {
  while (parts_.empty() && !(express_.empty() && bulk_.empty())) {
    form_batch();
    if (parts_.empty()) end_batch();
  }
  return std::span(parts_).subspan(next_part_);
}

void Outbox::sent(std::size_t size) {
  for (; next_part_ < parts_.size(); ++next_part_) {
    iovec& part = parts_[next_part_];
    if (size < part.iov_len) {
      part = {static_cast<std::byte*>(part.iov_base) + size, part.iov_len - size};
      return;
    }
    size -= part.iov_len;
  }
  end_batch();
}

void Outbox::form_batch() {
  take_from(express_, SIZE_MAX);
  const std::size_t express = batch_.size();
  // Nothing overtakes the express lane: a task management response must follow the statuses that came before it.
  if (express_.empty()) take_from(bulk_, kBatchBytes);
  bulk_in_batch_ = batch_.size() - express;
  framing_.reserve(batch_.size() * kMostFraming);  // The parts point into it.
  for (Message& message : batch_) {
    if (message.header.code != 0) encode(message);
  }
}

void Outbox::take_from(std::deque<Message>& lane, std::size_t enough_bytes) {
  for (std::size_t count = 0, bytes = 0; !lane.empty() && count < kBatchMessages && bytes < enough_bytes; ++count) {
    Message& message = lane.front();
    bytes += message.data.size();
    backlog_ -= backlog_of(message);
    window_.release(message.slot);
    batch_.push_back(std::move(message));
    lane.pop_front();
  }
}

void Outbox::encode(Message& message) {
  Header& header = message.header;
  const Opcode opcode = header.opcode();
  if (opcode == Opcode::kReadyToTransfer) {
    header.number = stat_sn_;
  } else if (opcode != Opcode::kDataIn || header.has(kHasStatus)) {
    header.number = stat_sn_++;
  }
  header.expected = window_.expected();
  header.max_cmd_sn = window_.last();
  header.data_length = static_cast<std::uint32_t>(message.data.size());

  const bool digested = opcode != Opcode::kLoginResponse;
  add_framing(bytes_of(header));
  if (header_digest_ && digested) add_framing(Digest().add(bytes_of(header)).value());
  if (message.data.empty()) return;

  parts_.push_back({const_cast<std::byte*>(message.data.data()), message.data.size()});
  const ConstBytes padding = ConstBytes(kPadding).first(padding_for(message.data.size()));
  add_framing(padding);
  if (data_digest_ && digested) add_framing(Digest().add(message.data).add(padding).value());
}

void Outbox::add_framing(ConstBytes bytes) {
  if (bytes.empty()) return;
  std::byte* start = framing_.data() + framing_.size();
  framing_.insert(framing_.end(), bytes.begin(), bytes.end());
  if (!parts_.empty() && static_cast<std::byte*>(parts_.back().iov_base) + parts_.back().iov_len == start) {
    parts_.back().iov_len += bytes.size();
  } else {
    parts_.push_back({start, bytes.size()});
  }
}

void Outbox::end_batch() {
  bulk_sent_ += bulk_in_batch_;
  batch_.clear();
  framing_.clear();
  parts_.clear();
  next_part_ = 0;
}

}  // namespace coppice::iscsi
