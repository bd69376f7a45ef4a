#include "server/api/disks.h"

#include "server/api/text.h"
#include "server/core/marks.h"

namespace coppice::api {
namespace {

using namespace schema;
using engine::DiskInfo;

constexpr const char* kRequestAttribute = "api.request";

json::object disk_view(const DiskInfo& disk, const server::DiskDetails& details) {
  json::object labels;
  for (const auto& [key, value] : disk.labels) labels[key] = value;
  json::array masks;
  for (const engine::Range& mask : disk.masks) masks.push_back({{"offset", mask.offset}, {"length", mask.length}});
  json::array luns;
  for (const server::LunInfo& lun : details.luns) luns.push_back(lun_view(lun));
  return {{"id", number_of(disk.id)},
          {"name", disk.name},
          {"size", disk.size},
          {"used", disk.used},
          {"parent", text_or_null(disk.parent_name)},
          {"created", format_time(disk.created)},
          {"labels", std::move(labels)},
          {"sector_size", disk.sector_size},
          {"masks", std::move(masks)},
          {"luns", std::move(luns)}};
}

Fields disk_fields(bool exclusive) {
  Fields fields{field("id", integer(), "Never reused, and kept through rename and rollback."),
                field("name", text(), "VOLUME, or VOLUME@SNAPSHOT."),
                field("size", integer(), "In bytes, like every size."),
                field("used", integer(), "The data that it can read, shared or not."),
                field("parent", nullable(text()), "The nearest snapshot above it, or the volume it was cloned from."),
                field("created", text(), "RFC 3339."),
                field("labels", map_of(text()), "The user's own."),
                field("sector_size", integer(), "512 or 4096."),
                field("masks", list_of(range_schema(integer())), "Ranges that cannot be read or written."),
                field("luns", list_of(object(lun_fields(), "Lun")), "Where it is served.")};
  if (exclusive) fields.push_back(field("exclusive", integer(), "What deleting it alone would free."));
  return fields;
}

const char* write_cache_name(config::WriteCache write_cache) {
  if (write_cache == config::WriteCache::kAuto) return "auto";
  return write_cache == config::WriteCache::kOn ? "on" : "off";
}

json::value schedule_view(const config::Schedule& schedule) {
  const config::Retention& keep = schedule.keep;
  const json::object retention{{"last", keep.last},
                               {"hourly", keep.hourly},
                               {"daily", keep.daily},
                               {"weekly", keep.weekly},
                               {"monthly", keep.monthly}};
  return json::object{{"every", schedule.every.count()}, {"keep", retention}};
}

}  // namespace

json::object volume_view(server::Service& service, const DiskInfo& volume) {
  const server::DiskDetails details = service.details(volume);
  json::object view = disk_view(volume, details);
  view.insert({{"uuid", engine::to_string(volume.uuid)},
               {"thick", volume.thick},
               {"snapshots", volume.snapshots},
               {"deleted", volume.deleted},
               {"declared", details.declared},
               {"replica", server::is_replica(volume)},
               {"write_cache", write_cache_name(details.write_cache)},
               {"limits", json::object{{"iops", details.limits.iops}, {"bandwidth", details.limits.bandwidth}}},
               {"schedule", schedule_view(details.snapshots)},
               {"warn_at", percent_value(details.warn_at)},
               {"warning", details.warning},
               {"naa", details.naa},
               {"serial", details.serial}});
  return view;
}

Schema volume_schema(bool exclusive) {
  const Schema limits = object({field("iops", integer(), "Commands a second; zero for no limit."),
                                field("bandwidth", integer(), "Bytes a second; zero for no limit.")});
  const Schema schedule = object({field("every", integer(), "Seconds between snapshots; zero for none."),
                                  field("keep", map_of(integer()), "last, hourly, daily, weekly and monthly.")});
  const Fields own{field("uuid", text(), "Fixed for life."),
                   field("thick", boolean(), "Whether all its space is reserved."),
                   field("snapshots", integer(), "How many it has."),
                   field("deleted", boolean(), "Only its name and its snapshots are left."),
                   field("declared", boolean(), "The configuration file names it."),
                   field("replica", boolean(), "It follows a volume elsewhere, and is read-only until it is promoted."),
                   field("write_cache", one_of({"auto", "on", "off"}), "auto is on for loopback clients only."),
                   field("limits", limits, "They delay commands, and never fail them."),
                   field("schedule", schedule, "Automatic snapshots."),
                   field("warn_at", percent(), "Of its size; zero for never."),
                   field("warning", boolean(), "Whether used has reached warn_at."),
                   field("naa", text(), "Its SCSI identifier, in hexadecimal."),
                   field("serial", text(), "Its SCSI serial number.")};
  return object(disk_fields(exclusive) + own, exclusive ? "VolumeDetail" : "Volume");
}

json::object snapshot_view(server::Service& service, const DiskInfo& snapshot) {
  const server::DiskDetails details = service.details(snapshot);
  json::object view = disk_view(snapshot, details);
  view["volume"] = snapshot.name.substr(0, snapshot.name.find('@'));
  view["scheduled"] = details.scheduled;
  view["identity"] = server::identity_of(snapshot);
  return view;
}

Schema snapshot_schema(bool exclusive) {
  const Fields own{field("volume", text(), "The volume that it was taken of."),
                   field("scheduled", boolean(), "A schedule took it, and may delete it."),
                   field("identity", text(), "The same in every pool that has the snapshot.")};
  return object(disk_fields(exclusive) + own, exclusive ? "SnapshotDetail" : "Snapshot");
}

json::object lun_view(const server::LunInfo& lun) {
  return {{"target", lun.target},
          {"lun", lun.lun},
          {"volume", lun.volume},
          {"read_only", lun.read_only},
          {"owner", owner_name(lun.owner)}};
}

Fields lun_fields() {
  return {field("target", text(), "The target's name."), field("lun", integer(), "Its number in the target."),
          field("volume", text(), "VOLUME, or VOLUME@SNAPSHOT."),
          field("read_only", boolean(), "Always true for a snapshot or a replica."),
          field("owner", one_of({"file", "api"}), "What the file owns, the API does not change.")};
}

Schema range_schema(Schema number) {
  return object({field("offset", number, "From the start of the disk."), field("length", std::move(number), "Bytes.")});
}

Schema retention_schema() {
  const Schema count = integer(0, UINT32_MAX);
  return object({optional("last", count, "The newest."),
                 optional("hourly", count, "The newest of each of so many hours."),
                 optional("daily", count, "And of days."), optional("weekly", count, "And of weeks."),
                 optional("monthly", count, "And of months.")});
}

config::Retention retention_of(View keep) {
  const auto count = [&](const char* name) { return static_cast<std::uint32_t>(keep[name].number()); };
  return {count("last"), count("hourly"), count("daily"), count("weekly"), count("monthly")};
}

const char* owner_name(server::Owner owner) { return owner == server::Owner::kFile ? "file" : "api"; }

std::uint64_t number_of(engine::DiskId id) { return static_cast<std::uint64_t>(id); }

Status check_volume_name(const std::string& name) {
  if (name.find('@') == std::string::npos) return {};
  return Error(ErrorCode::kInvalid, "'" + name + "' names a snapshot, but a volume is needed here");
}

Status check_snapshot_name(const std::string& name) {
  if (name.find('@') != std::string::npos) return {};
  return Error(ErrorCode::kInvalid, "'" + name + "' does not name a snapshot; write VOLUME@SNAPSHOT");
}

Result<DiskInfo> find_volume(const Call& call) {
  TRY(check_volume_name(call["volume"].text()));
  return call.service.find(call["volume"].text());
}

Result<DiskInfo> find_snapshot(const Call& call) {
  TRY(check_snapshot_name(call["snapshot"].text()));
  return call.service.find(call["snapshot"].text());
}

Field volume_parameter() { return field("volume", text(), "The volume's name."); }
Field snapshot_parameter() { return field("snapshot", text(), "VOLUME@SNAPSHOT."); }

Result<engine::VolumeSpec> volume_spec(const Call& call) {
  engine::VolumeSpec spec;
  spec.name = call["name"].text();
  spec.size = call["size"].number();
  spec.thick = call["thick"].flag();
  if (call["sector_size"]) {
    const std::uint64_t sector_size = call["sector_size"].number();
    if (sector_size != 512 && sector_size != 4096) return Error(ErrorCode::kInvalid, "a sector is 512 or 4096 bytes");
    spec.sector_size = static_cast<std::uint32_t>(sector_size);
  }
  for (const auto& [key, value] : call["labels"].members()) {
    TRY(config::check_label(key, value.text()));
    spec.labels[key] = value.text();
  }
  spec.attributes = request_mark(call);
  return spec;
}

engine::TextMap request_mark(const Call& call) {
  if (call.fingerprint.empty()) return {};
  return {{kRequestAttribute, call.fingerprint}};
}

Result<DiskInfo> made_by_earlier_try(const Call& call, const std::string& name) {
  Result<DiskInfo> disk = call.service.find(name);
  TRY(disk);
  const auto mark = disk->attributes.find(kRequestAttribute);
  if (!disk->deleted && mark != disk->attributes.end() && mark->second == call.fingerprint) return disk;
  return Error(ErrorCode::kExists, "another request made '" + name + "'");
}

Task<Result<std::uint64_t>> differing_bytes(const Call& call, engine::DiskId from, DiskInfo to, bool with_holes) {
  std::uint64_t sum = 0;
  for (engine::Range rest{0, to.size}; rest.length > 0;) {
    const Result<std::vector<engine::Extent>> extents = co_await call.service.pool().diff(from, to.id, rest, kMaxPage);
    CO_TRY(extents);
    for (const engine::Extent& extent : *extents) sum += with_holes || !extent.zero ? extent.length : 0;
    if (extents->size() < kMaxPage) break;
    rest.offset = std::min(to.size, extents->back().offset + extents->back().length);
    rest.length = to.size - rest.offset;
    CO_TRY(co_await give_way(call));
  }
  co_return sum;
}

namespace {

Reply extents_page(const Call& call, const std::vector<engine::Extent>& extents) {
  return page_of(
      call, extents,
      [](const engine::Extent& extent) {
        return json::object{{"offset", extent.offset}, {"length", extent.length}, {"zero", extent.zero}};
      },
      [](const engine::Extent& last) { return std::to_string(last.offset + last.length); });
}

}  // namespace

Answer page_of_extents(const Call& call, engine::DiskId from, engine::DiskId to, std::uint64_t size) {
  const std::uint64_t start = std::min(call["after"].number(), size);
  const engine::Range rest{start, size - start};
  const Result<std::vector<engine::Extent>> extents =
      co_await call.service.pool().diff(from, to, rest, call.page_size() + 1);
  CO_TRY(extents);
  co_return extents_page(call, *extents);
}

Schema extents_schema() {
  return list_of(
      object({field("offset", integer(), "From the start of the disk."), field("length", integer(), "Bytes."),
              field("zero", boolean(), "It is a hole, which reads as zeros.")},
             "Extent"));
}

Task<Status> give_way(const Call& call) {
  co_await yield();
  if (call.stopping) co_return Error(ErrorCode::kCancelled, "the server is stopping");
  co_return Status();
}

}  // namespace coppice::api
