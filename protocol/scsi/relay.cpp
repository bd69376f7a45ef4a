// The commands that SPC-4 wants of a standby port but that need the unit's state, above all reservations: a host with
// several paths registers on each. The standby passes them on, and the active server runs them for that nexus.
#include "protocol/scsi/commands.h"
#include "protocol/scsi/session.h"

namespace coppice::scsi {
namespace {

constexpr std::uint8_t kRelayVersion = 1;

struct RelayedCommand {  // Followed by the initiator's name and the data-out.
  std::uint8_t version = kRelayVersion;
  std::uint8_t function;  // Zero for a command, or else one more than its TaskFunction.
  std::uint8_t port;
  std::array<std::uint8_t, 6> isid;
  Be64 lun;
  std::array<std::byte, 16> naa;
  std::array<std::byte, 16> cdb;
  Be32 data_in;
  Be16 name_length;
};

struct RelayedReply {  // Followed by the sense data and the data-in.
  std::uint8_t version = kRelayVersion;
  std::uint8_t status, sense_length;
  Be64 wanted;
};
static_assert(kIsLayout<RelayedCommand, 55> && kIsLayout<RelayedReply, 11>);

class RelayedData final : public Transfer {
 public:
  explicit RelayedData(ConstBytes data_out) : data_out_(data_out) {}

  Task<Result<ConstBytes>> receive(std::size_t size) override { co_return data_out_.take(size); }
  Task<Status> send(Buffer /*piece*/) override { co_return Error(ErrorCode::kInvalid, "too long to pass on"); }
  void abort() override {}

 private:
  Reader data_out_;
};

std::array<std::byte, 16> padded_naa(const Unit& unit) { return load<std::array<std::byte, 16>>(unit.naa()); }

std::unique_ptr<Reply> decode_reply(ConstBytes bytes, std::uint32_t data_in) {
  Reader in(bytes);
  const auto header = in.get<RelayedReply>();
  const ConstBytes sense = in.take(header.sense_length);
  if (in.overrun() || header.version != kRelayVersion || in.rest().size() > data_in) return nullptr;
  return std::make_unique<Reply>(Reply{.status = header.status,
                                       .sense = {sense.begin(), sense.end()},
                                       .data = Buffer::copy_of(in.rest()),
                                       .wanted = header.wanted});
}

// The standby's idea of the LUN may be out of date.
bool still_shows(const TargetView& view, const RelayedCommand& header) {
  const std::optional<std::uint16_t> number = lun_number(header.lun);
  const auto lun = number ? view.luns.find(*number) : view.luns.end();
  return lun != view.luns.end() && padded_naa(static_cast<const Unit&>(*lun->second.unit)) == header.naa;
}

bool is_target_reset(TaskFunction function) {
  return function == TaskFunction::kWarmReset || function == TaskFunction::kColdReset;
}

bool may_be_relayed(const TargetView& view, const RelayedCommand& header, const Command& command) {
  if (header.function > static_cast<int>(TaskFunction::kColdReset) + 1) return false;
  if (header.function != 0) return is_target_reset(TaskFunction(header.function - 1)) || still_shows(view, header);
  const CommandRow* row = find_command(command);
  return row != nullptr && row->has(CommandRow::kRelayed) && still_shows(view, header);
}

// Adds who asks.
Task<Result<std::string>> ask_active(const Session& session, RelayedCommand header, ConstBytes data_out) {
  const std::string& name = session.options().initiator_name;
  header.port = session.ports().portal_group;
  header.isid = session.options().isid;
  header.name_length = name.size();
  std::string question(to_text(Writer(header).append(to_bytes(name)).append(data_out).bytes()));
  return session.view().partnership->ask_active(session.ports().target, std::move(question));
}

Task<Reply> run_relayed(Session& session, const RelayedCommand& header, Command command, ConstBytes data_out) {
  if (header.function != 0) {
    const bool done = co_await session.manage(TaskFunction(header.function - 1), header.lun);
    co_return Reply{.aborted = !done};
  }
  RelayedData data(data_out);
  const Command request_sense{.lun = header.lun, .cdb = {std::byte{0x03}}};
  co_await session.execute(request_sense, data);  // Takes the new nexus's unit attention.
  co_return co_await session.execute(command, data);
}

}  // namespace

Task<bool> relay_function(const Session& session, TaskFunction function, std::uint64_t lun, const Path* path) {
  RelayedCommand header{.function = static_cast<std::uint8_t>(static_cast<int>(function) + 1), .lun = lun};
  if (path != nullptr) header.naa = padded_naa(*path->unit);
  const Result<std::string> answer = co_await ask_active(session, header, ConstBytes());
  co_return answer&& decode_reply(to_bytes(*answer), 0) != nullptr;
}

Task<Outcome> relay(Request& request) {
  ConstBytes data_out;
  CO_TRY(co_await request.receive_list(request.command.data_out, data_out));
  const RelayedCommand header{.lun = request.command.lun,
                              .naa = padded_naa(request.unit()),
                              .cdb = request.command.cdb,
                              .data_in = request.command.data_in};
  const Result<std::string> answer = co_await ask_active(request.session, header, data_out);
  if (answer) request.relayed = decode_reply(to_bytes(*answer), request.command.data_in);
  if (request.relayed) co_return {};
  if (!request.row->has(CommandRow::kStandby)) co_return Sense::kStateInTransition;
  co_return co_await request.row->run(request);
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): the coroutine must own them.
Task<std::string> answer_partner(std::shared_ptr<Target> target, std::string question) {
  Reader in(to_bytes(question));
  const auto header = in.get<RelayedCommand>();
  const std::string name(to_text(in.take(header.name_length)));
  const Command command{.lun = header.lun,
                        .cdb = header.cdb,
                        .data_in = header.data_in,
                        .data_out = static_cast<std::uint32_t>(in.rest().size())};
  const std::shared_ptr<const TargetView> view = static_cast<const TargetDevice&>(*target).view();
  if (!view->partnership || in.overrun() || header.version != kRelayVersion || name.size() > kMaxIscsiName ||
      !may_be_relayed(*view, header, command)) {
    co_return "";
  }

  const NexusOptions options{.initiator_name = name, .isid = header.isid, .portal_group = header.port};
  Session session(std::static_pointer_cast<TargetDevice>(target), options);
  session.mark_relayed();
  const Reply reply = co_await run_relayed(session, header, command, in.rest());
  co_await session.close();
  if (reply.aborted || !view->partnership->may_answer()) co_return "";
  Writer answer(RelayedReply{
      .status = reply.status, .sense_length = static_cast<std::uint8_t>(reply.sense.size()), .wanted = reply.wanted});
  co_return std::string(to_text(answer.append(reply.sense).append(reply.data.bytes()).bytes()));
}

}  // namespace coppice::scsi
