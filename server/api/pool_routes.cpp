// The pool, the configuration, and the jobs that work on them.
#include "server/api/findings.h"
#include "server/api/jobs.h"

namespace coppice::api {
namespace {

using namespace schema;

constexpr std::uint64_t kMaxWaitMilliseconds = 30'000;
constexpr std::uint64_t kLeastScrubBandwidth = 64 * kKiB;

json::object pool_view(server::Service& service) {
  const engine::PoolStatus pool = service.pool().status();
  json::array devices;
  for (const engine::DeviceInfo& device : pool.devices)
    devices.push_back({{"path", device.name}, {"size", device.size}});
  return {{"uuid", engine::to_string(pool.uuid)},
          {"size", pool.size},
          {"used", pool.used},
          {"free", pool.free},
          {"metadata", pool.metadata},
          {"reclaiming", pool.reclaiming},
          {"reserved", pool.reserved},
          {"pending_deletions", pool.pending_deletions},
          {"warn_at", percent_value(service.settings().pool.warn_at)},
          {"warning", service.pool_warning()},
          {"read_only", pool.read_only},
          {"failure", text_or_null(pool.failure)},
          {"volumes", pool.volumes},
          {"snapshots", pool.snapshots},
          {"block_size", pool.block_size},
          {"format_version", pool.format_version},
          {"devices", std::move(devices)},
          {"cache", json::object{{"size", pool.cache_size}, {"used", pool.cache_used}}},
          {"journal", json::object{{"size", pool.journal_size}, {"used", pool.journal_used}}},
          {"scrub", scrub_status_view(service.scrubber())}};
}

Schema pool_schema() {
  const Field bytes = field("size", integer(), "Bytes.");
  const Schema usage = object({bytes, field("used", integer(), "Bytes.")});
  return object({field("uuid", text(), "Fixed when the pool was made."),
                 field("size", integer(), "The sum of used, free, reserved and reclaiming."),
                 field("used", integer(), "Data and metadata."),
                 field("free", integer(), "What thin volumes can still take."),
                 field("metadata", integer(), "The part of used that is not data."),
                 field("reclaiming", integer(), "On its way back. Pending deletions may find more."),
                 field("reserved", integer(), "Held for thick volumes, and to keep a full pool working."),
                 field("pending_deletions", integer(), "Those that the collector has not finished."),
                 field("warn_at", percent(), "Zero for never."),
                 field("warning", boolean(), "Whether it is at least that full."),
                 field("read_only", boolean(), "It was opened so, or has failed."),
                 field("failure", nullable(text()), "Why it turned read-only."),
                 field("volumes", integer(), "How many it holds."),
                 field("snapshots", integer(), "How many it holds."),
                 field("block_size", integer(), "The unit of allocation."),
                 field("format_version", integer(), "Of the layout on disk."),
                 field("devices", list_of(object({field("path", text(), "On the server."), bytes})), "Its members."),
                 field("cache", usage, "Of metadata, in memory."),
                 field("journal", usage, "The ring of recent changes."),
                 field("scrub", scrub_status_schema(), "The verifying of all that is stored.")},
                "Pool");
}

Answer show_pool(Call& call) { co_return pool_view(call.service); }

// A job whose result is the pool as it leaves it.
Result<Reply> start_pool_job(Call& call, const char* kind, const char* unit,
                             std::function<Task<Status>(engine::Progress)> change) {
  return call.jobs.start(kind, unit,
                         [&service = call.service, change = std::move(change)](engine::Progress progress) -> Answer {
                           CO_TRY(co_await change(std::move(progress)));
                           co_return pool_view(service);
                         });
}

Answer collect(Call& call) {
  auto change = [&pool = call.service.pool()](engine::Progress progress) { return pool.collect(std::move(progress)); };
  co_return start_pool_job(call, "gc", "deletions", change);
}

json::object compaction_view(const engine::CompactReport& report) {
  return {{"moved", report.moved}, {"released", report.released}};
}

Answer compact(Call& call) {
  Jobs::Work work = [&pool = call.service.pool()](engine::Progress progress) -> Answer {
    const Result<engine::CompactReport> report = co_await pool.compact(std::move(progress));
    CO_TRY(report);
    co_return compaction_view(*report);
  };
  co_return call.jobs.start("compact", "bytes", std::move(work));
}

Answer scrub(Call& call) {
  const std::optional<std::uint64_t> bandwidth =
      call["bandwidth"] ? std::optional(call["bandwidth"].number()) : std::nullopt;
  if (bandwidth > 0 && bandwidth < kLeastScrubBandwidth)
    co_return Error(ErrorCode::kInvalid, "'bandwidth' must be 0, for no limit, or at least 64KiB");
  Jobs::Work work = [&scrubber = call.service.scrubber(), bandwidth](engine::Progress progress) -> Answer {
    const Result<engine::CheckReport> report = co_await scrubber.run(bandwidth, std::move(progress));
    CO_TRY(report);
    co_return scrub_report_view(*report);
  };
  co_return call.jobs.start("scrub", "bytes", std::move(work));
}

Answer grow(Call& call) {
  auto change = [&service = call.service, device = call["device"].text(),
                 size = call["size"].number()](const engine::Progress&) { return service.grow_pool(device, size); };
  co_return start_pool_job(call, "grow", "bytes", change);
}

Answer add_device(Call& call) {
  const std::string path = call["path"].text();
  if (!path.starts_with('/') || path.find('\0') != std::string::npos) {
    co_return Error(ErrorCode::kInvalid, "'path' must be an absolute path on the server's machine");
  }
  const std::optional<std::uint64_t> size = call["size"] ? std::optional(call["size"].number()) : std::nullopt;
  auto change = [&service = call.service, path, size, force = call["force"].flag()](const engine::Progress&) {
    return service.add_device(path, size, force);
  };
  co_return start_pool_job(call, "add", "bytes", change);
}

Reply plan_reply(const Result<server::Plan>& plan) {
  if (!plan) return Failure::of_configuration(plan.error());
  json::array changes;
  bool needs_restart = false;
  for (const server::Change& change : *plan) {
    changes.push_back({{"action", change.action}, {"subject", change.subject}, {"detail", change.detail}});
    needs_restart = needs_restart || change.needs_restart();
  }
  return json::object{{"changes", std::move(changes)}, {"needs_restart", needs_restart}};
}

Schema plan_schema() {
  const Schema change =
      object({field("action", text(), "create, import, clone, grow, update, delete, map, unmap, add or restart."),
              field("subject", text(), "What it acts on."), field("detail", text(), "For people; may be empty.")});
  return object({field("changes", list_of(change), "The differences between the file and what is running."),
                 field("needs_restart", boolean(), "Some take effect only when the server restarts.")},
                "Plan");
}

Answer plan(Call& call) { co_return plan_reply(co_await call.service.plan()); }

Answer reload(Call& call) {
  Jobs::Work work = [&service = call.service](engine::Progress progress) -> Answer {
    co_return plan_reply(co_await service.reload(std::move(progress)));
  };
  co_return call.jobs.start("reload", "bytes", std::move(work));
}

Answer list_jobs(Call& call) {
  std::vector<json::value> jobs = call.jobs.list();
  const auto id = [](const json::value& job) { return View(job)["id"].text(); };
  // Finished jobs are forgotten from the oldest, so a cursor that is gone stands for the start.
  const auto last_seen = std::ranges::find(jobs, call["after"].text(), id);
  if (last_seen != jobs.end()) jobs.erase(jobs.begin(), last_seen + 1);
  co_return page_of(call, jobs, std::identity(), id);
}

Answer show_job(Call& call) {
  return call.jobs.show(call["id"].text(), std::chrono::milliseconds(call["wait_ms"].number()));
}

Answer cancel_job(Call& call) { co_return call.jobs.cancel(call["id"].text()); }

}  // namespace

Routes pool_routes() {
  const Field job = field("id", text(), "The job's id.");
  return {
      {.method = "GET",
       .path = "/v1/pool",
       .id = "showPool",
       .summary = "Show the pool's space and health.",
       .run = show_pool,
       .answer = pool_schema()},
      {.method = "POST",
       .path = "/v1/pool/gc",
       .id = "collect",
       .summary = "Wait until the space of everything deleted so far is free. The job's result is the pool.",
       .run = collect,
       .answer = Jobs::schema(),
       .status = http::Code::kAccepted},
      {.method = "POST",
       .path = "/v1/pool/compact",
       .id = "compact",
       .summary = "Make fragmented data contiguous and hand free space back. The job's result has moved and released.",
       .run = compact,
       .answer = Jobs::schema(),
       .status = http::Code::kAccepted},
      {.method = "POST",
       .path = "/v1/pool/scrub",
       .id = "scrub",
       .summary = "Read and verify all that is stored. The job's result has sound, damaged, problems and mended.",
       .run = scrub,
       .body = {optional("bandwidth", size(), "Bytes a second; zero for no limit. By default pool.scrub.bandwidth.")},
       .answer = Jobs::schema(),
       .status = http::Code::kAccepted},
      {.method = "POST",
       .path = "/v1/pool/grow",
       .id = "growPool",
       .summary = "Enlarge one of the pool's devices. The job's result is the pool.",
       .run = grow,
       .body = {field("size", size(), "The device's new size."),
                optional("device", text(), "Its path, if the pool has several.")},
       .answer = Jobs::schema(),
       .status = http::Code::kAccepted},
      {.method = "POST",
       .path = "/v1/pool/devices",
       .id = "addDevice",
       .summary = "Add a file or block device to the pool, for good. The job's result is the pool.",
       .run = add_device,
       .body = {field("path", text(), "Absolute, on the server's machine."),
                optional("size", size(), "Needed to create a missing file."),
                optional("force", boolean(), "Take it although it is not blank, destroying what it holds.")},
       .answer = Jobs::schema(),
       .status = http::Code::kAccepted},
      {.method = "GET",
       .path = "/v1/config/plan",
       .id = "planConfiguration",
       .summary = "Tell what reloading the server's configuration file would change.",
       .run = plan,
       .answer = plan_schema(),
       .access = Access::kAdmin},
      {.method = "POST",
       .path = "/v1/config/reload",
       .id = "reloadConfiguration",
       .summary = "Apply the server's configuration file. The job's result is the plan that was carried out.",
       .run = reload,
       .answer = Jobs::schema(),
       .status = http::Code::kAccepted},
      {.method = "GET",
       .path = "/v1/jobs",
       .id = "listJobs",
       .summary = "List the running and the latest finished jobs, oldest first.",
       .run = list_jobs,
       .parameters = paging(text()),
       .answer = list_of(Jobs::schema()),
       .access = Access::kAdmin},
      {.method = "GET",
       .path = "/v1/jobs/{id}",
       .id = "showJob",
       .summary = "Show a job's progress or outcome.",
       .run = show_job,
       .parameters = {job, optional("wait_ms", integer(0, kMaxWaitMilliseconds), "Wait this long for it to end.")},
       .answer = Jobs::schema(),
       .access = Access::kAdmin},
      {.method = "POST",
       .path = "/v1/jobs/{id}/cancel",
       .id = "cancelJob",
       .summary = "Ask a job to stop. What it has done stays done.",
       .run = cancel_job,
       .parameters = {job},
       .answer = Jobs::schema()},
  };
}

}  // namespace coppice::api
