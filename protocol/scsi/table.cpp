#include "protocol/scsi/table.h"

#include "protocol/scsi/commands.h"

namespace coppice::scsi {
namespace {

using enum Access;
constexpr std::uint8_t kAction = CommandRow::kAction;
constexpr std::uint8_t kRange = CommandRow::kRange;
constexpr std::uint8_t kMedium = CommandRow::kMedium;
constexpr std::uint8_t kUrgent = CommandRow::kUrgent;
constexpr std::uint8_t kStandby = CommandRow::kStandby;
constexpr std::uint8_t kRelayed = CommandRow::kRelayed;

constexpr CommandRow kCommands[] = {
    {"00 00 00 00 00", test_unit_ready, kUnreserved},
    {"03 01 00 00 ff", request_sense, kAlways},
    {"08 1fffff ff", read_blocks, kRead, kRange, Operation::kRead},
    {"0a 1fffff ff", write_blocks, kWrite, kRange, Operation::kWrite},
    {"12 01 ff ffff", inquiry, kAlways},
    {"15 11 00 00 ff", mode_select, kControl, kRelayed},
    {"16 00 00 00 00", reserve_unit, kStatus},
    {"17 00 00 00 00", release_unit, kStatus},
    {"1a 08 ff ff ff", mode_sense, kRead, kRelayed | kStandby},
    {"1b 01 00 00 05", start_stop_unit, kUnreserved},
    {"1d 17 00 0000", send_diagnostic, kControl, kRelayed},
    {"25 00 ffffffff 00 00 01", read_capacity_10, kStatus, kStandby},
    {"28 1a ffffffff 1f ffff", read_blocks, kRead, kRange, Operation::kRead},
    {"2a 1a ffffffff 1f ffff", write_blocks, kWrite, kRange, Operation::kWrite},
    {"2e 12 ffffffff 1f ffff", write_and_verify, kWrite, kRange, Operation::kWrite},
    {"2f 16 ffffffff 1f ffff", verify, kRead, kRange, Operation::kRead},
    {"34 02 ffffffff 1f ffff", pre_fetch, kRead, kRange, Operation::kRead},
    {"35 06 ffffffff 1f ffff", synchronize_cache, kControl, kRange, Operation::kFlush},
    {"37 00 1f 00000000 ffff", read_defect_data_10, kRead},
    {"41 08 ffffffff 1f ffff", write_same, kWrite, kRange, Operation::kWrite},
    {"42 00 00000000 1f ffff", unmap, kWrite, kMedium, Operation::kUnmap},
    {"48 a1 0000000000 ffff", sanitize_overwrite, kWrite, kAction},
    {"48 a2 0000000000 0000", sanitize_block_erase, kWrite, kAction},
    {"48 bf 0000000000 0000", sanitize_exit_failure_mode, kWrite, kAction},
    {"4d 00 ff ff 00 ffff ffff", log_sense, kStatus, kRelayed},
    {"55 11 0000000000 ffff", mode_select, kControl, kRelayed},
    {"56 00 00 00 000000 0000", reserve_unit, kStatus},
    {"57 00 00 00 000000 0000", release_unit, kStatus},
    {"5a 18 ff ff 000000 ffff", mode_sense, kRead, kRelayed | kStandby},
    {"5e 00 0000000000 ffff", persistent_reserve_in, kStatus, kAction | kRelayed},
    {"5e 01 0000000000 ffff", persistent_reserve_in, kStatus, kAction | kRelayed},
    {"5e 02 0000000000 ffff", persistent_reserve_in, kStatus, kAction | kRelayed},
    {"5e 03 0000000000 ffff", persistent_reserve_in, kStatus, kAction | kRelayed},
    {"5f 00 ff 0000 ffffffff", persistent_reserve_out, kStatus, kAction | kRelayed},
    {"5f 01 0f 0000 ffffffff", persistent_reserve_out, kStatus, kAction | kRelayed},
    {"5f 02 0f 0000 ffffffff", persistent_reserve_out, kStatus, kAction | kRelayed},
    {"5f 03 ff 0000 ffffffff", persistent_reserve_out, kStatus, kAction | kRelayed},
    {"5f 04 0f 0000 ffffffff", persistent_reserve_out, kStatus, kAction | kRelayed},
    {"5f 05 0f 0000 ffffffff", persistent_reserve_out, kStatus, kAction | kRelayed},
    {"5f 06 ff 0000 ffffffff", persistent_reserve_out, kStatus, kAction | kRelayed},
    {"5f 07 ff 0000 ffffffff", persistent_reserve_out, kStatus, kAction | kRelayed},
    {"83 00 0000000000000000 ffffffff 00", extended_copy, kControl, kAction},
    {"83 10 00000000 ffffffff ffffffff 1f", populate_token, kRead, kAction | kMedium},
    {"83 11 00000000 ffffffff ffffffff 1f", write_using_token, kWrite, kAction | kMedium},
    {"84 00 ff 00000000000000 ffffffff 00", receive_copy_status, kUnreserved, kAction},
    {"84 03 ff 00000000000000 ffffffff 00", receive_copy_parameters, kUnreserved, kAction},
    {"84 07 ffffffff 00000000 ffffffff 00", receive_token_information, kUnreserved, kAction},
    {"88 1a ffffffffffffffff ffffffff 1f", read_blocks, kRead, kRange, Operation::kRead},
    {"89 1a ffffffffffffffff 000000ff 1f", compare_and_write, kWrite, kRange | kUrgent, Operation::kWrite},
    {"8a 1a ffffffffffffffff ffffffff 1f", write_blocks, kWrite, kRange, Operation::kWrite},
    {"8b 1a ffffffffffffffff ffffffff 1f", or_write, kWrite, kRange, Operation::kWrite},
    {"8e 12 ffffffffffffffff ffffffff 1f", write_and_verify, kWrite, kRange, Operation::kWrite},
    {"8f 16 ffffffffffffffff ffffffff 1f", verify, kRead, kRange, Operation::kRead},
    {"90 02 ffffffffffffffff ffffffff 1f", pre_fetch, kRead, kRange, Operation::kRead},
    {"91 06 ffffffffffffffff ffffffff 1f", synchronize_cache, kControl, kRange, Operation::kFlush},
    {"93 09 ffffffffffffffff ffffffff 1f", write_same, kWrite, kRange, Operation::kWrite},
    {"9c 18 ffffffffffffffff 0000ffff 1f", write_atomic, kWrite, kRange, Operation::kWrite},
    {"9e 10 ffffffffffffffff ffffffff 01", read_capacity_16, kStatus, kAction | kStandby},
    {"9e 12 ffffffffffffffff ffffffff 00", get_lba_status, kRead, kAction | kMedium},
    {"a0 00 ff 000000 ffffffff 00", report_luns, kAlways},
    {"a3 2a 00000000 ffffffff 00", report_target_port_groups, kStatus, kAction | kStandby},
    {"a3 0c 87 ff ffff ffffffff 00", report_operation_codes, kStatus, kAction | kStandby},
    {"a3 0d 80 000000 ffffffff 00", report_task_functions, kStatus, kAction | kStandby},
    {"a8 1a ffffffff ffffffff 1f", read_blocks, kRead, kRange, Operation::kRead},
    {"aa 1a ffffffff ffffffff 1f", write_blocks, kWrite, kRange, Operation::kWrite},
    {"ae 12 ffffffff ffffffff 1f", write_and_verify, kWrite, kRange, Operation::kWrite},
    {"af 16 ffffffff ffffffff 1f", verify, kRead, kRange, Operation::kRead},
    {"b7 1f ffffffff ffffffff 00", read_defect_data_12, kRead},
};

// The top three bits of an operation code fix the length of its CDB.
static_assert(std::ranges::all_of(kCommands, [](const CommandRow& row) {
  return row.usage.length == std::array{6, 10, 10, 0, 16, 12, 0, 0}[row.usage.bytes[0] >> 5];
}));
static_assert(std::ranges::is_sorted(kCommands, {}, [](const CommandRow& row) { return row.usage.bytes[0]; }));

// For each operation code, how many rows come before its first.
constexpr auto kRowsBefore = [] {
  std::array<std::uint8_t, 257> before{};
  for (const CommandRow& row : kCommands) {
    for (std::size_t later = row.usage.bytes[0] + 1U; later < before.size(); ++later) ++before[later];
  }
  return before;
}();

constexpr std::uint8_t kVendorControlBits = 0xC0;

}  // namespace

std::span<const CommandRow> all_commands() { return kCommands; }

std::span<const CommandRow> commands_with(std::uint8_t opcode) {
  return {kCommands + kRowsBefore[opcode], kCommands + kRowsBefore[opcode + 1]};
}

const CommandRow* find_command(const Command& command) {
  for (const CommandRow& row : commands_with(std::to_integer<std::uint8_t>(command.cdb[0]))) {
    if (!row.has(kAction) || row.action() == (std::to_integer<std::uint8_t>(command.cdb[1]) & 0x1F)) return &row;
  }
  return nullptr;
}

Outcome check_cdb(const Command& command, const CommandRow* row) {
  if (row == nullptr) {
    const bool known = !commands_with(std::to_integer<std::uint8_t>(command.cdb[0])).empty();
    return known ? Outcome::bad_cdb(1) : Sense::kInvalidOpcode;
  }
  const std::size_t control = row->usage.length - 1;
  for (std::size_t at = 1; at <= control; ++at) {
    const std::byte allowed{at == control ? kVendorControlBits : row->usage.bytes[at]};
    if ((command.cdb[at] & ~allowed) != std::byte{0}) return Outcome::bad_cdb(at);
  }
  return {};
}

}  // namespace coppice::scsi
