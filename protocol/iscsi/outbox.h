#pragma once

#include <sys/uio.h>

#include <cstdint>
#include <deque>
#include <span>
#include <vector>

#include "base/buffer.h"
#include "protocol/iscsi/budget.h"
#include "protocol/iscsi/host.h"
#include "protocol/iscsi/pdu.h"
#include "protocol/iscsi/window.h"

namespace coppice::iscsi {

// A PDU on its way out.
struct Message {
  Header header;    // Without an opcode, nothing is sent: the message only gives up its slot and charge in its turn.
  ConstBytes data;  // Inside the `owner` of this message, or of a later one in the same lane.
  Buffer owner;
  Account::Charge charge;
  Slot slot = Slot::kNone;
};

// Gathers PDUs into batches for one send each, without copying their data. Sequence numbers and digests are filled
// in as a batch is formed, so that the express lane can overtake bulk data.
class Outbox {
 public:
  enum class Lane : std::uint8_t { kExpress, kBulk };

  Outbox(Host& host, Window& window) : host_(host), window_(window) {}

  void push(Lane lane, Message message);
  // For every PDU but login responses.
  void use_digests(bool header, bool data);

  // What to send next: at most IOV_MAX parts, none if there is nothing. Valid until sent().
  std::span<const iovec> pending();
  void sent(std::size_t size);

  // Counts of bulk messages, to tell when a certain one has left.
  std::uint64_t bulk_pushed() const { return bulk_pushed_; }
  std::uint64_t bulk_sent() const { return bulk_sent_; }
  // The memory of queued messages that no slot of the window bounds.
  std::size_t backlog() const { return backlog_; }

 private:
  void form_batch();
  void take_from(std::deque<Message>& lane, std::size_t enough_bytes);
  void encode(Message& message);
  void add_framing(ConstBytes bytes);
  void end_batch();

  Host& host_;
  Window& window_;
  bool header_digest_ = false;
  bool data_digest_ = false;
  std::uint32_t stat_sn_ = 0;
  std::deque<Message> express_, bulk_;
  std::uint64_t bulk_pushed_ = 0, bulk_sent_ = 0;
  std::size_t backlog_ = 0;

  std::vector<Message> batch_;
  std::size_t bulk_in_batch_ = 0;
  std::vector<std::byte> framing_;  // The batch's headers, padding and digests. Neighbours share a part.
  std::vector<iovec> parts_;
  std::size_t next_part_ = 0;
};

}  // namespace coppice::iscsi
