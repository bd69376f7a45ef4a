#include "server/api/disks.h"
#include "server/api/jobs.h"
#include "server/api/transfers.h"

namespace coppice::api {
namespace {

using namespace schema;
using engine::DiskId;
using engine::DiskInfo;

constexpr std::uint64_t kMaxGroup = 1024;

Answer list_snapshots(Call& call) {
  DiskId of = DiskId::kNone;
  if (call["volume"]) {
    const Result<DiskInfo> volume = find_volume(call);
    CO_TRY(volume);
    of = volume->id;
  }
  const auto view = [&](const DiskInfo& snapshot) { return snapshot_view(call.service, snapshot); };
  const auto cursor = [](const DiskInfo& last) { return std::to_string(number_of(last.id)); };
  co_return page_of(call, call.service.pool().snapshots(of, DiskId{call["after"].number()}, call.page_size() + 1), view,
                    cursor);
}

Reply group_view(Call& call, const std::vector<DiskInfo>& snapshots) {
  json::array views;
  for (const DiskInfo& snapshot : snapshots) views.push_back(snapshot_view(call.service, snapshot));
  return json::value(std::move(views));
}

Answer create_snapshots(Call& call) {
  const std::vector<std::string> names = call["names"].texts();
  std::vector<DiskInfo> earlier;
  for (const std::string& name : names) {
    Result<DiskInfo> snapshot = made_by_earlier_try(call, name);
    if (snapshot) earlier.push_back(std::move(*snapshot));
  }
  if (earlier.size() == names.size()) co_return group_view(call, earlier);
  const Result<std::vector<DiskInfo>> taken = co_await call.service.snapshot(names, request_mark(call));
  CO_TRY(taken);
  co_return group_view(call, *taken);
}

Answer show_snapshot(Call& call) {
  const Result<DiskInfo> snapshot = find_snapshot(call);
  CO_TRY(snapshot);
  json::object view = snapshot_view(call.service, *snapshot);
  const Result<std::uint64_t> exclusive = co_await call.service.pool().exclusive(snapshot->id);
  CO_TRY(exclusive);
  view["exclusive"] = *exclusive;
  co_return view;
}

Answer delete_snapshot(Call& call) {
  const Result<DiskInfo> snapshot = find_snapshot(call);
  CO_TRY(snapshot);
  CO_TRY(co_await call.service.delete_snapshot(snapshot->name));
  co_return json::object();
}

json::object erasure_view(const engine::EraseReport& report) {
  return {{"erased", report.erased}, {"still_held", report.still_held}};
}

Answer erase_snapshot(Call& call) {
  const Result<DiskInfo> snapshot = find_snapshot(call);
  CO_TRY(snapshot);
  Jobs::Work work = [&service = call.service, name = snapshot->name](const engine::Progress&) -> Answer {
    const Result<engine::EraseReport> report = co_await service.erase_snapshot(name);
    CO_TRY(report);
    co_return erasure_view(*report);
  };
  co_return call.jobs.start("erase", "bytes", std::move(work));
}

json::object rollback_view(Call& call, const server::RollbackReport& report) {
  return {{"volume", volume_view(call.service, report.volume)}, {"kept", text_or_null(report.kept)}};
}

Answer roll_back(Call& call) {
  const Result<DiskInfo> snapshot = find_snapshot(call);
  CO_TRY(snapshot);
  CO_TRY(call.transfers.check_unread(snapshot->volume));
  const server::RollbackOptions options{.discard = call["discard"].flag(), .force = call["force"].flag()};
  const Result<server::RollbackReport> report = co_await call.service.rollback(snapshot->name, options);
  CO_TRY(report);
  co_return rollback_view(call, *report);
}

Answer preview_rollback(Call& call) {
  const Result<DiskInfo> snapshot = find_snapshot(call);
  CO_TRY(snapshot);
  const Result<DiskInfo> volume = call.service.pool().info(snapshot->volume);
  CO_TRY(volume);
  json::object view;
  view["volume"] = volume->name;
  view["size"] = snapshot->size;
  view["changed"] = 0;
  view["frees_if_discarded"] = 0;
  if (volume->deleted) co_return view;
  const Result<std::uint64_t> changed = co_await differing_bytes(call, snapshot->id, *volume, true);
  CO_TRY(changed);
  const Result<std::uint64_t> exclusive = co_await call.service.pool().exclusive(volume->id);
  CO_TRY(exclusive);
  view["changed"] = *changed;
  view["frees_if_discarded"] = *exclusive;
  co_return view;
}

}  // namespace

Routes snapshot_routes() {
  return {
      {.method = "GET",
       .path = "/v1/snapshots",
       .id = "listSnapshots",
       .summary = "List the snapshots, oldest first.",
       .run = list_snapshots,
       .parameters = Fields{optional("volume", text(), "Only this volume's.")} + paging(integer()),
       .answer = list_of(snapshot_schema())},
      {.method = "POST",
       .path = "/v1/snapshots",
       .id = "createSnapshots",
       .summary = "Take snapshots of one or more volumes, at one instant.",
       .run = create_snapshots,
       .body = {field("names", list_of(text(), 1, kMaxGroup), "VOLUME@SNAPSHOT, or VOLUME for a dated name.")},
       .answer = list_of(snapshot_schema()),
       .status = http::Code::kCreated},
      {.method = "GET",
       .path = "/v1/snapshots/{snapshot}",
       .id = "showSnapshot",
       .summary = "Show a snapshot, with what deleting it would free.",
       .run = show_snapshot,
       .parameters = {snapshot_parameter()},
       .answer = snapshot_schema(true)},
      {.method = "DELETE",
       .path = "/v1/snapshots/{snapshot}",
       .id = "deleteSnapshot",
       .summary = "Delete a snapshot. Its space comes back in the background.",
       .run = delete_snapshot,
       .parameters = {snapshot_parameter()},
       .answer = object({})},
      {.method = "POST",
       .path = "/v1/snapshots/{snapshot}/erase",
       .id = "eraseSnapshot",
       .summary = "Delete a snapshot and overwrite what that frees. The job's result has erased and still_held.",
       .run = erase_snapshot,
       .parameters = {snapshot_parameter()},
       .answer = Jobs::schema(),
       .status = http::Code::kAccepted},
      {.method = "POST",
       .path = "/v1/snapshots/{snapshot}/rollback",
       .id = "rollBack",
       .summary = "Give the snapshot's volume the snapshot's contents and size.",
       .run = roll_back,
       .parameters = {snapshot_parameter()},
       .body = {optional("discard", boolean(), "Delete what the volume holds now, instead of keeping a snapshot."),
                optional("force", boolean(), "Go ahead although an initiator is logged in.")},
       .answer = object({field("volume", volume_schema(), "As it is now."),
                         field("kept", nullable(text()), "The snapshot of the abandoned state.")})},
      {.method = "GET",
       .path = "/v1/snapshots/{snapshot}/rollback",
       .id = "previewRollback",
       .summary = "Tell what a rollback would undo and free.",
       .run = preview_rollback,
       .parameters = {snapshot_parameter()},
       .answer = object({field("volume", text(), "The volume that would change."),
                         field("size", integer(), "The size that it would have."),
                         field("changed", integer(), "How much of it differs from the snapshot now."),
                         field("frees_if_discarded", integer(), "Without discard, a rollback frees nothing.")})},
  };
}

}  // namespace coppice::api
