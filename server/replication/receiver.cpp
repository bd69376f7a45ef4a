#include "server/replication/receiver.h"

#include <fmt/core.h>

#include <algorithm>

#include "base/random.h"
#include "server/core/files.h"
#include "server/core/log.h"
#include "server/core/marks.h"
#include "server/core/zeros.h"
#include "server/replication/batch.h"

namespace coppice::replication {
namespace {

using engine::DiskId;
using engine::DiskInfo;

constexpr Duration kSweepInterval = std::chrono::seconds(5);
constexpr engine::Durability kUntilAdopted = engine::Durability::kProcessCrash;  // Adopting it flushes.

std::string new_id() {
  std::array<std::byte, 16> bytes{};
  fill_random(bytes);
  return server::to_hex(bytes);
}

Error has_ended() {
  return {ErrorCode::kNotFound,
          "the receive has ended: another took over, the replica was promoted or deleted, it lay idle too long, or the "
          "server restarted; begin again"};
}

// Only what a volume may change between two tries can differ.
bool carries_on(Header header, const Receiver::Partial& partial) {
  if (header.start > partial.position) return false;
  header.start = partial.header.start;
  header.labels = partial.header.labels;
  if (header.base && partial.header.base) header.base->name = partial.header.base->name;
  return header == partial.header;
}

Status check_fit(const Header& header, const DiskInfo& replica, const std::vector<DiskInfo>& snapshots) {
  if (server::identity_of(replica) != header.lineage) {
    return Error(
        ErrorCode::kExists,
        fmt::format("{} is the replica of another volume than the stream's; choose another name", replica.name));
  }
  for (const DiskInfo& snapshot : snapshots) {
    if (server::identity_of(snapshot) == header.identity) {
      return Error(ErrorCode::kExists, "the stream's snapshot is here already, as " + snapshot.name);
    }
    if (server::own_name(snapshot) == header.name) {
      return Error(
          ErrorCode::kExists,
          fmt::format("{} is another snapshot of the same name as the stream's; delete it first", snapshot.name));
    }
  }
  return {};
}

}  // namespace

struct Receiver::Receive {
  // The engine knows the disk by its scratch name, which means nothing to the user.
  Error explain(Error error) const {
    const std::size_t at = error.message.find(scratch_name);
    if (at != std::string::npos) error.message.replace(at, scratch_name.size(), volume);
    return error;
  }

  std::string volume;
  std::string scratch_name = "receive." + new_id();
  AsyncMutex turns;  // Guards all below but `id`, which changes at once when another stream takes over.
  std::string id;
  bool resumable = false;
  Instant last_used;
  bool busy = false;

  Decoder decoder;
  engine::Range last_piece;

