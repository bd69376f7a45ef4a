#include "protocol/iscsi/session.h"

#include <algorithm>
#include <bit>
#include <utility>

namespace coppice::iscsi {
namespace {

enum TaskFunctionCode : std::uint8_t {
  kAbortTask = 1,
  kAbortTaskSet = 2,
  kClearTaskSet = 4,
  kLunReset = 5,
  kWarmReset = 6,
  kColdReset = 7,
  kReassignTask = 8,
};

enum TaskResponse : std::uint8_t {
  kFunctionComplete = 0,
  kNoSuchTask = 1,
  kNoSuchLun = 2,
  kNoReassignment = 4,
  kFunctionNotSupported = 5,
};

enum LogoutReason : std::uint8_t { kCloseSession = 0, kCloseConnection = 1, kRemoveForRecovery = 2 };
enum LogoutResponse : std::uint8_t { kLoggedOut = 0, kNoSuchConnection = 1, kNoRecovery = 2 };

constexpr std::uint8_t kFunctionBits = 0x7f;

std::optional<scsi::TaskFunction> function_on_many(std::uint8_t code) {
  switch (code) {
    case kAbortTaskSet:
      return scsi::TaskFunction::kAbortTaskSet;
    case kClearTaskSet:
      return scsi::TaskFunction::kClearTaskSet;
    case kLunReset:
      return scsi::TaskFunction::kLunReset;
    case kWarmReset:
      return scsi::TaskFunction::kWarmReset;
    case kColdReset:
      return scsi::TaskFunction::kColdReset;
    default:
      return std::nullopt;
  }
}

bool every_command(const scsi::Command& /*command*/) { return true; }

}  // namespace

Session::Session(Host& host, Budget& budget, const Settings& settings)
    : host_(host),
      negotiation_(settings.initial_r2t),
      reader_(*this),
      budget_(budget),
      answers_(budget, kSmallBacklog),
      outbox_(std::make_unique<Outbox>(host, window_)),
      commands_(negotiation_.parameters(), reader_, *outbox_, budget, settings.bulk_buffers),
      login_(host, negotiation_, settings.portal_group),
      text_(host, negotiation_) {}

Session::~Session() { outbox_.reset(); }

std::span<const iovec> Session::output() {
  if (const std::span<const iovec> parts = outbox_->pending(); !parts.empty()) return parts;
  commands_.poll_output();  // Aborted commands give up their memory without sending anything.
  return outbox_->pending();
}

void Session::sent(std::size_t size) {
  outbox_->sent(size);
  commands_.poll_output();
}

Task<> Session::close() {
  phase_ = Phase::kEnded;
  reader_.stop();
  co_await leave_nexus();
  while (background_ > 0) co_await background_done_.wait();
  nexus_.reset();
}

Task<> Session::leave_nexus() {
  commands_.abort(every_command);
  if (nexus_ && !std::exchange(nexus_closed_, true)) co_await nexus_->close();
  co_await commands_.wait_for_aborted(every_command);
}

Task<> Session::in_background(Task<> work) {
  ++background_;
  co_await work;
  --background_;
  background_done_.notify();
}

Bytes Session::on_header(const Header& header) {
  ignored_ = false;
  if (outbox_->backlog() > (nexus_ ? kMaxBacklog : kSmallBacklog)) {
    end(Host::Ending::kProtocolError, "it keeps sending without reading the answers");
    return {};
  }
  if (phase_ != Phase::kFullFeature) return begin_login(header);
  if (header.data_length > negotiation_.parameters().receive_segment) {
    fail(header, RejectReason::kProtocolError, "it sent a data segment that is too long");
    return {};
  }
  switch (header.opcode()) {
    case Opcode::kCommand:
    case Opcode::kDataOut:
    case Opcode::kTaskRequest:
      if (nexus_) return begin_request(header);
      fail(header, RejectReason::kProtocolError, "it sent a command in a discovery session");
      return {};
    case Opcode::kNopOut:
    case Opcode::kTextRequest:
    case Opcode::kLogoutRequest:
      return begin_request(header);
    case Opcode::kLoginRequest:
      fail(header, RejectReason::kProtocolError, "it tried to log in twice");
      return {};
    default:
      ignored_ = true;
      reject(header, RejectReason::kNotSupported, "opcode " + std::to_string(header.code & 0x3f) + " is not supported");
      return {};
  }
}

Bytes Session::begin_login(const Header& header) {
  const bool is_login = header.opcode() == Opcode::kLoginRequest;
  if (is_login) login_request_ = std::bit_cast<LoginPdu>(header);
  if (!is_login && !login_.started()) {
    end(Host::Ending::kProtocolError, "it did not start with a login request");
  } else if (!is_login || phase_ != Phase::kLogin) {
    refuse_login({LoginStatus::kInvalidDuringLogin, "it did not wait for its login to end"});
  } else if (header.data_length > kLoginSegment) {
    refuse_login({LoginStatus::kInitiatorError, "its login request is too long"});
  } else {
    return keep_segment(header);
  }
  return {};
}

Bytes Session::begin_request(const Header& header) {
  if (header.opcode() == Opcode::kDataOut) return room_or_fail(header, commands_.begin_data(header));

  // A NOP-Out without a tag wants no answer, and does not use up its number.
  const bool silent = header.opcode() == Opcode::kNopOut && header.tag == kNoTag;
  const std::optional<Slot> slot = silent ? std::nullopt : window_.take(header);
  if (!slot) {
    ignored_ = true;
    if (header.immediate() && !silent) reject(header, RejectReason::kTooManyImmediate, "too many immediate commands");
    return {};
  }
  slot_ = *slot;
  if (header.opcode() == Opcode::kCommand) return room_or_fail(header, commands_.begin_command(header, slot_));
  return keep_segment(header);
}

Bytes Session::keep_segment(const Header& header) {
  segment_.resize(header.data_length);
  return std::as_writable_bytes(std::span(segment_));
}

Bytes Session::room_or_fail(const Header& header, const Result<Bytes>& room) {
  if (room) return *room;
  const bool in_use = room.error().code == ErrorCode::kExists;
  fail(header, in_use ? RejectReason::kTaskInProgress : RejectReason::kProtocolError, room.error().message);
  return {};
}

void Session::on_pdu(const Header& header) {
  if (ignored_) return;
  switch (header.opcode()) {
    case Opcode::kCommand:
      return commands_.end_command();
    case Opcode::kDataOut:
      return commands_.end_data(header);
    case Opcode::kLoginRequest:
      log_in();
      break;
    case Opcode::kNopOut:
      answer_ping(header);
      break;
    case Opcode::kTextRequest:
      answer_text(header);
      break;
    case Opcode::kTaskRequest:
      in_background(manage_tasks(std::bit_cast<TaskRequestPdu>(header), slot_)).detach();
      break;
    default:
      in_background(log_out(header, slot_)).detach();
  }
  std::string().swap(segment_);
}

void Session::on_bad_header_digest() { end(Host::Ending::kProtocolError, "a header digest is wrong"); }

void Session::on_bad_data_digest(const Header& header) {
  fail(header, RejectReason::kDataDigest, "a data digest is wrong");
}

void Session::log_in() {
  if (!login_.started()) window_.start_at(login_request_.number);
  Login::Step step = login_.step(login_request_, segment_);
  if (step.refusal) {
    refuse_login(*step.refusal);
  } else if (step.complete) {
    in_background(admit(std::move(step))).detach();
  } else {
    reply(std::bit_cast<Header>(step.response), to_bytes(step.text));
  }
}

Task<> Session::admit(Login::Step step) {
  phase_ = Phase::kAdmission;
  Host::Admission admission = co_await host_.admit(identity());
  if (phase_ != Phase::kAdmission) {
    if (admission.nexus) co_await admission.nexus->close();
    co_return;
  }
  if (admission.refusal) {
    refuse_login(*admission.refusal);
    co_return;
  }
  nexus_ = std::move(admission.nexus);
  if (nexus_) commands_.attach(*nexus_);
  step.response.tsih = admission.tsih;
  reply(std::bit_cast<Header>(step.response), to_bytes(step.text));

  const Parameters& agreed = negotiation_.parameters();
  reader_.expect_digests(agreed.header_digest != 0, agreed.data_digest != 0);
  outbox_->use_digests(agreed.header_digest != 0, agreed.data_digest != 0);
  phase_ = Phase::kFullFeature;
}

void Session::answer_ping(const Header& header) {
  Header echo = answer_to(header.tag, Opcode::kNopIn);
  echo.lun = header.lun;
  echo.transfer_tag = kNoTag;
  reply(echo, to_bytes(std::string_view(segment_).substr(0, negotiation_.parameters().send_segment)), slot_);
}

void Session::answer_text(const Header& header) {
  const Result<TextExchange::Step> step = text_.step(identity(), header, segment_);
  if (step) {
    reply(step->response, to_bytes(step->text), slot_);
  } else {
    reject(header, RejectReason::kProtocolError, step.error().message, slot_);
  }
}

// Nothing here waits for the data of an aborted write: ESXi and Linux stop sending it.
Task<> Session::manage_tasks(TaskRequestPdu request, Slot slot) {
  const std::uint8_t code = request.function & kFunctionBits;
  Header response = answer_to(request.tag, Opcode::kTaskResponse);
  if (code == kAbortTask) {
    response.response = co_await abort_task(request);
  } else if (const auto function = function_on_many(code)) {
    response.response = co_await abort_tasks(*function, request.lun);
  } else {
    response.response = code == kReassignTask ? kNoReassignment : kFunctionNotSupported;
  }
  // In the bulk lane, so that it follows whatever the affected commands have queued.
  outbox_->push(Outbox::Lane::kBulk, {.header = response, .slot = slot});
  if (code == kColdReset) {
    host_.end_other_sessions();
    end(Host::Ending::kOrderly, "it asked for a cold reset");
  }
}

// RFC 7143, section 11.6.1.
Task<std::uint8_t> Session::abort_task(TaskRequestPdu request) {
  const std::uint32_t tag = request.referenced_tag;
  const Commands::Selection named = [tag](const scsi::Command& command) { return command.tag == tag; };
  if (commands_.abort(named)) {
    co_await nexus_->abort_task(tag);
    co_await commands_.wait_for_aborted(named);
    co_return kFunctionComplete;
  }
  if (!window_.contains(request.referenced_cmd_sn) || !precedes(request.referenced_cmd_sn, request.cmd_sn)) {
    co_return kNoSuchTask;
  }
  window_.pass(request.referenced_cmd_sn);
  co_return kFunctionComplete;
}

Task<std::uint8_t> Session::abort_tasks(scsi::TaskFunction function, std::uint64_t lun) {
  const bool whole_target = function == scsi::TaskFunction::kWarmReset || function == scsi::TaskFunction::kColdReset;
  const Commands::Selection affected = [=](const scsi::Command& command) { return whole_target || command.lun == lun; };
  commands_.abort(affected);
  const bool found = co_await nexus_->manage(function, lun);
  co_await commands_.wait_for_aborted(affected);
  co_return found ? kFunctionComplete : kNoSuchLun;
}

Task<> Session::log_out(Header request, Slot slot) {
  const std::uint8_t reason = request.flags & kFunctionBits;
  Header response = answer_to(request.tag, Opcode::kLogoutResponse);
  if (reason > kRemoveForRecovery) {
    reject(request, RejectReason::kInvalidField, "its reason for logging out is unknown", slot);
    co_return;
  }
  const bool ours = std::bit_cast<LoginPdu>(request).connection_id == identity().connection_id;
  if (reason == kRemoveForRecovery || (reason == kCloseConnection && !ours)) {
    response.response = reason == kRemoveForRecovery ? kNoRecovery : kNoSuchConnection;
    reply(response, {}, slot);
    co_return;
  }
  phase_ = Phase::kLeaving;
  reader_.stop();
  co_await leave_nexus();
  response.response = kLoggedOut;
  outbox_->push(Outbox::Lane::kBulk, {.header = response, .slot = slot});
  end(Host::Ending::kOrderly, "it logged out");
}

void Session::reply(const Header& header, ConstBytes data, Slot slot) {
  Message message{.header = header, .owner = Buffer::copy_of(data), .slot = slot};
  message.data = message.owner.bytes();
  if (nexus_) {
    const std::size_t cost = sizeof message + round_up(data.size(), Buffer::kAlignment);
    message.charge = answers_.charge(cost, budget_.limit() / 4 * 3);
    if (!message.charge)
      return end(Host::Ending::kProtocolError, "there is no memory for the answers that it leaves unread");
  }
  outbox_->push(Outbox::Lane::kExpress, std::move(message));
}

void Session::reject(const Header& header, RejectReason code, const std::string& reason, Slot slot) {
  Header response = answer_to(kNoTag, Opcode::kReject);
  response.response = static_cast<std::uint8_t>(code);
  reply(response, bytes_of(header), slot);
  if (!reason.empty()) host_.rejected(reason);
}

void Session::fail(const Header& header, RejectReason code, const std::string& reason) {
  reject(header, code, {});
  end(Host::Ending::kProtocolError, reason);
}

void Session::refuse_login(const Refusal& refusal) {
  reply(std::bit_cast<Header>(Login::bare_response(login_request_, refusal.status)), {});
  end(Host::Ending::kLoginFailed, refusal.reason);
}

void Session::end(Host::Ending ending, const std::string& reason) {
  if (std::exchange(phase_, Phase::kEnded) == Phase::kEnded) return;
  reader_.stop();
  commands_.abort(every_command);
  host_.ended(ending, reason);
}

}  // namespace coppice::iscsi
