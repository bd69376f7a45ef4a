#pragma once

#include <coroutine>
#include <cstdint>

#include "base/buffer.h"
#include "protocol/iscsi/budget.h"
#include "protocol/iscsi/negotiation.h"
#include "protocol/iscsi/outbox.h"
#include "protocol/iscsi/pdu.h"
#include "protocol/scsi/target.h"

namespace coppice::iscsi {

// The PDUs of one SCSI command: its data in either direction, and its status.
//
// Data-Out comes in sequences, one at a time: the unsolicited data, then one for each R2T. The buffer moves only
// between sequences, and data counts as received only once its digest has been checked.
class Exchange final : public scsi::Transfer {
 public:
  // Fails if the command carries more immediate data than was negotiated.
  static Status check(const Header& header, const Parameters& parameters);

  Exchange(const Header& header, Slot slot, const Parameters& parameters, Outbox& outbox);

  const scsi::Command& command() const { return command_; }
  // The most memory that it needs while it runs, and for what the initiator sends unasked before then.
  std::size_t running_cost() const;
  std::size_t waiting_cost() const;
  // Call one of these before any data arrives, or it is thrown away. The first may also follow the second.
  void prepare_to_run(Account::Charge charge, Outbox::Lane lane);
  void prepare_to_wait(Account::Charge charge);

  // Where the data of the command PDU, or of a Data-Out, belongs. Fails if it is not the data that is due.
  Bytes place_immediate_data() const { return room_for(received_, 0); }
  Result<Bytes> place(const Header& data_out);
  // A placed Data-Out has arrived. This may run the command to its end, and destroy the exchange.
  void arrived(const Header& data_out);
  // Output has left.
  void poll_output();

  // The initiator owes it data.
  bool expects_data() const { return sequence_open_ && !aborted_; }
  bool aborted() const { return aborted_; }
  // Await this while expects_data(): a status must not go out in the middle of a sequence.
  auto next_event() { return Pause(*this); }
  // Like abort(), but no status will follow: the initiator has given the command up. One that another session aborts
  // ends with whatever status the nexus gives it.
  void withdraw();
  bool withdrawn() const { return withdrawn_; }
  // Queues the status, if there is to be one.
  void finish(scsi::Reply reply);

  Task<Result<ConstBytes>> receive(std::size_t size) override;
  Task<Status> send(Buffer piece) override;
  void abort() override;

 private:
  struct Pause : std::suspend_always {
    explicit Pause(Exchange& what) : exchange(&what) {}
    void await_suspend(std::coroutine_handle<> handle) const { exchange->waiter_ = handle; }
    Exchange* exchange;
  };

  Bytes room_for(std::uint32_t size, std::uint32_t offset) const;
  void solicit(std::uint32_t end);
  Message split_data_in(Buffer data);
  void set_residual(Header& header, std::uint64_t wanted) const;
  void wake_later();

  const Parameters& parameters_;
  Outbox& outbox_;
  scsi::Command command_;
  Slot slot_;
  Outbox::Lane lane_ = Outbox::Lane::kExpress;
  Account::Charge charge_;
  std::coroutine_handle<> waiter_;
  bool aborted_ = false;
  bool withdrawn_ = false;
  std::uint32_t pdus_sent_ = 0;  // Numbers both R2Ts and Data-In PDUs.

  Buffer buffer_;  // Holds the data-out from `buffer_start_` on.
  std::uint32_t buffer_start_ = 0;
  std::uint32_t received_;
  std::uint32_t consumed_ = 0;
  bool sequence_open_ = false;
  bool out_of_sequence_ = false;
  std::uint32_t sequence_end_;
  std::uint32_t transfer_tag_ = kNoTag;
  std::uint32_t next_data_sn_ = 0;

  std::uint32_t data_in_sent_ = 0;
  std::uint64_t last_piece_ = 0;  // Its number in the bulk lane.
  bool waits_for_output_ = false;
};

}  // namespace coppice::iscsi
