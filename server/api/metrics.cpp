#include "server/api/metrics.h"

#include <fmt/core.h>

#include <algorithm>
#include <iterator>

#include "server/api/text.h"
#include "server/core/scrubber.h"

namespace coppice::api {
namespace {

using engine::PoolStatus;
using server::OperationMetrics;

double seconds(std::chrono::nanoseconds time) { return std::chrono::duration<double>(time).count(); }

std::string label(std::string_view name, std::string_view value) {
  std::string text = std::string(name) + "=\"";
  for (const char letter : valid_utf8(value)) {
    if (letter == '\\' || letter == '"' || letter == '\n') text += '\\';
    text += letter == '\n' ? 'n' : letter;
  }
  return text + '"';
}

class Exposition {
 public:
  // Starts a family, to which the samples that follow belong. Names that end in "_total" are counters.
  void family(std::string_view name, std::string_view help, std::string_view type = {}) {
    name_ = name;
    if (type.empty()) type = name.ends_with("_total") ? "counter" : "gauge";
    fmt::format_to(std::back_inserter(text_), "# HELP coppice_{0} {1}\n# TYPE coppice_{0} {2}\n", name, help, type);
  }

  template <class Number>
  void sample(std::string_view labels, Number value, std::string_view suffix = {}) {
    fmt::format_to(std::back_inserter(text_), "coppice_{}{}{{{}}} {}\n", name_, suffix, labels, value);
  }

  template <class Number>
  void single(std::string_view name, std::string_view help, Number value) {
    family(name, help);
    fmt::format_to(std::back_inserter(text_), "coppice_{} {}\n", name, +value);
  }

  std::string take() { return std::move(text_); }

