// How versions relate: the tree, the difference between two, and the history of a range.
#include <fmt/core.h>

#include "server/api/disks.h"
#include "server/api/text.h"

namespace coppice::api {
namespace {

using namespace schema;
using engine::DiskId;
using engine::DiskInfo;

json::value node_view(const DiskInfo& disk) {
  if (disk.provisional) return nullptr;
  return json::object{{"id", number_of(disk.id)},
                      {"name", disk.name},
                      {"kind", disk.is_snapshot() ? "snapshot" : "volume"},
                      {"volume_id", number_of(disk.volume)},
                      {"parent", text_or_null(disk.parent_name)},
                      {"parent_id", disk.parent == DiskId::kNone ? json::value() : json::value(number_of(disk.parent))},
                      {"size", disk.size},
                      {"used", disk.used},
                      {"created", format_time(disk.created)},
                      {"deleted", disk.deleted}};
}

// The cursor is a volume's name, or "@" and a snapshot's id.
Answer list_tree(Call& call) {
  const engine::Pool& pool = call.service.pool();
  const std::string after = call["after"].text();
  const std::size_t wanted = call.page_size() + 1;
  std::vector<DiskInfo> disks;
  DiskId last_snapshot = DiskId::kNone;
  if (after.starts_with('@')) {
    json::value id = from_text(*integer(), after.substr(1));
    CO_TRY(check(*integer(), id, "after"));
    last_snapshot = DiskId{View(id).number()};
  } else {
    disks = pool.volumes(after, wanted);
  }
  for (DiskInfo& snapshot : pool.snapshots(DiskId::kNone, last_snapshot, wanted - disks.size())) {
    disks.push_back(std::move(snapshot));
  }
  const auto cursor = [](const DiskInfo& last) {
    return last.is_snapshot() ? "@" + std::to_string(number_of(last.id)) : last.name;
  };
  co_return page_of(call, disks, node_view, cursor);
}

Answer list_differences(Call& call) {
  const Result<DiskInfo> from = call.service.find(call["from"].text());
  CO_TRY(from);
  const Result<DiskInfo> to = call.service.find(call["to"].text());
  CO_TRY(to);
  co_return co_await page_of_extents(call, from->id, to->id, to->size);
}

// A parent that is a volume has moved on since it was cloned, so there is no earlier state to compare with.
DiskId predecessor(const DiskInfo& snapshot) {
  return snapshot.parent_name.find('@') == std::string::npos ? DiskId::kNone : snapshot.parent;
}

Task<Result<bool>> changed_in(engine::Pool& pool, const DiskInfo& snapshot, engine::Range range) {
  if (range.offset >= snapshot.size) co_return false;
  range.length = std::min(range.length, snapshot.size - range.offset);
  const Result<std::vector<engine::Extent>> first = co_await pool.diff(predecessor(snapshot), snapshot.id, range, 1);
  if (first) co_return !first->empty();
  if (!pool.info(snapshot.id)) co_return false;
  co_return first.error();
}

json::object change_view(const DiskInfo& snapshot) {
  return {{"id", number_of(snapshot.id)},
          {"name", snapshot.name},
          {"created", format_time(snapshot.created)},
          {"since", predecessor(snapshot) == DiskId::kNone ? json::value() : json::value(snapshot.parent_name)}};
}

// A page bounds the snapshots that are looked at, so it may hold fewer, or none.
Answer list_history(Call& call) {
  const Result<DiskInfo> volume = find_volume(call);
  CO_TRY(volume);
  const engine::Range range{call["offset"].number(), call["length"].number()};
  if (range.length == 0) co_return Error(ErrorCode::kInvalid, "the range is empty; give it a length");
  if (!volume->deleted && (range.offset > volume->size || range.length > volume->size - range.offset)) {
    co_return Error(ErrorCode::kOutOfRange,
                    fmt::format("the range goes past the end of '{}', at {}", volume->name, volume->size));
  }
  json::array changes;
  DiskId after{call["after"].number()};
  for (std::size_t seen = 0; seen < call.page_size(); ++seen) {
    // One at a time, because a deletion meanwhile changes the parent of the next.
    const std::vector<DiskInfo> next = call.service.pool().snapshots(volume->id, after, 1);
    if (next.empty()) co_return Reply(std::move(changes), "");
    const Result<bool> changed = co_await changed_in(call.service.pool(), next.front(), range);
    CO_TRY(changed);
    if (*changed) changes.push_back(change_view(next.front()));
    after = next.front().id;
    CO_TRY(co_await give_way(call));
  }
  co_return Reply(std::move(changes), std::to_string(number_of(after)));
}

}  // namespace

Routes family_routes() {
  const Field id = field("id", integer(), "Never reused.");
  const Field name = field("name", text(), "VOLUME, or VOLUME@SNAPSHOT.");
  const Field created = field("created", text(), "RFC 3339.");
  const Schema node =
      object({id, name, field("kind", one_of({"volume", "snapshot"}), "Which it is."),
              field("volume_id", integer(), "The id of a snapshot's volume, or a volume's own."),
              field("parent", nullable(text()), "The nearest snapshot above it, or the volume it was cloned from."),
              field("parent_id", nullable(integer()), "The id of that."), field("size", integer(), "Bytes."),
              field("used", integer(), "The data that it can read, shared or not."), created,
              field("deleted", boolean(), "A volume of which only the name and the snapshots are left.")},
             "TreeNode");
  const Field since =
      field("since", nullable(text()), "The snapshot that it was compared with; null for an empty disk.");
  return {
      {.method = "GET",
       .path = "/v1/tree",
       .id = "listTree",
       .summary = "List every volume and then every snapshot, each with its parent.",
       .run = list_tree,
       .parameters = paging(text()),
       .answer = list_of(node)},
      {.method = "GET",
       .path = "/v1/diff",
       .id = "listDifferences",
       .summary = "List where one version differs from another of its family, to the block.",
       .run = list_differences,
       .parameters = Fields{field("from", text(), "VOLUME@SNAPSHOT, or VOLUME."),
                            field("to", text(), "VOLUME@SNAPSHOT, or VOLUME.")} +
                     paging(integer()),
       .answer = extents_schema()},
      {.method = "GET",
       .path = "/v1/volumes/{volume}/history",
       .id = "listHistory",
       .summary = "List the volume's snapshots in which a range changed, oldest first.",
       .run = list_history,
       .parameters = Fields{volume_parameter(), field("offset", size(), "Where the range starts."),
                            field("length", size(), "How long it is.")} +
                     paging(integer()),
       .answer = list_of(object({id, name, created, since}, "HistoryEntry"))},
  };
}

}  // namespace coppice::api
