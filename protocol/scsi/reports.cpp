// The commands that only describe the unit or its target.
#include <bit>

#include "protocol/scsi/commands.h"
#include "protocol/scsi/session.h"

namespace coppice::scsi {
namespace {

struct RequestSenseCdb {
  std::uint8_t opcode, descriptor_format;
  Reserved<2> reserved;
  std::uint8_t allocation_length, control;
};
static_assert(kIsLayout<RequestSenseCdb, 6>);

struct Capacity10 {
  Be32 last_lba, sector_size;
};

struct Capacity16Cdb {
  std::uint8_t opcode, action;
  Be64 obsolete;
  Be32 allocation_length;
  std::uint8_t partial, control;
};

struct Capacity16 {
  Be64 last_lba;
  Be32 sector_size;
  std::uint8_t protection, physical_exponent;
  Be16 provisioning = 0xC000;  // LBPME and LBPRZ.
  Reserved<16> reserved;
};
static_assert(kIsLayout<Capacity10, 8> && kIsLayout<Capacity16Cdb, 16> && kIsLayout<Capacity16, 32>);

struct DefectData10Cdb {
  std::uint8_t opcode, reserved, lists;
  Reserved<4> padding;
  Be16 allocation_length;
  std::uint8_t control;
};

struct DefectHeader {  // Followed by zeros: the length of an empty list.
  std::uint8_t reserved, lists;
};
static_assert(kIsLayout<DefectData10Cdb, 10> && kIsLayout<DefectHeader, 2>);

// REPORT LUNS, READ DEFECT DATA (12) and the service actions of MAINTENANCE IN.
struct Report12Cdb {
  std::uint8_t opcode, action, options, requested_opcode;
  Be16 requested_action;
  Be32 allocation_length;
  std::uint8_t reserved, control;
};
static_assert(kIsLayout<Report12Cdb, 12>);

enum class AccessState : std::uint8_t { kActiveOptimized = 0x0, kStandby = 0x2 };

struct PortGroup {  // Followed by its relative port numbers, in 32 bits each.
  AccessState state;
  std::uint8_t supported_states;
  Be16 id;
  std::uint8_t reserved, status, vendor, ports;
};
static_assert(kIsLayout<PortGroup, 8>);

struct CommandDescriptor {
  std::uint8_t opcode, reserved;
  Be16 action;
  std::uint8_t padding, flags;
  Be16 cdb_length;
};

struct OneCommand {  // Followed by the CDB usage data.
  std::uint8_t reserved, support;
  Be16 cdb_length;
};

struct CommandTimeouts {
  Be16 length = 10;
  Reserved<10> unspecified;
};
static_assert(kIsLayout<CommandDescriptor, 8> && kIsLayout<OneCommand, 4> && kIsLayout<CommandTimeouts, 12>);

Writer with_length(const Writer& body) { return Writer(Be32(body.size())).append(body.bytes()); }

Writer describe_all_commands(bool timeouts) {
  Writer list;
  for (const CommandRow& row : all_commands()) {
    const std::uint8_t flags = bit_if(timeouts, 0x02) | bit_if(row.has(CommandRow::kAction), 0x01);
    list.put(CommandDescriptor{
        .opcode = row.opcode(), .action = row.action(), .flags = flags, .cdb_length = row.usage.length});
    if (timeouts) list.put(CommandTimeouts{});
  }
  return with_length(list);
}

Writer describe_command(const CommandRow* row, bool timeouts) {
  constexpr std::uint8_t kUnsupported = 0x01;
  constexpr std::uint8_t kStandard = 0x03;
  if (row == nullptr) return Writer(OneCommand{.support = kUnsupported});
  const std::uint8_t support = kStandard | bit_if(timeouts, 0x80);
  Writer data(OneCommand{.support = support, .cdb_length = row->usage.length});
  data.append(bytes_of(row->usage.bytes).first(row->usage.length));
  if (timeouts) data.put(CommandTimeouts{});
  return data;
}

}  // namespace

Task<Outcome> test_unit_ready(Request& request) {
  co_return request.unit().sanitize_phase == SanitizePhase::kFailed ? Sense::kSanitizeFailed : Outcome();
}

Task<Outcome> request_sense(Request& request) {
  const auto cdb = request.cdb<RequestSenseCdb>();
  Outcome condition = request.path != nullptr ? request.unit().take_sense(*request.path) : Sense::kLunNotSupported;
  if (condition && request.session.take_list_change()) condition = Sense::kLunListChanged;
  if (condition && request.path->standby) condition = Sense::kPortInStandby;
  co_return request.answer(Writer().append(condition.sense_data(cdb.descriptor_format != 0)), cdb.allocation_length);
}

// The default self-test: whether the storage behind the disk still takes a flush.
Task<Outcome> send_diagnostic(Request& request) {
  constexpr std::uint8_t kSelfTest = 0x04;
  if (!request.flag(kSelfTest)) co_return {};
  const Status flushed = co_await request.disk().flush();
  co_return flushed ? Outcome() : Sense::kSelfTestFailed;
}

Task<Outcome> read_capacity_10(Request& request) {
  const Unit& unit = request.unit();
  const Capacity10 data{saturate32(unit.sectors() - 1), unit.sector_size()};
  co_return request.answer(Writer(data), sizeof data);
}

Task<Outcome> read_capacity_16(Request& request) {
  const Unit& unit = request.unit();
  // Hosts know physical sectors of 512 and 4096 bytes. VPD page B0 tells them of any other block size.
  const std::uint32_t physical = request.disk().block_size() >= 4096 ? 4096 : unit.sector_size();
  const Capacity16 data{
      .last_lba = unit.sectors() - 1,
      .sector_size = unit.sector_size(),
      .physical_exponent = static_cast<std::uint8_t>(std::countr_zero(physical / unit.sector_size()))};
  co_return request.answer(Writer(data), request.cdb<Capacity16Cdb>().allocation_length);
}

// No sector is ever remapped, so both defect lists are empty in whatever format.
Task<Outcome> read_defect_data_10(Request& request) {
  const auto cdb = request.cdb<DefectData10Cdb>();
  co_return request.answer(Writer(DefectHeader{.lists = cdb.lists}).pad_to(4), cdb.allocation_length);
}

Task<Outcome> read_defect_data_12(Request& request) {
  const auto cdb = request.cdb<Report12Cdb>();
  co_return request.answer(Writer(DefectHeader{.lists = cdb.action}).pad_to(8), cdb.allocation_length);
}

Task<Outcome> report_luns(Request& request) {
  constexpr std::uint8_t kWellKnownOnly = 0x01;
  constexpr std::uint8_t kAll = 0x02;
  constexpr std::uint64_t kFlat = 0x4000;
  const auto cdb = request.cdb<Report12Cdb>();
  if (cdb.options > kAll) co_return Outcome::bad_cdb(offsetof(Report12Cdb, options));
  Writer list;
  if (cdb.options != kWellKnownOnly) {
    for (const auto& entry : request.session.view().luns) {
      const std::uint64_t number = entry.first;
      list.put(Be64((number > UINT8_MAX ? kFlat | number : number) << 48));
    }
  }
  request.session.take_list_change();
  co_return request.answer(Writer(Be32(list.size())).pad_to(8).append(list.bytes()), cdb.allocation_length);
}

Task<Outcome> report_target_port_groups(Request& request) {
  constexpr std::uint8_t kExtendedHeader = 0x20;
  constexpr std::uint8_t kSupportsActive = 0x01;
  constexpr std::uint8_t kSupportsStandby = 0x04;
  constexpr std::uint8_t kChangedImplicitly = 0x02;
  const Session& session = request.session;
  const Partnership* partnership = session.view().partnership.get();
  const bool standby = request.path->standby;
  std::map<std::uint16_t, std::vector<std::uint16_t>> tags;
  std::uint16_t active = standby ? 0 : session.target_port_group();
  std::vector<Partnership::Group> others;
  if (partnership != nullptr) others = partnership->other_groups();
  for (const Partnership::Group& group : others) {
    for (std::uint16_t port = 1; port <= group.ports; ++port) tags[group.id].push_back(port_tag(group.id, port));
    if (standby && group.active) active = group.id;
  }
  for (const std::uint16_t port : session.portal_groups()) {
    tags[session.target_port_group()].push_back(session.tag_of(port));
  }

  Writer body;
  if (request.flag(kExtendedHeader)) body.put(std::array<std::uint8_t, 4>{0x10});
  for (auto& [id, ports] : tags) {
    ports.resize(std::min<std::size_t>(ports.size(), kMostPortsInGroup));
    const std::uint8_t states = kSupportsActive | bit_if(partnership != nullptr, kSupportsStandby);
    body.put(PortGroup{.state = id == active ? AccessState::kActiveOptimized : AccessState::kStandby,
                       .supported_states = states,
                       .id = id,
                       .status = bit_if(partnership != nullptr, kChangedImplicitly),
                       .ports = static_cast<std::uint8_t>(ports.size())});
    for (const std::uint16_t port : ports) body.put(Be32(port));
  }
  co_return request.answer(with_length(body), request.cdb<Report12Cdb>().allocation_length);
}

Task<Outcome> report_operation_codes(Request& request) {
  enum : std::uint8_t { kAll, kByOpcode, kByAction, kByEither };
  const auto cdb = request.cdb<Report12Cdb>();
  const bool timeouts = (cdb.options & 0x80) != 0;
  const std::uint8_t how = cdb.options & 0x07;
  if (how == kAll) co_return request.answer(describe_all_commands(timeouts), cdb.allocation_length);

  const std::span<const CommandRow> rows = commands_with(cdb.requested_opcode);
  const bool has_actions = !rows.empty() && rows.front().has(CommandRow::kAction);
  if (how > kByEither || (!rows.empty() && how == (has_actions ? kByOpcode : kByAction))) {
    co_return Outcome::bad_cdb(offsetof(Report12Cdb, options));
  }
  const std::uint16_t action = how == kByOpcode ? 0 : cdb.requested_action.value();
  const auto row = std::ranges::find(rows, action, &CommandRow::action);
  co_return request.answer(describe_command(row == rows.end() ? nullptr : &*row, timeouts), cdb.allocation_length);
}

Task<Outcome> report_task_functions(Request& request) {
  constexpr std::uint8_t kSupported = 0xDA;  // Abort task, abort and clear task set, LUN reset and target reset.
  const auto cdb = request.cdb<Report12Cdb>();
  if (cdb.allocation_length < 4) co_return Outcome::bad_cdb(offsetof(Report12Cdb, allocation_length));
  const std::uint8_t additional_length = cdb.options != 0 ? 12 : 0;
  const std::array<std::uint8_t, 4> header{kSupported, 0, 0, additional_length};
  co_return request.answer(Writer(header).pad_to(sizeof header + additional_length), cdb.allocation_length);
}

}  // namespace coppice::scsi
