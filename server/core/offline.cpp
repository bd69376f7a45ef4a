#include "server/core/offline.h"

#include "base/event_loop.h"
#include "server/core/storage.h"
#include "server/iscsi/service.h"

namespace coppice::server {
namespace {

// Opens the pool, runs the Task that `use` makes of it, and closes it.
template <class Use>
auto with_pool(const config::Settings& settings, Storage::Mode mode, Use use) {
  using Work = std::invoke_result_t<Use&, engine::Pool&>;
  const PoolImage none;
  EventLoop loop;
  return loop.run_until([&]() -> Work {
    const Result<std::unique_ptr<Storage>> storage = co_await Storage::open(settings, mode, none);
    CO_TRY(storage);
    const typename Work::Value result = co_await use((*storage)->pool());
    const Status closed = co_await (*storage)->pool().close();
    if (result) CO_TRY(closed);
    co_return result;
  });
}

}  // namespace

Result<config::Settings> load_configuration(const std::string& path) {
  if (path.empty()) return config::default_settings();
  return config::load_settings(path, {engine::check_name, IscsiService::check_allow_entry});
}

Result<engine::PoolStatus> format_pool(const config::Settings& settings, bool force) {
  return with_pool(settings, force ? Storage::Mode::kDestroy : Storage::Mode::kFormat,
                   [](engine::Pool& pool) -> Task<Result<engine::PoolStatus>> { co_return pool.status(); });
}

Result<engine::CheckReport> check_pool(const config::Settings& settings, bool repair,
                                       const engine::Progress& progress) {
  const Storage::Mode mode = repair ? Storage::Mode::kRepair : Storage::Mode::kInspect;
  return with_pool(settings, mode, [&](engine::Pool& pool) { return pool.check(progress); });
}

}  // namespace coppice::server