  DiskId replica = DiskId::kNone;  // None if it is yet to be made.
  DiskId scratch = DiskId::kNone;
  Partial partial;
};

struct Receiver::Turn {
  std::shared_ptr<Receive> receive;
  AsyncMutex::Guard guard;
};

Receiver::Receiver(server::Service& service, Patience patience)
    : service_(service), patience_(patience), sweeping_(sweep()) {}

Result<std::optional<DiskInfo>> Receiver::find_replica(const std::string& volume) const {
  TRY(engine::check_name(volume));
  const Result<DiskInfo> found = service_.pool().find(volume);
  if (!found) return std::nullopt;
  if (found->deleted || found->provisional) {
    return Error(ErrorCode::kExists, fmt::format("the name {} is taken by a volume that is {}; choose another", volume,
                                                 found->deleted ? "deleted but for its snapshots" : "being made"));
  }
  if (server::is_replica(*found)) return *found;
  return Error(ErrorCode::kExists,
               fmt::format("{0} is not a replica, so no stream may change it; choose another name, or if it is an "
                           "older state of the sender's volume, run `coppice volume demote {0}`",
                           volume));
}

std::optional<Receiver::Partial> Receiver::partial(const std::string& volume) const {
  const auto found = open_.find(volume);
  if (found == open_.end() || found->second->scratch == DiskId::kNone || orphaned(*found->second)) return std::nullopt;
  return found->second->partial;
}

bool Receiver::orphaned(const Receive& receive) const {
  if (receive.scratch == DiskId::kNone) return false;
  const Result<std::optional<DiskInfo>> replica = find_replica(receive.volume);
  return !replica || (*replica ? (*replica)->id : DiskId::kNone) != receive.replica;
}

Task<Result<std::string>> Receiver::begin(std::string volume, bool resumable) {
  CO_TRY(find_replica(volume));
  if (open_.size() >= kMaxOpen && !open_.contains(volume)) {
    co_return Error(ErrorCode::kBusy, fmt::format("{} streams are being received; try later", open_.size()));
  }
  std::shared_ptr<Receive>& entry = open_[volume];
  if (!entry) entry = std::make_shared<Receive>();
  const std::string id = entry->id = new_id();
  entry->volume = volume;
  entry->last_used = Executor::current().now();
  changed_.ring();
  const Result<Turn> turn = co_await take_turn(id);
  CO_TRY(turn);
  if (orphaned(*turn->receive)) co_await discard(*turn->receive);
  turn->receive->resumable = resumable;
  turn->receive->decoder = {};
  turn->receive->last_piece = {};
  co_return id;
}

Task<Result<Receiver::Turn>> Receiver::take_turn(std::string id) {
  const auto found = std::ranges::find(open_, id, [](const auto& entry) { return entry.second->id; });
  if (found == open_.end()) co_return has_ended();
  Turn turn{found->second};
  turn.guard = co_await turn.receive->turns.lock();
  if (turn.receive->id != id) co_return has_ended();
  turn.receive->last_used = Executor::current().now();
  co_return std::move(turn);
}

Task<Status> Receiver::write(std::string id, std::uint64_t offset, std::string bytes) {
  const Result<Turn> turn = co_await take_turn(id);
  CO_TRY(turn);
  Receive& receive = *turn->receive;
  const engine::Range piece{offset, bytes.size()};
  if (piece == receive.last_piece) co_return Status();
  Status status;
  if (offset != receive.last_piece.end()) {
    status = Error(ErrorCode::kInvalid, fmt::format("the stream goes on at offset {}", receive.last_piece.end()));
  } else {
    receive.busy = true;
    status = co_await take(receive, id, bytes);
    receive.busy = false;
    receive.last_used = Executor::current().now();
    receive.last_piece = piece;
  }
  if (status) co_return status;
  if (receive.id == id) {
    co_await end(receive);
  } else if (status.error().code != ErrorCode::kNotFound) {
    co_await discard(receive);  // The stream that took over must not build on it.
  }
  co_return receive.explain(status.error());
}

Task<Status> Receiver::take(Receive& receive, const std::string& id, std::string_view bytes) {
  receive.decoder.feed(bytes);
  const auto decode = [&] { return receive.decoder.next(); };
  for (;;) {
    Result<std::optional<Decoder::Item>> item = co_await server::blocking(decode);
    if (cancelled_) co_return Error(ErrorCode::kCancelled, "the server is stopping");
    if (receive.id != id) co_return has_ended();
    CO_TRY(item);
    if (!*item) co_return Status();
    if (Header* header = std::get_if<Header>(&**item)) CO_TRY(co_await prepare(receive, std::move(*header)));
    if (const Changes* changes = std::get_if<Changes>(&**item)) CO_TRY(co_await apply(receive, *changes));
  }
}

Result<DiskInfo> Receiver::find_base(const Header& header, const std::string& volume,
                                     const std::vector<DiskInfo>& snapshots) const {
  const auto is_base = [&](const DiskInfo& one) { return server::identity_of(one) == header.base->identity; };
  if (const auto own = std::ranges::find_if(snapshots, is_base); own != snapshots.end())
    return service_.find(own->name);
  if (header.base->foreign) {
    const std::vector<DiskInfo> all = service_.pool().snapshots(DiskId::kNone);
    if (const auto any = std::ranges::find_if(all, is_base); any != all.end()) return service_.find(any->name);
  }
  return Error(ErrorCode::kNotFound,
               fmt::format("the stream is based on {} ({}), a snapshot unknown to {}; receive that first, or send a "
                           "full stream",
                           header.base->name, header.base->identity, header.base->foreign ? "this pool" : volume));
}

Task<Status> Receiver::prepare(Receive& receive, Header header) {
  const Result<std::optional<DiskInfo>> replica = find_replica(receive.volume);
  CO_TRY(replica);
  if (header.start > 0) {
    if (receive.scratch != DiskId::kNone && !orphaned(receive) && carries_on(header, receive.partial))
      co_return Status();
    co_return Error(ErrorCode::kNotFound, "the stream carries on from one that is not here; send it from its start");
  }
  std::vector<DiskInfo> snapshots;
  if (*replica) snapshots = service_.pool().snapshots((*replica)->id);
  std::optional<DiskInfo> base;
  if (header.base) {
    const Result<DiskInfo> found = find_base(header, receive.volume, snapshots);
    CO_TRY(found);
    base = *found;
  }
  if (*replica) CO_TRY(check_fit(header, **replica, snapshots));
  co_await discard(receive);
  receive.replica = *replica ? (*replica)->id : DiskId::kNone;
  receive.partial = {std::move(header)};
  co_return co_await make_scratch(receive, base);
}

Task<Status> Receiver::make_scratch(Receive& receive, const std::optional<DiskInfo>& base) {
  engine::Pool& pool = service_.pool();
  const Header& header = receive.partial.header;
  engine::VolumeSpec spec{.name = receive.scratch_name,
                          .size = std::max(header.size, base ? base->size : 0),
                          .sector_size = header.sector_size,
                          .provisional = true,
                          .masks = header.masks,
                          .labels = header.labels};
  if (base) std::erase_if(spec.masks, [&](engine::Range mask) { return hides(base->masks, mask); });
  Result<DiskId> made = DiskId::kNone;
  if (base) {
    made = co_await pool.clone(base->id, spec);
  } else if (spec.masks.empty()) {
    made = co_await pool.create_volume(spec);
  } else {
    // Only a clone can have masks.
    engine::VolumeSpec blank = spec;
    blank.name += ".blank";
    blank.masks.clear();
    const Result<DiskId> origin = co_await pool.create_volume(blank);
    CO_TRY(origin);
    made = co_await pool.clone(*origin, spec);
    std::ignore = co_await pool.remove(*origin);  // If the pool has failed, the next start sees to it.
  }
  CO_TRY(made);
  receive.scratch = *made;

  const Result<DiskInfo> scratch = pool.info(*made);
  CO_TRY(scratch);
  if (scratch->sector_size != header.sector_size || scratch->masks != header.masks) {
    co_return Error(ErrorCode::kInvalid, "the stream has another sector size than its base, or lacks its masks");
  }
  const engine::Range beyond{header.size, scratch->size - header.size};  // After a rollback past a resize.
  if (beyond.length > 0) CO_TRY(co_await pool.unmap(*made, beyond, kUntilAdopted));
  co_return Status();
}

Task<Status> Receiver::apply(Receive& receive, const Changes& changes) {
  engine::Pool& pool = service_.pool();
  const std::size_t block_size = pool.status().block_size;
  ConstBytes data = to_bytes(changes.data);
  Batch writes;
  for (const engine::Extent& extent : changes.extents) {
    if (writes.failed()) break;
    std::vector<engine::Extent> runs(1, extent);
    if (!extent.zero) runs = server::split_at_zeros(extent.offset, data.first(extent.length), block_size);
    for (const engine::Extent& run : runs) {
      const engine::Range range{run.offset, run.length};
      if (run.zero) {
        co_await writes.add(pool.unmap(receive.scratch, range, kUntilAdopted));
      } else {
        const ConstBytes bytes = data.subspan(run.offset - extent.offset, run.length);
        co_await writes.add(pool.write(receive.scratch, run.offset, bytes, kUntilAdopted));
      }
    }
    if (!extent.zero) data = data.subspan(extent.length);
  }
  CO_TRY(co_await writes.finish());
  if (!changes.extents.empty())
    receive.partial.position = changes.extents.back().offset + changes.extents.back().length;
  co_return Status();
}

Task<Result<DiskInfo>> Receiver::finish(std::string id) {
  const Result<Turn> turn = co_await take_turn(id);
  CO_TRY(turn);
  Receive& receive = *turn->receive;
  const Header& header = receive.partial.header;
  const server::Arrival arrival{.filled = receive.scratch,
                                .replica = receive.replica,
                                .volume = receive.volume,
                                .lineage = header.lineage,
                                .name = header.name,
                                .identity = header.identity,
                                .automatic = header.automatic,
                                .size = header.size,
                                .created = header.created};
  const Status whole = receive.decoder.finish();
  Result<DiskInfo> snapshot = has_ended();
  if (!whole) snapshot = whole.error();
  if (whole) snapshot = co_await service_.adopt(arrival);
  if (snapshot) receive.scratch = DiskId::kNone;
  co_await end(receive);
  if (!snapshot) co_return receive.explain(snapshot.error());
  co_return snapshot;
}

Task<Status> Receiver::drop(std::string id) {
  const Result<Turn> turn = co_await take_turn(id);
  CO_TRY(turn);
  co_await end(*turn->receive);
  co_return Status();
}

Task<> Receiver::discard(Receive& receive) {
  const DiskId scratch = std::exchange(receive.scratch, DiskId::kNone);
  const Result<DiskInfo> disk = service_.pool().info(scratch);
  // If the pool has failed, the next start sees to it.
  if (disk && disk->provisional) std::ignore = co_await service_.pool().remove(scratch, engine::Snapshots::kDelete);
}

// The caller has the turn, which keeps the receive alive.
Task<> Receiver::end(Receive& receive) {
  receive.id.clear();
  open_.erase(receive.volume);
  return discard(receive);
}

void Receiver::cancel() { cancelled_ = true; }

Task<> Receiver::stop() {
  stopping_ = true;
  changed_.ring();
  co_await sweeping_;
}

Task<> Receiver::sweep() {
  while (!stopping_ || !open_.empty()) {
    if (open_.empty()) co_await changed_.wait();
    if (!stopping_) co_await changed_.wait_for(std::min(kSweepInterval, patience_.plain));
    const auto stale = [this](const auto& entry) {
      const Receive& receive = *entry.second;
      const Duration idle = receive.busy ? Duration() : Executor::current().now() - receive.last_used;
      return stopping_ || orphaned(receive) || idle > (receive.resumable ? patience_.resumable : patience_.plain);
    };
    for (auto next = std::ranges::find_if(open_, stale); next != open_.end();
         next = std::ranges::find_if(open_, stale)) {
      const std::string volume = next->first;
      const Status dropped = co_await drop(next->second->id);
      if (dropped) server::log_warning(fmt::format("gave up the unfinished receive of '{}'", volume));
    }
  }
}

}  // namespace coppice::replication
