#pragma once

#include <chrono>
#include <functional>
#include <list>
#include <memory>
#include <string>
#include <vector>

#include "base/sync.h"
#include "server/api/route.h"

namespace coppice::api {

// Long work that outlives the request for it. Jobs are kept in memory only. Use it on the control loop.
class Jobs {
 public:
  static constexpr std::size_t kMaxRunning = 32;
  static constexpr std::size_t kMaxKept = 256;

  // Its Reply is the job's result. The closure lives until its Task is done.
  using Work = std::function<Answer(engine::Progress progress)>;

  static Schema schema();

  // Answers with the job, or with its failure if it was refused outright. `unit` is what its progress counts.
  Result<Reply> start(const char* kind, const char* unit, Work work);
  // Oldest first.
  std::vector<json::value> list() const;
  // Answers once the job is over, or `patience` has passed.
  Answer show(std::string id, Duration patience);
  // Asks it to stop at its next report of progress.
  Result<Reply> cancel(const std::string& id);
  std::size_t running() const { return running_; }
  // Cancels every job and waits for them. Later ones are refused.
  Task<> stop();

 private:
  struct Job;

  Task<> run(std::shared_ptr<Job> job, Work work);
  Result<std::shared_ptr<Job>> find(const std::string& id) const;

  std::list<std::shared_ptr<Job>> jobs_;
  std::size_t running_ = 0;
  bool stopping_ = false;
  Bell job_ended_;
};

}  // namespace coppice::api
