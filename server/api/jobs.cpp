#include "server/api/jobs.h"

#include <fmt/core.h>

#include <algorithm>
#include <atomic>

#include "server/api/text.h"
#include "server/core/log.h"

namespace coppice::api {

struct Jobs::Job {
  const char* state() const {
    if (!outcome) return "running";
    if (!outcome->failure) return "done";
    return outcome->failure->code == "cancelled" ? "cancelled" : "failed";
  }

  json::value view() const {
    return json::object{{"id", id},
                        {"kind", kind},
                        {"state", state()},
                        {"done", done.load()},
                        {"total", total.load()},
                        {"unit", unit},
                        {"started", format_time(started)},
                        {"finished", outcome ? json::value(format_time(finished)) : json::value()},
                        {"result", outcome ? outcome->body : json::value()},
                        {"error", outcome && outcome->failure ? outcome->failure->view() : json::value()}};
  }

  std::string id;
  std::string kind;
  std::string unit;
  std::chrono::system_clock::time_point started = std::chrono::system_clock::now();
  std::chrono::system_clock::time_point finished;
  std::optional<Reply> outcome;
  std::list<Bell> watchers;
  // Progress may be reported from any thread.
  std::atomic<std::uint64_t> done = 0;
  std::atomic<std::uint64_t> total = 0;
  std::atomic<bool> cancelled = false;
};

Schema Jobs::schema() {
  using namespace api::schema;
  return object({field("id", text(), "Valid until the server stops."),
                 field("kind", text(), "The work: gc, compact, scrub, grow, add, erase or reload."),
                 field("state", one_of({"running", "done", "failed", "cancelled"}), "All but running are final."),
                 field("done", integer(), "Progress so far."),
                 field("total", integer(), "What there is to do. It may be revised, and is zero if unknown."),
                 field("unit", text(), "What done and total count: bytes or deletions."),
                 field("started", text(), "RFC 3339."), field("finished", nullable(text()), "RFC 3339."),
                 field("result", nullable(map_of(nullptr)), "Once done: as the route that started it describes."),
                 field("error", nullable(Failure::schema()), "Why it failed.")},
                "Job");
}

Result<Reply> Jobs::start(const char* kind, const char* unit, Work work) {
  if (stopping_) return Error(ErrorCode::kCancelled, "the server is stopping");
  if (running_ >= kMaxRunning) {
    return Error(ErrorCode::kBusy, fmt::format("{} jobs are running; wait for one, or cancel one", running_));
  }
  const auto job = std::make_shared<Job>();
  job->id = random_id().substr(0, 12);
  job->kind = kind;
  job->unit = unit;
  run(job, std::move(work)).detach();
  if (job->outcome && job->outcome->failure) return *job->outcome;
  if (jobs_.size() >= kMaxKept) {
    jobs_.erase(std::ranges::find_if(jobs_, [](const auto& old) { return old->outcome.has_value(); }));
  }
  jobs_.push_back(job);
  return job->view();
}

Task<> Jobs::run(std::shared_ptr<Job> job, Work work) {
  ++running_;
  engine::Progress progress = [job](std::uint64_t done, std::uint64_t total) {
    job->done = done;
    job->total = total;
    return !job->cancelled;
  };
  Result<Reply> reply = co_await work(std::move(progress));
  job->outcome = reply ? std::move(*reply) : Reply(Failure(reply.error()));
  job->finished = std::chrono::system_clock::now();
  if (job->outcome->failure) {
    server::log_warning(
        fmt::format("job {} ({}) {}: {}", job->id, job->kind, job->state(), printable(job->outcome->failure->message)));
  } else {
    job->done = job->total.load();
    server::log_info(fmt::format("job {} ({}) done", job->id, job->kind));
  }
  for (Bell& watcher : job->watchers) watcher.ring();
  --running_;
  job_ended_.ring();
}

std::vector<json::value> Jobs::list() const {
  std::vector<json::value> views;
  views.reserve(jobs_.size());
  for (const auto& job : jobs_) views.push_back(job->view());
  return views;
}

Answer Jobs::show(std::string id, Duration patience) {
  const Result<std::shared_ptr<Job>> found = find(id);
  CO_TRY(found);
  Job& job = **found;
  if (!job.outcome && patience > Duration::zero()) {
    const auto watcher = job.watchers.emplace(job.watchers.end());
    co_await watcher->wait_for(patience);
    job.watchers.erase(watcher);
  }
  co_return job.view();
}

Result<Reply> Jobs::cancel(const std::string& id) {
  const Result<std::shared_ptr<Job>> job = find(id);
  TRY(job);
  (*job)->cancelled = true;
  return (*job)->view();
}

Task<> Jobs::stop() {
  stopping_ = true;
  for (const auto& job : jobs_) job->cancelled = true;
  while (running_ > 0) co_await job_ended_.wait();
}

Result<std::shared_ptr<Jobs::Job>> Jobs::find(const std::string& id) const {
  const auto job = std::ranges::find(jobs_, id, &Job::id);
  if (job != jobs_.end()) return *job;
  return Error(ErrorCode::kNotFound, "there is no job '" + id + "'; jobs are forgotten when the server restarts");
}

}  // namespace coppice::api
