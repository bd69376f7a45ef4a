// Streams of snapshots, the replicas that they make, and the links that send them on a schedule.
#include <fmt/core.h>

#include <sstream>

#include "server/api/disks.h"
#include "server/api/text.h"
#include "server/core/marks.h"
#include "server/replication/links.h"
#include "server/replication/receiver.h"
#include "server/replication/sender.h"

namespace coppice::api {
namespace {

using namespace schema;
using engine::DiskId;
using engine::DiskInfo;
using replication::Sender;

// The cursor holds all that a stream needs, so a slow reader ties up nothing. Its ids show if a name has moved on.
std::string cursor_text(const Sender::Cursor& cursor) {
  return fmt::format("{}-{}-{}-{}", number_of(cursor.snapshot), number_of(cursor.base), cursor.position, *cursor.chain);
}

Result<Sender::Cursor> stream_cursor(const Call& call) {
  const Result<DiskInfo> snapshot = find_snapshot(call);
  TRY(snapshot);
  Sender::Cursor cursor{.snapshot = snapshot->id};
  if (call["since"]) {
    TRY(check_snapshot_name(call["since"].text()));
    const Result<DiskInfo> base = call.service.find(call["since"].text());
    TRY(base);
    cursor.base = base->id;
  }
  if (!call["after"]) return cursor;
  std::istringstream fields(call["after"].text());
  std::uint64_t id = 0;
  char dash = 0;
  fields >> id >> dash >> id >> dash >> cursor.position >> dash >> cursor.chain.emplace();
  if (cursor_text(cursor) == call["after"].text()) return cursor;
  return Error(ErrorCode::kInvalid, "the stream cannot go on from there: a snapshot was replaced, or 'after' is wrong");
}

Answer read_stream(Call& call) {
  const Result<Sender::Cursor> cursor = stream_cursor(call);
  CO_TRY(cursor);
  Sender sender(call.service.pool(), *cursor);
  Result<std::string> piece = co_await sender.next();
  CO_TRY(piece);
  Reply reply = Reply::raw(std::move(*piece));
  if (!sender.done()) reply.next = cursor_text(sender.cursor());
  co_return std::move(reply);
}

Answer begin_receive(Call& call) {
  CO_TRY(check_volume_name(call["volume"].text()));
  const Result<std::string> id = co_await call.receiver.begin(call["volume"].text(), call["resumable"].flag());
  CO_TRY(id);
  json::object view;
  view["id"] = *id;
  co_return view;
}

Answer write_receive(Call& call) {
  CO_TRY(co_await call.receiver.write(call["id"].text(), call["offset"].number(), std::move(call.data)));
  co_return json::object();
}

Answer finish_receive(Call& call) {
  const Result<DiskInfo> snapshot = co_await call.receiver.finish(call["id"].text());
  CO_TRY(snapshot);
  co_return snapshot_view(call.service, *snapshot);
}

Answer abandon_receive(Call& call) {
  CO_TRY(co_await call.receiver.drop(call["id"].text()));
  co_return json::object();
}

json::array identities_view(const std::vector<DiskInfo>& snapshots) {
  json::array view;
  for (const DiskInfo& snapshot : snapshots) {
    view.push_back({{"name", server::own_name(snapshot)},
                    {"identity", server::identity_of(snapshot)},
                    {"created", format_time(snapshot.created)}});
  }
  return view;
}

Result<Reply> replica_view(const Call& call) {
  const Result<std::optional<DiskInfo>> replica = call.receiver.find_replica(call["volume"].text());
  TRY(replica);
  json::object view{{"lineage", nullptr}, {"snapshots", json::array()}, {"partial", nullptr}};
  if (*replica) view["snapshots"] = identities_view(call.service.pool().snapshots((*replica)->id));
  if (const auto partial = call.receiver.partial(call["volume"].text())) {
    const replication::Header& header = partial->header;
    view["lineage"] = header.lineage;
    view["partial"] = {{"name", header.name},
                       {"identity", header.identity},
                       {"created", format_time(header.created)},
                       {"base", text_or_null(header.base ? header.base->identity : "")},
                       {"position", partial->position}};
  }
  if (*replica) view["lineage"] = server::identity_of(**replica);
  return view;
}

Answer show_replica(Call& call) { co_return replica_view(call); }

Answer prune_replica(Call& call) {
  const Result<std::vector<DiskInfo>> deleted =
      co_await call.service.prune_replica(call["volume"].text(), retention_of(call["keep"]), call["common"].text());
  CO_TRY(deleted);
  json::object view;
  view["deleted"] = identities_view(*deleted);
  co_return view;
}

Answer promote_volume(Call& call) {
  CO_TRY(find_volume(call));
  const Result<DiskInfo> volume = co_await call.service.promote(call["volume"].text());
  CO_TRY(volume);
  co_return volume_view(call.service, *volume);
}

Answer demote_volume(Call& call) {
  CO_TRY(find_volume(call));
  const Result<server::RollbackReport> report = co_await call.service.demote(call["volume"].text());
  CO_TRY(report);
  json::object view;
  view["volume"] = volume_view(call.service, report->volume);
  view["kept"] = report->kept;
  co_return view;
}

json::value link_view(const replication::LinkStatus& status) {
  json::value sending;
  if (!status.sending.empty()) {
    sending = {{"snapshot", status.sending}, {"position", status.position}, {"size", status.size}};
  }
  return json::object{{"link", status.link},
                      {"to", status.to},
                      {"volume", status.volume},
                      {"replica", status.replica},
                      {"every", status.every.count()},
                      {"running", status.running},
                      {"replicated", text_or_null(status.replicated ? format_time(*status.replicated) : "")},
                      {"lag", status.lag.count()},
                      {"sending", sending},
                      {"sent", status.sent},
                      {"failures", status.failures},
                      {"error", text_or_null(status.error)}};
}

Schema link_schema() {
  const Schema sending =
      object({field("snapshot", text(), "VOLUME@SNAPSHOT."),
              field("position", integer(), "How much of the disk is done."), field("size", integer(), "Of the disk.")});
  return object({field("link", text(), "Its name in the configuration file."), field("to", text(), "The other server."),
                 field("volume", text(), "Here."), field("replica", text(), "Its name there."),
                 field("every", integer(), "Seconds between rounds."),
                 field("running", boolean(), "Whether a round is under way."),
                 field("replicated", nullable(text()), "When the newest snapshot that has arrived was taken."),
                 field("lag", integer(), "Seconds since then; or, until one has arrived, since the volume was made."),
                 field("sending", nullable(sending), "What is on its way."),
                 field("sent", integer(), "Bytes of streams, since the link started."),
                 field("failures", integer(), "Rounds that failed, since the link started."),
                 field("error", nullable(text()), "Why the last round failed; null if it did not.")},
                "Replication");
}

Answer list_replication(Call& call) {
  const auto key = [](const replication::LinkStatus& status) { return status.link + "/" + status.volume; };
  co_return page_of_all(call, call.links.status(), link_view, key);
}

Answer run_link(Call& call) {
  CO_TRY(call.links.run_now(call["link"].text()));
  co_return json::object();
}

}  // namespace

Routes replication_routes() {
  const Field id = field("id", text(), "Names the receive until it ends.");
  const Fields snapshot{field("name", text(), "Without its volume's."),
                        field("identity", text(), "The same in every pool that has the snapshot."),
                        field("created", text(), "When it was taken.")};
  const Schema snapshots = list_of(object(snapshot, "SnapshotIdentity"));
  const Fields progress{field("base", nullable(text()), "The identity of what its stream was based on."),
                        field("position", integer(), "How much of the disk has come.")};
  return {
      {.method = "GET",
       .path = "/v1/snapshots/{snapshot}/stream",
       .id = "readStream",
       .summary = "Read the next piece of a snapshot's stream. The last piece has no Link field.",
       .run = read_stream,
       .parameters = {snapshot_parameter(), optional("since", text(), "Give the difference from this VOLUME@SNAPSHOT."),
                      optional("after", text(), "Where to go on, as the Link field of the last piece gives it.")},
       .access = Access::kAdmin,
       .gives = kDataType},
      {.method = "POST",
       .path = "/v1/receives",
       .id = "beginReceive",
       .summary = "Begin to receive a stream, in place of any that is going into the same volume.",
       .run = begin_receive,
       .body = {field("volume", text(), "A replica, or the name for a new one."),
                optional("resumable", boolean(), "Wait a day for a silent sender, instead of three minutes.")},
       .answer = object({id}),
       .status = http::Code::kCreated},
      {.method = "PUT",
       .path = "/v1/receives/{id}/data",
       .id = "writeReceive",
       .summary = "Give the next piece of the stream, of up to 4 MiB. A refusal ends the receive.",
       .run = write_receive,
       .parameters = {id, field("offset", integer(), "From the start of the stream.")},
       .answer = object({}),
       .takes = kDataType},
      {.method = "POST",
       .path = "/v1/receives/{id}/finish",
       .id = "finishReceive",
       .summary = "Make the snapshot appear, if its stream is whole.",
       .run = finish_receive,
       .parameters = {id},
       .answer = snapshot_schema(),
       .status = http::Code::kCreated},
      {.method = "DELETE",
       .path = "/v1/receives/{id}",
       .id = "abandonReceive",
       .summary = "Abandon a receive, and free what it wrote.",
       .run = abandon_receive,
       .parameters = {id},
       .answer = object({})},
      {.method = "GET",
       .path = "/v1/replicas/{volume}",
       .id = "showReplica",
       .summary = "Show what a stream into this volume could build on. A name that is free has nothing.",
       .run = show_replica,
       .parameters = {volume_parameter()},
       .answer = object({field("lineage", nullable(text()), "The UUID of the volume that it follows."),
                         field("snapshots", snapshots, "In the order of their arrival."),
                         field("partial", nullable(object(snapshot + progress)), "One that is not yet whole.")})},
      {.method = "POST",
       .path = "/v1/replicas/{volume}/prune",
       .id = "pruneReplica",
       .summary = "Delete the automatic snapshots that a replica received and no rule keeps.",
       .run = prune_replica,
       .parameters = {volume_parameter()},
       .body = {field("keep", retention_schema(), "Which to keep."),
                optional("common", text(), "The identity of one more to keep.")},
       .answer = object({field("deleted", snapshots, "Those that are gone.")})},
      {.method = "POST",
       .path = "/v1/volumes/{volume}/promote",
       .id = "promoteVolume",
       .summary = "Make a replica an ordinary volume, which takes writes and no streams.",
       .run = promote_volume,
       .parameters = {volume_parameter()},
       .answer = volume_schema()},
      {.method = "POST",
       .path = "/v1/volumes/{volume}/demote",
       .id = "demoteVolume",
       .summary = "Make a volume a replica, and keep what it holds as a snapshot.",
       .run = demote_volume,
       .parameters = {volume_parameter()},
       .answer = object({field("volume", volume_schema(), "As it is now."), field("kept", text(), "That snapshot.")})},
      {.method = "GET",
       .path = "/v1/replication",
       .id = "listReplication",
       .summary = "List each volume of each replication link, with its lag.",
       .run = list_replication,
       .parameters = paging(text()),
       .answer = list_of(link_schema())},
      {.method = "POST",
       .path = "/v1/replication/{link}/run",
       .id = "runLink",
       .summary = "Start a round for each volume of a link now, or once the one under way is over.",
       .run = run_link,
       .parameters = {field("link", text(), "Its name in the configuration file.")},
       .answer = object({})},
  };
}

}  // namespace coppice::api
