#include "server/replication/round.h"

#include <fmt/core.h>

#include "server/api/text.h"
#include "server/core/log.h"
#include "server/core/marks.h"
#include "server/core/schedule.h"
#include "server/replication/sender.h"

namespace coppice::replication {

using api::View;
using engine::DiskId;
using engine::DiskInfo;
namespace json = boost::json;

Task<Status> Round::run() {
  const Result<DiskInfo> volume = service_.find(name_);
  CO_TRY(volume);
  volume_ = volume->id;
  CO_TRY(check_record());
  CO_TRY(co_await ask_replica(server::identity_of(*volume)));

  std::vector<DiskInfo> snapshots = service_.pool().snapshots(volume_);
  const DiskId last_listed = snapshots.empty() ? volume_ : snapshots.back().id;
  for (const DiskInfo& snapshot : snapshots) {
    if (is_there(snapshot)) common_ = snapshot;
  }
  CO_TRY(co_await settle());  // A replica that is full may have room once `keep` is lowered.
  if (common_) std::erase_if(snapshots, [this](const DiskInfo& snapshot) { return snapshot.id <= common_->id; });
  CO_TRY(co_await send_earlier(snapshots));
  if (server::is_replica(*volume)) co_return Status();  // It passes on what it is sent.

  // Taken last, so that a link that is down piles up no snapshots.
  const std::string dated = server::dated_name(service_.pool(), name_, link_.name + "-", server::wall_clock());
  std::string own = dated;
  for (int count = 2; names_.contains(own); ++count) own = fmt::format("{}-{}", dated, count);
  const std::vector<std::string> names{name_ + "@" + own};
  const engine::TextMap mark{{server::kLinkAttribute, link_.name}};
  const Result<std::vector<DiskInfo>> taken = co_await service_.snapshot(names, mark);
  CO_TRY(taken);
  if (taken->front().volume != volume_) co_return Error(ErrorCode::kBusy, name_ + " was replaced meanwhile");
  // Others may have been taken while the first were being sent.
  snapshots = service_.pool().snapshots(volume_, last_listed);
  std::erase_if(snapshots, [&](const DiskInfo& snapshot) { return snapshot.id >= taken->front().id; });
  CO_TRY(co_await send_earlier(snapshots));
  co_return co_await send(taken->front());
}

// A damaged record is made anew from what the replica says. That of a newer release is not ours to replace.
Status Round::check_record() const {
  const Result<server::LinkRecord> record = server::read_link(service_.pool(), volume_, link_.name);
  if (record) return {};
  if (record.error().code == ErrorCode::kUnsupported) return record.error();
  server::log_warning(fmt::format("replication {}: {}: {}; it is made anew once the replica answers", link_.name, name_,
                                  record.error().message));
  return {};
}

// A damaged one must not hold up those after it, in which the block may have been written again.
Task<Status> Round::send_earlier(std::vector<DiskInfo> snapshots) {
  for (const DiskInfo& snapshot : snapshots) {
    if (!is_wanted(snapshot)) continue;
    const Status sent = co_await send(snapshot);
    if (sent) continue;
    if (sent.error().code != ErrorCode::kCorrupt) co_return sent;
    server::log_error(
        fmt::format("replication {}: passed over {}: {}", link_.name, snapshot.name, sent.error().message));
  }
  co_return Status();
}

Task<Status> Round::ask_replica(std::string lineage) {
  const Result<json::value> answer = co_await peer_.call("GET", "/v1/replicas/" + http::percent_encode(replica_));
  CO_TRY(answer);
  const View replica(*answer);
  // Beginning a receive would end that of the rightful sender.
  if (replica["lineage"] && replica["lineage"].text() != lineage) {
    co_return Error(
        ErrorCode::kExists,
        fmt::format(
            "{} on the other server is the replica of another volume; give the link a prefix, or rename or delete that",
            replica_));
  }
  for (const View snapshot : replica["snapshots"].items()) {
    identities_.insert(snapshot["identity"].text());
    names_.insert(snapshot["name"].text());
    newest_ = std::max(newest_, snapshot["created"].text());
  }
  const View partial = replica["partial"];
  remains_ = {partial["identity"].text(), partial["base"].text(), partial["position"].number()};
  co_return Status();
}

bool Round::is_there(const DiskInfo& snapshot) const { return identities_.contains(server::identity_of(snapshot)); }

bool Round::is_wanted(const DiskInfo& snapshot) const {
  const std::string link = server::link_of(snapshot);
  if ((!link.empty() && link != link_.name) || !service_.pool().info(snapshot.id)) return false;
  // The replica has thinned it out, or has no use for it: it would only show older data for a while.
  if (server::is_automatic(snapshot) && api::format_time(snapshot.created) < newest_) return false;
  if (!names_.contains(server::own_name(snapshot))) return true;
  server::log_warning(fmt::format("replication {}: passed over {}, since the replica has another snapshot of that name",
                                  link_.name, snapshot.name));
  return false;
}

// After a rollback, its parent is nearer than the snapshot that was sent last.
std::optional<DiskInfo> Round::base_for(const DiskInfo& snapshot) const {
  const Result<DiskInfo> parent = service_.pool().info(snapshot.parent);
  if (parent && parent->is_snapshot() && parent->volume == volume_ && is_there(*parent)) return *parent;
  return common_;
}

Task<Status> Round::send(DiskInfo snapshot) {
  CO_TRY(co_await hold(snapshot.id));
  const json::object request{{"volume", replica_}, {"resumable", true}};
  const Result<json::value> begun = co_await peer_.call("POST", "/v1/receives", request);
  CO_TRY(begun);
  const std::string path = "/v1/receives/" + http::percent_encode(View(*begun)["id"].text());
  const std::optional<DiskInfo> base = base_for(snapshot);
  activity_.sending = snapshot.name;
  activity_.size = snapshot.size;
  const Status uploaded = co_await upload(path, snapshot, base);
  activity_ = {.sent = activity_.sent};
  if (!uploaded && uploaded.error().code == ErrorCode::kCorrupt) {
    std::ignore = co_await peer_.call("DELETE", path);
    if (server::link_of(snapshot) == link_.name) std::ignore = co_await service_.delete_snapshot(snapshot.name);
  }
  CO_TRY(uploaded);
  CO_TRY(co_await peer_.call("POST", path + "/finish"));

  identities_.insert(server::identity_of(snapshot));
  common_ = snapshot;
  co_return co_await settle();
}

// Holds the common snapshot, and then lets both sides delete what it supersedes.
Task<Status> Round::settle() {
  CO_TRY(co_await hold(DiskId::kNone));
  if (!common_) co_return Status();
  for (const DiskInfo& snapshot : service_.pool().snapshots(volume_)) {
    if (snapshot.id >= common_->id || server::link_of(snapshot) != link_.name || service_.in_use(snapshot.id)) continue;
    std::ignore = co_await service_.delete_snapshot(snapshot.name);  // Otherwise a later round does.
  }
  co_return co_await prune_replica();
}

Task<Status> Round::upload(std::string path, const DiskInfo& snapshot, const std::optional<DiskInfo>& base) {
  Sender::Cursor cursor{.snapshot = snapshot.id, .base = base ? base->id : DiskId::kNone};
  if (remains_.identity == server::identity_of(snapshot) && remains_.base == (base ? server::identity_of(*base) : "")) {
    cursor.position = remains_.position;
    server::log_info(
        fmt::format("replication {}: resuming {} at offset {}", link_.name, snapshot.name, cursor.position));
  }
  Sender sender(service_.pool(), cursor);
  std::uint64_t offset = 0;
  activity_.position = cursor.position;
  for (Result<std::string> piece = co_await sender.next();;) {
    CO_TRY(piece);
    const std::uint64_t reached = sender.cursor().position;
    std::optional<Task<Result<std::string>>> ahead;  // Read while this piece travels.
    if (!sender.done()) ahead.emplace(sender.next());
    std::string_view rest = *piece;
    Result<std::size_t> taken = 0U;
    do {
      taken = co_await peer_.put(fmt::format("{}/data?offset={}", path, offset), rest);
      if (!taken) break;
      rest.remove_prefix(*taken);
      offset += *taken;
      activity_.sent += *taken;
    } while (!rest.empty());
    if (ahead) {
      const Task<Result<std::string>>& reading = *ahead;
      piece = co_await reading;
    }
    CO_TRY(taken);
    activity_.position = reached;
    if (!ahead) co_return Status();
  }
}

// The replica is pruned only after this, so that whenever either side stops, both still have the snapshot it names.
Task<Status> Round::hold(DiskId sending) {
  engine::Pool& pool = service_.pool();
  const Result<server::LinkRecord> before = server::read_link(pool, volume_, link_.name);
  server::LinkRecord record{.sending = sending};
  if (common_) {
    record.common = common_->id;
    record.created = common_->created;
  }
  // One that broke off stays held until it, or a later one, has arrived.
  if (sending == DiskId::kNone && before && before->sending > record.common) record.sending = before->sending;
  if (before && record == *before) co_return Status();
  co_return co_await pool.set_property(volume_, server::kLinkPropertyPrefix + link_.name, server::encode(record));
}

Task<Status> Round::prune_replica() {
  const config::Retention& keep = link_.keep;
  if (keep == config::Retention{}) co_return Status();
  const json::object counts{{"last", keep.last},
                            {"hourly", keep.hourly},
                            {"daily", keep.daily},
                            {"weekly", keep.weekly},
                            {"monthly", keep.monthly}};
  const json::object request{{"keep", counts}, {"common", server::identity_of(*common_)}};
  const Result<json::value> answer =
      co_await peer_.call("POST", "/v1/replicas/" + http::percent_encode(replica_) + "/prune", request);
  CO_TRY(answer);
  for (const View gone : View(*answer)["deleted"].items()) identities_.erase(gone["identity"].text());
  co_return Status();
}

}  // namespace coppice::replication
