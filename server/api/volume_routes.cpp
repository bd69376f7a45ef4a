#include "server/api/disks.h"

namespace coppice::api {
namespace {

using namespace schema;
using engine::DiskInfo;

Fields option_fields() {
  const Schema limits = object({optional("iops", integer(), "Commands a second; zero for no limit."),
                                optional("bandwidth", size(), "Bytes a second; zero for no limit.")});
  const Schema schedule = object({field("every", duration(), "The time between snapshots; zero for none."),
                                  optional("keep", retention_schema(), "Which to keep; by default, all.")});
  return {optional("thick", boolean(), "Reserve all its space."),
          optional("write_cache", one_of({"auto", "on", "off"}), "auto is on for loopback clients only."),
          optional("limits", limits, "One that is not given stays as it is."),
          optional("schedule", schedule, "Automatic snapshots."),
          optional("warn_at", percent(), "Warn when this much of its size is used; zero for never."),
          optional("naa", text(), "Its SCSI identifier: 16 or 32 hexadecimal digits."),
          optional("serial", text(), "Its SCSI serial number.")};
}

config::Schedule schedule_of(View given) {
  return {.every = std::chrono::seconds(given["every"].number()), .keep = retention_of(given["keep"])};
}

Result<config::VolumeOptions> options_of(const Call& call, config::Limits limits = {}) {
  config::VolumeOptions options;
  const std::string write_cache = call["write_cache"].text();
  if (write_cache == "auto") options.write_cache = config::WriteCache::kAuto;
  if (write_cache == "on") options.write_cache = config::WriteCache::kOn;
  if (write_cache == "off") options.write_cache = config::WriteCache::kOff;
  if (const View given = call["limits"]) {
    if (given["iops"]) limits.iops = given["iops"].number();
    if (given["bandwidth"]) limits.bandwidth = given["bandwidth"].number();
    options.limits = limits;
  }
  if (call["schedule"]) options.snapshots = schedule_of(call["schedule"]);
  if (call["warn_at"]) options.warn_at = call["warn_at"].real();
  if (call["naa"]) {
    const Result<std::string> naa = config::parse_naa(call["naa"].text());
    TRY(naa);
    options.naa = *naa;
  }
  if (call["serial"]) {
    TRY(config::check_serial(call["serial"].text()));
    options.serial = call["serial"].text();
  }
  return options;
}

Result<server::VolumeUpdate> update_of(const Call& call, const DiskInfo& volume) {
  Result<config::VolumeOptions> options = options_of(call, call.service.details(volume).limits);
  TRY(options);
  server::VolumeUpdate update{.options = std::move(*options)};
  if (call["name"]) update.name = call["name"].text();
  if (call["size"]) update.size = call["size"].number();
  if (call["thick"]) update.thick = call["thick"].flag();
  for (const auto& [key, value] : call["labels"].members()) {
    if (value) TRY(config::check_label(key, value.text()));
    update.labels[key] = value ? std::optional(value.text()) : std::nullopt;
  }
  return update;
}

Answer list_volumes(Call& call) {
  const auto view = [&](const DiskInfo& volume) {
    return volume.provisional ? json::value() : json::value(volume_view(call.service, volume));
  };
  const auto cursor = [](const DiskInfo& last) { return last.name; };
  co_return page_of(call, call.service.pool().volumes(call["after"].text(), call.page_size() + 1), view, cursor);
}

// Makes a clone if the request names a source.
Answer create_volume(Call& call) {
  Result<engine::VolumeSpec> spec = volume_spec(call);
  CO_TRY(spec);
  const Result<config::VolumeOptions> options = options_of(call);
  CO_TRY(options);
  for (const View mask : call["masks"].items())
    spec->masks.emplace_back(mask["offset"].number(), mask["length"].number());
  Result<DiskInfo> volume = made_by_earlier_try(call, spec->name);
  if (!volume && call["source"]) {
    volume = co_await call.service.clone(call["source"].text(), *spec, *options);
  } else if (!volume) {
    volume = co_await call.service.create_volume(*spec, *options);
  }
  CO_TRY(volume);
  co_return volume_view(call.service, *volume);
}

Task<Result<std::uint64_t>> exclusive_of(Call& call, const DiskInfo& disk) {
  if (disk.deleted) co_return 0U;
  co_return co_await call.service.pool().exclusive(disk.id);
}

Answer show_volume(Call& call) {
  const Result<DiskInfo> volume = find_volume(call);
  CO_TRY(volume);
  json::object view = volume_view(call.service, *volume);
  const Result<std::uint64_t> exclusive = co_await exclusive_of(call, *volume);
  CO_TRY(exclusive);
  view["exclusive"] = *exclusive;
  co_return view;
}

Answer update_volume(Call& call) {
  const Result<DiskInfo> before = find_volume(call);
  CO_TRY(before);
  const Result<server::VolumeUpdate> update = update_of(call, *before);
  CO_TRY(update);
  const Result<DiskInfo> after = co_await call.service.update_volume(before->name, *update);
  CO_TRY(after);
  co_return volume_view(call.service, *after);
}

Answer delete_volume(Call& call) {
  const std::string name = call["volume"].text();
  CO_TRY(check_volume_name(name));
  engine::Snapshots snapshots = engine::Snapshots::kRefuse;
  if (call["snapshots"].text() == "delete") snapshots = engine::Snapshots::kDelete;
  if (call["snapshots"].text() == "keep") snapshots = engine::Snapshots::kKeep;
  CO_TRY(co_await call.service.delete_volume(name, snapshots));
  co_return json::object();
}

struct Freed {
  std::uint64_t least = 0;
  std::uint64_t most = 0;
};

// What one disk holds alone is certain to come back. What it shares with its parent is either kept by the parent, or
// counted there. The rest is shared with clones, which keep it, or with the volume's other versions, which do not.
Task<Status> add_freed(Call& call, const DiskInfo& disk, Freed& freed) {
  if (disk.deleted) co_return Status();
  const Result<std::uint64_t> exclusive = co_await exclusive_of(call, disk);
  CO_TRY(exclusive);
  const Result<std::uint64_t> added = co_await differing_bytes(call, disk.parent, disk, false);
  CO_TRY(added);
  freed.least += *exclusive;
  freed.most += std::max(*exclusive, *added);
  co_return co_await give_way(call);
}

json::object deletion_view(const Freed& freed, std::uint64_t snapshots) {
  return {{"frees_at_least", freed.least}, {"frees_at_most", freed.most}, {"snapshots", snapshots}};
}

Answer preview_deletion(Call& call) {
  const Result<DiskInfo> volume = find_volume(call);
  CO_TRY(volume);
  Freed freed;
  if (call["snapshots"].text() != "delete" || volume->snapshots == 0) {
    const Result<std::uint64_t> exclusive = co_await exclusive_of(call, *volume);
    CO_TRY(exclusive);
    freed.least = freed.most = *exclusive;
    co_return deletion_view(freed, 0);
  }
  CO_TRY(co_await add_freed(call, *volume, freed));
  for (engine::DiskId after = engine::DiskId::kNone;;) {
    const std::vector<DiskInfo> next = call.service.pool().snapshots(volume->id, after, 1);
    if (next.empty()) break;
    CO_TRY(co_await add_freed(call, next.front(), freed));
    after = next.front().id;
  }
  co_return deletion_view(freed, volume->snapshots);
}

}  // namespace

Routes volume_routes() {
  const Field name = field("name", text(), "Letters, digits and ._-:+, starting with a letter or digit.");
  const Field labels = optional("labels", map_of(text()), "The user's own.");
  const Field snapshots = optional("snapshots", one_of({"delete", "keep"}), "What becomes of its snapshots.");
  return {
      {.method = "GET",
       .path = "/v1/volumes",
       .id = "listVolumes",
       .summary = "List the volumes, by name.",
       .run = list_volumes,
       .parameters = paging(text()),
       .answer = list_of(volume_schema())},
      {.method = "POST",
       .path = "/v1/volumes",
       .id = "createVolume",
       .summary = "Create an empty volume.",
       .run = create_volume,
       .body = Fields{name, field("size", size(), "Rounded up to whole sectors."),
                      optional("sector_size", size(), "512, the default, or 4096."), labels} +
               option_fields(),
       .answer = volume_schema(),
       .status = http::Code::kCreated},
      {.method = "POST",
       .path = "/v1/clones",
       .id = "createClone",
       .summary = "Clone a snapshot, or a volume as it is now.",
       .run = create_volume,
       .body = Fields{field("source", text(), "VOLUME, or VOLUME@SNAPSHOT."), name,
                      optional("size", size(), "At least that of the source, which is the default."),
                      optional("masks", list_of(range_schema(size()), 0, engine::kMaxMasks),
                               "Whole sectors to hide from the clone and all its descendants."),
                      labels} +
               option_fields(),
       .answer = volume_schema(),
       .status = http::Code::kCreated},
      {.method = "GET",
       .path = "/v1/volumes/{volume}",
       .id = "showVolume",
       .summary = "Show a volume, with what deleting it would free.",
       .run = show_volume,
       .parameters = {volume_parameter()},
       .answer = volume_schema(true)},
      {.method = "PATCH",
       .path = "/v1/volumes/{volume}",
       .id = "updateVolume",
       .summary = "Rename, grow, label, limit or otherwise change a volume: all of it, or nothing.",
       .run = update_volume,
       .parameters = {volume_parameter()},
       .body = Fields{optional("name", text(), "Its new name."), optional("size", size(), "Never smaller."),
                      optional("labels", map_of(nullable(text())), "Null removes one; others stay as they are.")} +
               option_fields(),
       .answer = volume_schema()},
      {.method = "DELETE",
       .path = "/v1/volumes/{volume}",
       .id = "deleteVolume",
       .summary = "Delete a volume. Its space comes back in the background.",
       .run = delete_volume,
       .parameters = {volume_parameter(), snapshots},
       .answer = object({})},
      {.method = "GET",
       .path = "/v1/volumes/{volume}/deletion",
       .id = "previewDeletion",
       .summary = "Tell what deleting a volume would free.",
       .run = preview_deletion,
       .parameters = {volume_parameter(), snapshots},
       .answer = object({field("frees_at_least", integer(), "Exact, unless snapshots go too."),
                         field("frees_at_most", integer(), "Counts what its versions share, which clones may keep."),
                         field("snapshots", integer(), "How many would be deleted.")})},
  };
}

}  // namespace coppice::api
