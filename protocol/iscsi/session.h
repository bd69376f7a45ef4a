#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>

#include "protocol/iscsi/budget.h"
#include "protocol/iscsi/commands.h"
#include "protocol/iscsi/host.h"
#include "protocol/iscsi/login.h"
#include "protocol/iscsi/outbox.h"
#include "protocol/iscsi/pdu_reader.h"
#include "protocol/iscsi/text_exchange.h"
#include "protocol/iscsi/wakeup.h"
#include "protocol/iscsi/window.h"

namespace coppice::iscsi {

// The target's side of one connection, and of the session on it, at error recovery level 0: bytes in, bytes out.
// Use it on one Executor.
class Session final : PduReader::Listener {
 public:
  // The most memory for answers to pings, text and bad PDUs that the initiator has not read. A session that has
  // no nexus may be a stranger's, and never draws on the budget; one that has does so beyond the small backlog.
  static constexpr std::size_t kMaxBacklog = kMiB;
  static constexpr std::size_t kSmallBacklog = 32 * kKiB;

  struct Settings {
    std::uint16_t portal_group = 1;
    bool initial_r2t = false;              // Refuse unsolicited Data-Out.
    std::size_t bulk_buffers = 16 * kMiB;  // For the running commands.
  };

  // `host` and `budget` must outlive it.
  Session(Host& host, Budget& budget, const Settings& settings);
  ~Session();

  // Give it what the initiator sends.
  PduReader& input() { return reader_; }
  // What to send next, or nothing. Valid until sent().
  std::span<const iovec> output();
  void sent(std::size_t size);

  // The connection is gone: aborts the commands and waits for them. Await it before destruction.
  Task<> close();

  const Identity& identity() const { return login_.identity(); }
  const Commands& commands() const { return commands_; }

 private:
  enum class Phase : std::uint8_t { kLogin, kAdmission, kFullFeature, kLeaving, kEnded };

  Bytes on_header(const Header& header) override;
  void on_pdu(const Header& header) override;
  void on_bad_header_digest() override;
  void on_bad_data_digest(const Header& header) override;

  Bytes begin_login(const Header& header);
  Bytes begin_request(const Header& header);
  Bytes keep_segment(const Header& header);
  Bytes room_or_fail(const Header& header, const Result<Bytes>& room);

  void log_in();
  Task<> admit(Login::Step step);
  void answer_ping(const Header& header);
  void answer_text(const Header& header);
  Task<> manage_tasks(TaskRequestPdu request, Slot slot);
  Task<std::uint8_t> abort_task(TaskRequestPdu request);
  Task<std::uint8_t> abort_tasks(scsi::TaskFunction function, std::uint64_t lun);
  Task<> log_out(Header request, Slot slot);
  Task<> leave_nexus();

  void reply(const Header& header, ConstBytes data, Slot slot = Slot::kNone);
  void reject(const Header& header, RejectReason code, const std::string& reason, Slot slot = Slot::kNone);
  void fail(const Header& header, RejectReason code, const std::string& reason);
  void refuse_login(const Refusal& refusal);
  void end(Host::Ending ending, const std::string& reason);
  Task<> in_background(Task<> work);

  Host& host_;
  Phase phase_ = Phase::kLogin;
  Negotiation negotiation_;
  Window window_;
  PduReader reader_;
  Budget& budget_;
  Account answers_;
  std::unique_ptr<Outbox> outbox_;  // Destroyed first: its messages hold charges to the accounts of `commands_`.
  Commands commands_;
  Login login_;
  LoginPdu login_request_{};  // The latest.
  TextExchange text_;
  std::unique_ptr<scsi::Nexus> nexus_;
  bool nexus_closed_ = false;

  // Of the PDU that is being read.
  bool ignored_ = false;
  Slot slot_ = Slot::kNone;
  std::string segment_;

  int background_ = 0;
  Wakeup background_done_;
};

}  // namespace coppice::iscsi
