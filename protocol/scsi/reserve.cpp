// RESERVE and RELEASE (SPC-2), and PERSISTENT RESERVE IN and OUT (SPC-4).
#include <cctype>

#include "protocol/scsi/commands.h"
#include "protocol/scsi/session.h"

namespace coppice::scsi {
namespace {

enum class Query : std::uint8_t { kKeys, kReservation, kCapabilities, kFullStatus };

enum class Action : std::uint8_t {
  kRegister,
  kReserve,
  kRelease,
  kClear,
  kPreempt,
  kPreemptAndAbort,
  kRegisterAndIgnoreKey,
  kRegisterAndMove,
};

struct InCdb {
  std::uint8_t opcode;
  Query query;
  Reserved<5> reserved;
  Be16 allocation_length;
  std::uint8_t control;
};

struct OutCdb {
  std::uint8_t opcode;
  Action action;
  ReservationType type;  // The scope above it is always zero: the whole unit.
  Reserved<2> reserved;
  Be32 list_length;
  std::uint8_t control;
};
static_assert(kIsLayout<InCdb, 10> && kIsLayout<OutCdb, 10>);

struct OutList {
  Be64 key, action_key;
  Reserved<4> obsolete;
  std::uint8_t flags;
  Reserved<3> reserved;
};

struct MoveList {  // Followed by a TransportID.
  Be64 key, action_key;
  std::uint8_t reserved, flags;
  Be16 relative_port;
  Be32 transport_id_length;
};
static_assert(kIsLayout<OutList, 24> && kIsLayout<MoveList, 24>);

constexpr std::uint8_t kAptpl = 0x01;
constexpr std::uint8_t kUnregister = 0x02;
constexpr std::uint8_t kAllTargetPorts = 0x04;
constexpr std::uint8_t kSpecifyInitiatorPorts = 0x08;

struct InHeader {
  Be32 generation, length;
};

struct ReservationData {
  Be64 key;
  Reserved<5> reserved;
  ReservationType type;
  Reserved<2> obsolete;
};

struct Capabilities {
  Be16 length = 8;
  std::uint8_t features = 0x15;  // CRH, ALL_TG_PT and APTPL.
  std::uint8_t state;
  Be16 types = 0xEA01;  // All six.
  Reserved<2> reserved;
};

struct FullStatus {  // Followed by a TransportID.
  Be64 key;
  Reserved<4> reserved;
  std::uint8_t holder;
  ReservationType type;
  Reserved<4> padding;
  Be16 relative_port;
  Be32 transport_id_length;
};
static_assert(kIsLayout<InHeader, 8> && kIsLayout<ReservationData, 16> && kIsLayout<Capabilities, 8> &&
              kIsLayout<FullStatus, 24>);

struct TransportIdHeader {  // Followed by the name, ended and padded with zeros.
  std::uint8_t format, reserved;
  Be16 length;
};
static_assert(kIsLayout<TransportIdHeader, 4>);

constexpr std::uint8_t kIscsiPortFormat = 0x45;
constexpr std::string_view kIsidSeparator = ",i,0x";
constexpr std::size_t kIsidDigits = 12;

// What the saved state must keep free for the boot id and a sanitize pattern.
constexpr std::size_t kStateHeadroom = 8 * kKiB;

Writer transport_id(const std::string& port) {
  const std::size_t length = std::max<std::size_t>(20, round_up(port.size() + 1, 4));
  const TransportIdHeader header{.format = kIscsiPortFormat, .length = length};
  return Writer(header).append(to_bytes(port)).pad_to(sizeof header + length);
}

std::optional<std::string> initiator_port_in(ConstBytes transport_id) {
  Reader in(transport_id);
  const auto header = in.get<TransportIdHeader>();
  const std::string_view field = to_text(in.take(header.length));
  if (header.format != kIscsiPortFormat || in.overrun()) return std::nullopt;
  std::string port(field.substr(0, field.find('\0')));
  for (char& letter : port) letter = static_cast<char>(std::tolower(static_cast<unsigned char>(letter)));
  const std::size_t name_length = port.rfind(kIsidSeparator);
  if (name_length == 0 || name_length > kMaxIscsiName) return std::nullopt;
  const std::string_view isid = std::string_view(port).substr(name_length + kIsidSeparator.size());
  if (isid.size() != kIsidDigits || isid.find_first_not_of("0123456789abcdef") != std::string::npos)
    return std::nullopt;
  return port;
}

Writer describe(const Session& session, const Reservations& state, Query query) {
  if (query == Query::kCapabilities) {
    // The type mask is valid; and MODE SENSE and the like pass a write exclusive reservation.
    return Writer(Capabilities{.state = static_cast<std::uint8_t>(0xB0 | bit_if(state.aptpl, kAptpl))});
  }
  Writer body;
  if (query == Query::kReservation && state.type != ReservationType::kNone) {
    const auto holder = std::ranges::find(state.registrants, true, &Reservations::Registrant::reserver);
    body.put(ReservationData{.key = holder == state.registrants.end() ? 0 : holder->key, .type = state.type});
  }
  for (const Reservations::Registrant& registrant : state.registrants) {
    if (query == Query::kKeys) body.put(Be64(registrant.key));
    if (query != Query::kFullStatus) continue;
    const Writer id = transport_id(registrant.ports.initiator);
    const bool holder = state.holds(registrant);
    body.put(FullStatus{.key = registrant.key,
                        .holder = bit_if(holder, 1),
                        .type = holder ? state.type : ReservationType::kNone,
                        .relative_port = session.tag_of(registrant.ports.portal_group),
                        .transport_id_length = id.size()});
    body.append(id.bytes());
  }
  return Writer(InHeader{state.generation, body.size()}).append(body.bytes());
}

Outcome register_key(const Session& session, const OutList& list, bool check_key, Reservations& state,
                     Fallout& fallout) {
  std::vector<std::uint16_t> groups{session.ports().portal_group};
  if ((list.flags & kAllTargetPorts) != 0) groups = session.portal_groups();
  Ports ports = session.ports();
  for (const std::uint16_t group : groups) {
    ports.portal_group = group;
    const Reservations::Registrant* known = state.find(ports);
    if (check_key && list.key != (known != nullptr ? known->key : 0)) return StatusCode::kReservationConflict;
    // A stranger that registers no key does nothing, and so cannot take back the others' APTPL.
    if (known != nullptr || list.action_key != 0) state.aptpl = (list.flags & kAptpl) != 0;
    state.set_key(ports, list.action_key, fallout);
  }
  return {};
}

Outcome register_and_move(const Session& session, ConstBytes bytes, Reservations& state) {
  Reader in(bytes);
  const auto list = in.get<MoveList>();
  const std::optional<std::string> initiator = initiator_port_in(in.take(list.transport_id_length));
  if (in.overrun()) return Sense::kParameterListLength;
  if (!initiator) return Outcome::bad_parameter(sizeof list);
  const std::uint16_t group = session.portal_group_of(list.relative_port);
  if (std::ranges::count(session.portal_groups(), group) == 0) {
    return Outcome::bad_parameter(offsetof(MoveList, relative_port));
  }
  const Ports heir{*initiator, session.ports().target, group};
  TRY(state.move(session.ports(), heir, list.action_key, (list.flags & kUnregister) != 0));
  state.aptpl = (list.flags & kAptpl) != 0;
  return {};
}

// If it fails, `state` is to be thrown away.
Outcome apply(const Session& session, const OutCdb& cdb, ConstBytes bytes, Reservations& state, Fallout& fallout) {
  const auto list = load<OutList>(bytes);
  if (cdb.action != Action::kRegisterAndMove) {
    if ((list.flags & kSpecifyInitiatorPorts) != 0) return Outcome::bad_parameter(offsetof(OutList, flags));
    if (bytes.size() != sizeof list) return Sense::kParameterListLength;
  }
  if (cdb.action != Action::kReserve && cdb.action != Action::kRelease) ++state.generation;
  if (cdb.action == Action::kRegister || cdb.action == Action::kRegisterAndIgnoreKey) {
    return register_key(session, list, cdb.action == Action::kRegister, state, fallout);
  }

  const Ports& self = session.ports();
  const Reservations::Registrant* registrant = state.find(self);
  if (registrant == nullptr || registrant->key != list.key) return StatusCode::kReservationConflict;
  switch (cdb.action) {
    case Action::kReserve:
      return state.reserve(self, cdb.type);
    case Action::kRelease:
      return state.release(self, cdb.type, fallout);
    case Action::kClear:
      state.clear(self, fallout);
      return {};
    case Action::kRegisterAndMove:
      return register_and_move(session, bytes, state);
    default:
      return state.preempt(self, list.action_key, cdb.type, fallout);
  }
}

// SPC-2: while there is a RESERVE, persistent reservation commands conflict, even its holder's.
Outcome persistent_commands_allowed(const Unit& unit) {
  if (unit.state_unreadable()) return Sense::kNeedsOperator;
  return unit.reserved() ? StatusCode::kReservationConflict : StatusCode::kGood;
}

}  // namespace

Task<Outcome> reserve_unit(Request& request) {
  const AsyncMutex::Guard guard = co_await request.unit().lock_state();  // A registration may be on its way to disk.
  CO_TRY(request.proceed());
  co_return request.unit().reserve(*request.path);
}

Task<Outcome> release_unit(Request& request) { co_return request.unit().release(*request.path); }

Task<Outcome> persistent_reserve_in(Request& request) {
  CO_TRY(persistent_commands_allowed(request.unit()));
  const auto cdb = request.cdb<InCdb>();
  co_return request.answer(describe(request.session, request.unit().state().reservations, cdb.query),
                           cdb.allocation_length);
}

Task<Outcome> persistent_reserve_out(Request& request) {
  const auto cdb = request.cdb<OutCdb>();
  if (cdb.list_length < sizeof(OutList)) co_return Sense::kParameterListLength;
  ConstBytes bytes;
  CO_TRY(co_await request.receive_list(cdb.list_length, bytes));

  Unit& unit = request.unit();
  AsyncMutex::Guard guard = co_await unit.lock_state();
  CO_TRY(request.proceed());
  CO_TRY(persistent_commands_allowed(unit));
  SavedState next = unit.state();
  const std::size_t size_before = next.encode({}).size();
  Fallout fallout;
  CO_TRY(apply(request.session, cdb, bytes, next.reservations, fallout));
  const std::size_t size = next.encode({}).size();  // A move can swap a short name for a long one.
  if (next.reservations.registrants.size() > Reservations::kMaxRegistrants ||
      (size > size_before && size > SavedState::kMaxEncodedSize - kStateHeadroom)) {
    co_return Sense::kTooManyRegistrations;
  }
  CO_TRY(co_await unit.commit(std::move(next), fallout));
  guard.reset();

  if (cdb.action == Action::kPreemptAndAbort) {
    const std::function<bool(const Claim&)> preempted = [&](const Claim& claim) {
      return &claim.request != &request && std::ranges::count(fallout.preempted, claim.path->ports) != 0;
    };
    co_await unit.abort(preempted, nullptr, &request);
  }
  co_return {};
}

}  // namespace coppice::scsi
