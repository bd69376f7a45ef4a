// The readers of the file's top-level sections.
#pragma once

#include "config/field.h"
#include "config/settings.h"

namespace coppice::config {

void read_pool(const Field& field, PoolSettings& pool);
void read_iscsi(const Field& field, IscsiSettings& iscsi);
void read_management(const Field& field, ManagementSettings& management);
std::vector<VolumeSettings> read_volumes(const Field& field, const Rules& rules);
std::vector<TargetSettings> read_targets(const Field& field, const Rules& rules);
std::vector<LinkSettings> read_replication(const Field& field, const Rules& rules);

// An address or a host name that another machine could connect to, perhaps with a port.
Result<std::string> parse_reachable(const std::string& typed);
// The one line of the file that the field names.
std::optional<std::string> read_secret(const Field& field);
Retention read_retention(const Field& field);
// One account, or a list of them.
std::vector<Chap> read_accounts(const Field& field);
// "volume" or "volume@snapshot".
std::optional<std::string> read_disk_name(const Field& field, const Rules& rules);
// Bytes a second, or zero for no limit.
std::optional<std::uint64_t> read_bandwidth(const Field& field);
// A duration of at least a second.
std::optional<std::chrono::seconds> read_period(const Field& field);
// A percentage, or zero for "false".
std::optional<double> read_threshold(const Field& field);

}  // namespace coppice::config
