#include <fmt/core.h>

#include "engine/store/census.h"
#include "engine/store/walks.h"

namespace coppice::engine {

// NOLINTNEXTLINE(performance-unnecessary-value-param): the coroutine must own it.
Task<Result<CheckReport>> check_pool(Store& store, Progress progress) {
  const AsyncMutex::Guard guard = co_await store.maintenance.lock();
  Lock lock(store.mutex);
  Result<Census> census = co_await take_census(store, lock, Reach::kData, progress);
  CO_TRY(census);
  CheckReport report = store.findings;
  report.data_blocks = census->report.data_blocks;
  report.metadata_blocks = census->report.metadata_blocks;
  report.damaged = std::move(census->report.damaged);
  report.leaked_blocks = census->leaked.size();
  report.problem_count += census->report.problem_count - census->report.problems.size();
  for (const std::string& problem : census->report.problems) report.add_problem(problem);

  if (!census->bad_nodes.empty()) {
    report.add_problem(fmt::format("{} tree nodes are damaged", census->bad_nodes.size()));
  } else {
    for (const std::string& line : wrong_counters(store, *census)) report.add_problem(line);
  }
  if (store.space.damaged_maps() > 0)
    report.add_problem(fmt::format("{} pages of the allocation map are damaged", store.space.damaged_maps()));
  if (report.leaked_blocks > 0)
    report.add_problem(fmt::format("{} blocks are leaked: allocated, but reached by nothing", report.leaked_blocks));
  if (const std::uint64_t count = census->unmarked.size(); count > 0)
    report.add_problem(fmt::format("{} blocks are in use, but free in the allocation map", count));
  co_return report;
}

}  // namespace coppice::engine
