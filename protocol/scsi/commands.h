// The commands' coroutines, by the file that holds them. Each may rely on the checks that its row asks for.
#pragma once

#include "protocol/scsi/request.h"

namespace coppice::scsi {

// inquiry.cpp
Task<Outcome> inquiry(Request& request);

// reports.cpp
Task<Outcome> test_unit_ready(Request& request);
Task<Outcome> request_sense(Request& request);
Task<Outcome> send_diagnostic(Request& request);
Task<Outcome> read_capacity_10(Request& request);
Task<Outcome> read_capacity_16(Request& request);
Task<Outcome> read_defect_data_10(Request& request);
Task<Outcome> read_defect_data_12(Request& request);
Task<Outcome> report_luns(Request& request);
Task<Outcome> report_target_port_groups(Request& request);
Task<Outcome> report_operation_codes(Request& request);
Task<Outcome> report_task_functions(Request& request);

// mode_pages.cpp
Task<Outcome> mode_sense(Request& request);
Task<Outcome> mode_select(Request& request);

// block_io.cpp
Task<Outcome> read_blocks(Request& request);
Task<Outcome> write_blocks(Request& request);
Task<Outcome> write_atomic(Request& request);
Task<Outcome> write_and_verify(Request& request);
Task<Outcome> verify(Request& request);
Task<Outcome> compare_and_write(Request& request);
Task<Outcome> or_write(Request& request);
Task<Outcome> pre_fetch(Request& request);
Task<Outcome> synchronize_cache(Request& request);
Task<Outcome> start_stop_unit(Request& request);

// provisioning.cpp
Task<Outcome> unmap(Request& request);
Task<Outcome> write_same(Request& request);
Task<Outcome> get_lba_status(Request& request);
Task<Outcome> log_sense(Request& request);
// Log page 0C counts space in units of this power of two of sectors.
std::uint8_t threshold_exponent(const Unit& unit);

// sanitize.cpp
Task<Outcome> sanitize_overwrite(Request& request);
Task<Outcome> sanitize_block_erase(Request& request);
Task<Outcome> sanitize_exit_failure_mode(Request& request);

// reserve.cpp
Task<Outcome> reserve_unit(Request& request);
Task<Outcome> release_unit(Request& request);
Task<Outcome> persistent_reserve_in(Request& request);
Task<Outcome> persistent_reserve_out(Request& request);

// extended_copy.cpp
Task<Outcome> extended_copy(Request& request);
Task<Outcome> receive_copy_status(Request& request);
Task<Outcome> receive_copy_parameters(Request& request);

// token_copy.cpp
Task<Outcome> populate_token(Request& request);
Task<Outcome> write_using_token(Request& request);
Task<Outcome> receive_token_information(Request& request);

// relay.cpp: in place of a row's own, on a standby.
Task<Outcome> relay(Request& request);
// Has the active server carry out a task management function. False if it did not. `path` is null for a target reset.
Task<bool> relay_function(const Session& session, TaskFunction function, std::uint64_t lun, const Path* path);

// copy.cpp: the body of VPD page 8F.
Writer third_party_copy_page(const Unit& unit);

}  // namespace coppice::scsi
