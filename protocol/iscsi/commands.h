#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <memory>
#include <vector>

#include "protocol/iscsi/budget.h"
#include "protocol/iscsi/exchange.h"
#include "protocol/iscsi/pdu_reader.h"
#include "protocol/iscsi/wakeup.h"

namespace coppice::iscsi {

// The SCSI commands of one session, from their first byte to their status, and the memory that they may use.
//
// Input is never held up, since a ping or the data of a running command may lie behind. A bulk command that does not
// fit waits for the session's earlier ones, never for another session; small ones and COMPARE AND WRITE overtake it.
// Sessions may run several bulk commands while under half of the budget is in use, and keep the data of waiting ones
// up to three quarters. The last quarter is for each session's one. What still does not fit is refused.
class Commands {
 public:
  using Selection = std::function<bool(const scsi::Command&)>;

  static constexpr std::size_t kSmall = 16 * kKiB;
  static constexpr std::size_t kSmallAllowance = 256 * kKiB;  // Outside the budget.
  static constexpr std::size_t kSmallLimit = 4 * kMiB;

  // `bulk_limit` bounds the running commands. This must outlive the outbox's messages.
  Commands(const Parameters& parameters, PduReader& reader, Outbox& outbox, Budget& budget, std::size_t bulk_limit);

  void attach(scsi::Nexus& nexus) { nexus_ = &nexus; }

  // For the header of a command or a Data-Out: where its data belongs. A failure must end the session.
  Result<Bytes> begin_command(const Header& header, Slot slot);
  Result<Bytes> begin_data(const Header& header);
  // The PDU that was begun has arrived.
  void end_command();
  void end_data(const Header& header);
  // Output has left, and its memory is free.
  void poll_output();

  // No status will be sent for these. Those that have reached the nexus must be aborted there as well.
  // Returns whether there were any.
  bool abort(const Selection& selected);
  Task<> wait_for_aborted(Selection selected);

  // Whether the initiator owes any command data, and a number that changes whenever some arrives.
  bool expects_data() const;
  std::uint64_t data_progress() const { return data_progress_; }

 private:
  enum class Verdict : std::uint8_t { kRun, kWait, kRefuse };

  struct Entry {
    std::uint32_t tag;
    bool started;
    std::unique_ptr<Exchange> exchange;
  };

  std::vector<Entry>::iterator find(std::uint32_t tag);
  Verdict admit(Exchange& exchange, bool first_in_line);
  bool may_overtake(const scsi::Command& command) const;
  void start_waiting();
  Task<> run(Exchange& exchange, Verdict verdict);

  const Parameters& parameters_;
  PduReader& reader_;
  Outbox& outbox_;
  Budget& budget_;
  std::size_t bulk_limit_;
  Account small_, bulk_, unsolicited_;
  scsi::Nexus* nexus_ = nullptr;

  std::vector<Entry> entries_;  // No more than the window: a search is cheaper than a hash table's allocations.
  std::deque<Exchange*> waiting_;
  bool starting_ = false;
  Exchange* arriving_ = nullptr;  // The owner of the PDU that is being read.
  Verdict arriving_verdict_ = Verdict::kRun;
  std::uint64_t data_progress_ = 0;
  Wakeup finished_;
};

}  // namespace coppice::iscsi
