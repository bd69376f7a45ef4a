// The pool, and the jobs that work on it.
#include <fmt/core.h>

#include <filesystem>

#include "config/units.h"
#include "server/api/findings.h"
#include "server/cli/findings.h"
#include "server/cli/invocation.h"
#include "server/core/offline.h"

namespace coppice::cli {
namespace {

std::string share_text(View part, View whole) {
  return fmt::format("{} ({:.0f}%)", size_text(part), whole.real() > 0 ? 100 * part.real() / whole.real() : 0.0);
}

std::string state_text(View pool) {
  if (pool["failure"]) return "failed, and read-only: " + pool["failure"].text();
  if (const View last = pool["scrub"]["last"]; last && !last["sound"].flag())
    return "damaged, as the last scrub found; 'coppice pool scrub' says where";
  if (pool["read_only"].flag()) return "read-only";
  if (pool["warning"].flag())
    return fmt::format("at least {}% full; delete something, or grow it", pool["warn_at"].real());
  return "ok";
}

void status(Invocation& in) {
  in.show(in.remote().get({"pool"}), [&in](View pool) {
    Table table;
    table.add({"state", state_text(pool)});
    table.add({"size", size_text(pool["size"])});
    for (const char* part : {"used", "free"}) table.add({part, share_text(pool[part], pool["size"])});
    for (const char* part : {"metadata", "reserved", "reclaiming"}) table.add({part, size_text(pool[part])});
    table.add({"pending deletions", std::to_string(pool["pending_deletions"].number())});
    for (const char* kind : {"volumes", "snapshots"}) table.add({kind, std::to_string(pool[kind].number())});
    table.add({"block size", size_text(pool["block_size"])});
    for (const char* part : {"cache", "journal"}) {
      table.add({part, fmt::format("{} of {}", size_text(pool[part]["used"]), size_text(pool[part]["size"]))});
    }
    table.add({"scrub", scrub_status_text(pool["scrub"])});
    const json::value links = in.remote().list({"replication"});
    for (const View link : View(links).items()) {
      const std::string lag = config::format_duration(std::chrono::seconds(link["lag"].number()));
      table.add({"replication", fmt::format("{} over {} lags {}{}", link["volume"].text(), link["link"].text(), lag,
                                            link["error"] ? ", and is failing" : "")});
    }
    table.add({"uuid", pool["uuid"].text()});
    for (const View device : pool["devices"].items()) {
      table.add({"device", fmt::format("{} ({})", device["path"].text(), size_text(device["size"]))});
    }
    table.print();
  });
}

void print_space(View pool) {
  print_line(fmt::format("The pool has {} free, of {}.", size_text(pool["free"]), size_text(pool["size"])));
}

void collect(Invocation& in) { in.follow(in.remote().send("POST", {"pool", "gc"}), print_space); }

void compact(Invocation& in) {
  in.follow(in.remote().send("POST", {"pool", "compact"}), [](View report) {
    print_line(fmt::format("Moved {}, and handed back {}.", size_text(report["moved"]), size_text(report["released"])));
  });
}

// Follows a scrub, and fails if that finds anything wrong.
void follow_scrub(Invocation& in, json::value job) {
  const json::value report = in.follow(std::move(job), print_findings);
  if (View(report) && !View(report)["sound"].flag()) throw Stop(Exit::kFailed, advice_for(View(report), false));
}

void scrub(Invocation& in) {
  json::object body;
  if (in.has("--bandwidth")) body["bandwidth"] = or_stop(config::parse_bandwidth(in.text("--bandwidth")), Exit::kUsage);
  follow_scrub(in, in.remote().send("POST", {"pool", "scrub"}, body));
}

// A device is the server's. A relative path can only be meant from here, and so only for a server that runs here.
std::string device_path(const Invocation& in, const char* name) {
  const std::filesystem::path path = in.text(name);
  if (path.is_absolute()) return path.lexically_normal();
  std::error_code error;
  const std::filesystem::path here = std::filesystem::current_path(error);
  if (in.has("--server") || error) throw Stop(Exit::kUsage, "give the device's absolute path on the server's machine");
  return (here / path).lexically_normal();
}

void grow(Invocation& in) {
  json::object body{{"size", in.size("SIZE")}};
  if (in.has("--device")) body["device"] = device_path(in, "--device");
  in.follow(in.remote().send("POST", {"pool", "grow"}, body), print_space);
}

void add(Invocation& in) {
  json::object body{{"path", device_path(in, "PATH")}, {"force", in.has("--force")}};
  if (in.has("SIZE")) body["size"] = in.size("SIZE");
  in.follow(in.remote().send("POST", {"pool", "devices"}, body), print_space);
}

config::Settings settings_of(const Invocation& in) {
  return or_stop(server::load_configuration(in.config_file()), Exit::kUsage);
}

void format(Invocation& in) {
  const engine::PoolStatus pool = or_stop(server::format_pool(settings_of(in), in.has("--force")));
  const std::string uuid = engine::to_string(pool.uuid);
  in.show(json::object{{"uuid", uuid}, {"size", pool.size}, {"free", pool.free}, {"block_size", pool.block_size}},
          fmt::format("Made pool {}, of {}.", uuid, config::format_size(pool.size)));
}

engine::CheckReport check_with_progress(const config::Settings& settings, bool repair) {
  ProgressBar bar("check");
  return or_stop(server::check_pool(settings, repair, [&](std::uint64_t done, std::uint64_t total) {
    bar.show(done, total);
    return true;
  }));
}

void check_pool(Invocation& in) {
  const bool repair = in.has("--repair");
  const json::value report = api::check_report_view(check_with_progress(settings_of(in), repair));
  in.show(report, print_findings);
  if (!View(report)["sound"].flag()) throw Stop(Exit::kFailed, advice_for(View(report), repair));
}

void list_jobs(Invocation& in) {
  in.show(in.remote().list({"jobs"}), [](View jobs) {
    Table table({"ID", "KIND", "STATE", ">DONE", "STARTED", "ERROR"});
    for (const View job : jobs.items()) {
      const double total = job["total"].real();
      table.add({job["id"].text(), job["kind"].text(), job["state"].text(),
                 total > 0 ? fmt::format("{:.0f}%", 100 * job["done"].real() / total) : "", job["started"].text(),
                 job["error"]["message"].text()});
    }
    table.print();
  });
}

void wait_for_job(Invocation& in) {
  json::value job = in.remote().get({"jobs", in.text("ID")});
  if (View(job)["kind"].text() == "scrub") return follow_scrub(in, std::move(job));
  in.follow(std::move(job), [&](View) { print_line(fmt::format("Job {} is done.", in.text("ID"))); });
}

void cancel_job(Invocation& in) {
  in.show(in.remote().send("POST", {"jobs", in.text("ID"), "cancel"}), [](View job) {
    const bool running = job["state"].text() == "running";
    print_line(fmt::format("Job {} {}.", job["id"].text(), running ? "has been asked to stop" : "had already ended"));
  });
}

}  // namespace

Commands pool_commands() {
  const Argument job = positional("ID", "As --detach or 'job list' shows it");
  return {
      {.name = "pool status",
       .summary = "Show the pool's space and health",
       .examples = {"pool status"},
       .run = status},
      {.name = "pool gc",
       .summary = "Wait until the space of everything deleted so far is free",
       .arguments = {detach_flag()},
       .examples = {"pool gc"},
       .run = collect},
      {.name = "pool compact",
       .summary = "Make fragmented data contiguous, and hand free space back",
       .details = "It runs beside I/O, and unshares nothing.",
       .arguments = {detach_flag()},
       .examples = {"pool compact --detach"},
       .run = compact},
      {.name = "pool scrub",
       .summary = "Read and verify all that is stored, and name what is damaged",
       .details = "It runs beside I/O, mends what it has a sound copy of, and exits 1 if anything is still wrong.",
       .arguments = {option("--bandwidth", "SIZE", "Bytes a second, in place of pool.scrub.bandwidth; 0 for no limit"),
                     detach_flag()},
       .examples = {"pool scrub", "pool scrub --bandwidth 500MiB"},
       .run = scrub},
      {.name = "pool grow",
       .summary = "Enlarge one of the pool's devices",
       .details = "A file is extended. A block device must have been enlarged already.",
       .arguments = {positional("SIZE", "The device's new size"),
                     option("--device", "PATH", "Which one, if the pool has several"), detach_flag()},
       .examples = {"pool grow 200GiB"},
       .run = grow},
      {.name = "pool add",
       .summary = "Add a file or block device to the pool, for good",
       .arguments = {positional("PATH", "On the server's machine"),
                     positional("SIZE", "Needed to create a missing file", Offer::kNothing, Count::kAtMostOnce),
                     flag("--force", "Take it although it is not blank, destroying what it holds"), detach_flag()},
       .examples = {"pool add second.img 100GiB"},
       .run = add},
      {.name = "pool format",
       .summary = "Make an empty pool of the configured devices, destroying what they hold",
       .details = "The server must be stopped.",
       .arguments = {flag("--force", "Go ahead although they hold a pool")},
       .examples = {"pool format -c coppice.yaml"},
       .run = format,
       .local = true},
      {.name = "pool check",
       .summary = "Verify every checksum, and the allocation map",
       .details = "The server must be stopped. It exits 0 only for a sound pool with no leak, and changes nothing "
                  "without --repair.",
       .arguments = {flag("--repair", "Rebuild the map and the counters, giving up for good what cannot be read")},
       .examples = {"pool check -c coppice.yaml", "pool check --repair -c coppice.yaml"},
       .run = check_pool,
       .local = true},
      {.name = "job list",
       .summary = "List the running and the latest finished jobs",
       .examples = {"job list"},
       .run = list_jobs},
      {.name = "job wait",
       .summary = "Show a job's progress until it ends",
       .arguments = {job},
       .examples = {"job wait 3f9c0a71be42"},
       .run = wait_for_job},
      {.name = "job cancel",
       .summary = "Ask a job to stop",
       .details = "What it has done stays done.",
       .arguments = {job},
       .examples = {"job cancel 3f9c0a71be42"},
       .run = cancel_job},
  };
}

}  // namespace coppice::cli
