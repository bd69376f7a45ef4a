// The commands that SPC-4 wants of a standby port but that need the unit's state, above all reservations: a host with
// several paths registers on each. The standby passes them on, and the active server runs them for that nexus.
#include "protocol/scsi/commands.h"
#include "protocol/scsi/session.h"

namespace coppice::scsi {
namespace {

constexpr std::uint8_t kRelayVersion = 1;

struct RelayedCommand {  // Followed by the initiator's name and the data-out.
  std::uint8_t version = kRelayVersion;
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
static_assert(kIsLayout<RelayedCommand, 54> && kIsLayout<RelayedReply, 11>);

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

}  // namespace

Task<Outcome> relay(Request& request) {
  ConstBytes data_out;
  CO_TRY(co_await request.receive_list(request.command.data_out, data_out));
  const Session& session = request.session;
  const std::string& name = session.options().initiator_name;
  Writer question(RelayedCommand{.port = static_cast<std::uint8_t>(session.ports().portal_group),
                                 .isid = session.options().isid,
                                 .lun = request.command.lun,
                                 .naa = padded_naa(request.unit()),
                                 .cdb = request.command.cdb,
                                 .data_in = request.command.data_in,
                                 .name_length = name.size()});
  std::string bytes(to_text(question.append(to_bytes(name)).append(data_out).bytes()));
  const std::shared_ptr<Partnership> partnership = session.view().partnership;
  const Result<std::string> answer = co_await partnership->ask_active(session.ports().target, std::move(bytes));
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
  const CommandRow* row = find_command(command);
  const std::shared_ptr<const TargetView> view = static_cast<const TargetDevice&>(*target).view();
  if (!view->partnership || in.overrun() || header.version != kRelayVersion || row == nullptr ||
      !row->has(CommandRow::kRelayed) || name.size() > kMaxIscsiName || !still_shows(*view, header)) {
    co_return "";
  }

  const NexusOptions options{.initiator_name = name, .isid = header.isid, .portal_group = header.port};
  Session session(std::static_pointer_cast<TargetDevice>(target), options);
  session.mark_relayed();
  RelayedData data(in.rest());
  const Command request_sense{.lun = header.lun, .cdb = {std::byte{0x03}}};
  co_await session.execute(request_sense, data);  // Takes the new nexus's unit attention.
  const Reply reply = co_await session.execute(command, data);
  co_await session.close();
  if (reply.aborted || !view->partnership->may_answer()) co_return "";
  Writer answer(RelayedReply{
      .status = reply.status, .sense_length = static_cast<std::uint8_t>(reply.sense.size()), .wanted = reply.wanted});
  co_return std::string(to_text(answer.append(reply.sense).append(reply.data.bytes()).bytes()));
}

}  // namespace coppice::scsi