 private:
  std::string name_;
  std::string text_;
};

struct PoolRow {
  const char* name;
  std::uint64_t PoolStatus::* value;
  const char* help;
};

constexpr PoolRow kPoolRows[] = {
    {"pool_size_bytes", &PoolStatus::size, "The size of the pool."},
    {"pool_used_bytes", &PoolStatus::used, "Data and metadata."},
    {"pool_free_bytes", &PoolStatus::free, "What thin volumes can still take."},
    {"pool_metadata_bytes", &PoolStatus::metadata, "The part of the used space that is not data."},
    {"pool_reserved_bytes", &PoolStatus::reserved, "Held for thick volumes, and to keep a full pool working."},
    {"pool_reclaiming_bytes", &PoolStatus::reclaiming, "Space that is on its way back."},
    {"pool_volumes", &PoolStatus::volumes, "Volumes in the pool."},
    {"pool_snapshots", &PoolStatus::snapshots, "Snapshots in the pool."},
    {"pool_checksum_errors_total", &PoolStatus::checksum_errors, "Blocks that failed their checksum."},
    {"pool_io_errors_total", &PoolStatus::io_errors, "Reads, writes and flushes that a device failed."},
    {"cache_size_bytes", &PoolStatus::cache_size, "The bound on the metadata cache."},
    {"cache_used_bytes", &PoolStatus::cache_used, "What the metadata cache holds."},
    {"cache_dirty_bytes", &PoolStatus::cache_dirty, "Cached metadata that awaits a checkpoint."},
    {"cache_hits_total", &PoolStatus::cache_hits, "Metadata found in the cache."},
    {"cache_misses_total", &PoolStatus::cache_misses, "Metadata read from a device."},
    {"journal_size_bytes", &PoolStatus::journal_size, "The size of the journal."},
    {"journal_used_bytes", &PoolStatus::journal_used, "What a restart would replay."},
    {"journal_writes_total", &PoolStatus::journal_writes, "Batches written to the journal."},
    {"journal_flushes_total", &PoolStatus::flushes, "Flushes of the devices."},
    {"journal_checkpoints_total", &PoolStatus::checkpoints, "Checkpoints completed."},
    {"collector_pending_deletions", &PoolStatus::pending_deletions, "Deletions that the collector has not finished."},
    {"collector_freed_bytes_total", &PoolStatus::collected, "Space that the collector has freed."},
};

void add_pool(Exposition& out, server::Service& service) {
  const PoolStatus pool = service.pool().status();
  for (const PoolRow& row : kPoolRows) out.single(row.name, row.help, pool.*row.value);
  out.single("pool_warning", "1 if the pool is at least as full as its warn_at.", service.pool_warning());
  out.single("pool_read_only", "1 if the pool takes no writes.", pool.read_only);
  out.single("pool_failed", "1 if a failure has turned the pool read-only.", !pool.failure.empty());
}

void add_scrub(Exposition& out, const server::Scrubber& scrubber) {
  const server::ScrubSummary last = scrubber.last().value_or(server::ScrubSummary());
  out.single("scrub_running", "1 while a scrub is under way.", scrubber.running());
  out.single("scrub_last_finished_timestamp_seconds", "When the last scrub ended; 0 if none has.",
             last.finished.time_since_epoch().count());
  out.single("scrub_last_damaged_bytes", "What it found damaged, summed over volumes and snapshots.",
             last.damaged_bytes);
  out.single("scrub_last_problems", "Whatever else it found wrong, and could not mend.", last.problems);
}

void add_volumes(Exposition& out, server::Service& service) {
  std::vector<engine::DiskInfo> volumes = service.pool().volumes();
  std::erase_if(volumes, [](const engine::DiskInfo& volume) { return volume.provisional || volume.deleted; });
  out.family("volume_size_bytes", "The size of a volume.");
  for (const auto& volume : volumes) out.sample(label("volume", volume.name), volume.size);
  out.family("volume_used_bytes", "The data that a volume can read, shared or not.");
  for (const auto& volume : volumes) out.sample(label("volume", volume.name), volume.used);
  out.family("volume_snapshots", "Snapshots of a volume.");
  for (const auto& volume : volumes) out.sample(label("volume", volume.name), volume.snapshots);
  out.family("volume_warning", "1 if a volume is at least as full as its warn_at.");
  for (const auto& volume : volumes) out.sample(label("volume", volume.name), +service.details(volume).warning);
}

void add_replication(Exposition& out, const std::vector<replication::LinkStatus>& links) {
  const auto add = [&](const char* name, const char* help, auto value) {
    out.family(name, help);
    for (const auto& link : links)
      out.sample(label("link", link.link) + "," + label("volume", link.volume), value(link));
  };
  add("replication_lag_seconds", "The age of the newest snapshot that a replica has.",
      [](const auto& link) { return link.lag.count(); });
  add("replication_interval_seconds", "The time between a link's rounds.",
      [](const auto& link) { return link.every.count(); });
  add("replication_failing", "1 if the last round failed.", [](const auto& link) { return +!link.error.empty(); });
  add("replication_failures_total", "Rounds that failed.", [](const auto& link) { return link.failures; });
  add("replication_sent_bytes_total", "Bytes of streams sent.", [](const auto& link) { return link.sent; });
}

void add_latency(Exposition& out, const std::string& labels, const OperationMetrics& operation) {
  std::uint64_t count = 0;
  for (std::size_t at = 0; at < server::kLatencyBounds.size(); ++at) {
    count += operation.latency[at];
    out.sample(fmt::format("{},le=\"{}\"", labels, seconds(server::kLatencyBounds[at])), count, "_bucket");
  }
  count += operation.latency.back();
  out.sample(labels + ",le=\"+Inf\"", count, "_bucket");
  out.sample(labels, seconds(operation.time), "_sum");
  out.sample(labels, count, "_count");
}

void add_luns(Exposition& out, const std::vector<server::LunMetrics>& luns) {
  std::vector<std::pair<std::string, const OperationMetrics*>> series;
  out.family("lun_throttled_seconds_total", "How long limits have delayed a LUN's commands.");
  for (const server::LunMetrics& metrics : luns) {
    const std::string labels = fmt::format("{},lun=\"{}\",{}", label("target", metrics.lun.target), metrics.lun.lun,
                                           label("volume", metrics.lun.volume));
    out.sample(labels, seconds(metrics.throttled));
    for (std::size_t at = 0; at < metrics.operations.size(); ++at) {
      series.emplace_back(labels + "," + label("operation", server::kOperationNames[at]), &metrics.operations[at]);
    }
  }
  out.family("lun_operations_total", "SCSI commands completed.");
  for (const auto& [labels, operation] : series) out.sample(labels, operation->count);
  out.family("lun_errors_total", "SCSI commands that failed.");
  for (const auto& [labels, operation] : series) out.sample(labels, operation->errors);
  out.family("lun_bytes_total", "Bytes that SCSI commands moved.");
  for (const auto& [labels, operation] : series) out.sample(labels, operation->bytes);
  out.family("lun_latency_seconds", "How long SCSI commands took.", "histogram");
  for (const auto& [labels, operation] : series) {
    if (operation->count > 0) add_latency(out, labels, *operation);
  }
}

void add_iscsi(Exposition& out, server::Service& service) {
  std::map<std::string, std::uint64_t> sessions;
  for (const server::TargetInfo& target : service.targets()) sessions[target.name] = 0;
  for (const server::SessionInfo& session : service.iscsi().sessions()) {
    if (!session.target.empty()) ++sessions[session.target];
  }
  out.family("iscsi_sessions", "Sessions logged in to a target.");
  for (const auto& [target, count] : sessions) out.sample(label("target", target), count);
  const server::IscsiCounters counters = service.iscsi().counters();
  out.single("iscsi_connections", "Open iSCSI connections.", counters.connections);
  out.single("iscsi_logins_total", "Logins that succeeded.", counters.logins);
  out.single("iscsi_failed_logins_total", "Logins that were refused.", counters.failed_logins);
  out.single("iscsi_protocol_errors_total", "PDUs that broke the protocol.", counters.protocol_errors);
}

}  // namespace

std::string metrics_text(server::Service& service, std::size_t running_jobs, const replication::Links& links) {
  Exposition out;
  out.family("build_info", "Always 1, with the version as a label.");
  out.sample(label("version", COPPICE_VERSION), 1);
  out.single("jobs_running", "Jobs under way.", running_jobs);
  add_pool(out, service);
  add_scrub(out, service.scrubber());
  add_volumes(out, service);
  add_replication(out, links.status());
  add_iscsi(out, service);
  add_luns(out, service.lun_metrics());
  return out.take();
}

}  // namespace coppice::api
