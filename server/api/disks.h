// What the routes for volumes and snapshots share.
#pragma once

#include <string>
#include <vector>

#include "server/api/route.h"

namespace coppice::api {

// Each view has its schema beside it. With `exclusive`, it is the longer form that a request for one disk gets.
json::object volume_view(server::Service& service, const engine::DiskInfo& volume);
Schema volume_schema(bool exclusive = false);
json::object snapshot_view(server::Service& service, const engine::DiskInfo& snapshot);
Schema snapshot_schema(bool exclusive = false);
json::object lun_view(const server::LunInfo& lun);
Fields lun_fields();
Schema range_schema(Schema number);
// Of a request.
Schema retention_schema();
config::Retention retention_of(View keep);

const char* owner_name(server::Owner owner);
std::uint64_t number_of(engine::DiskId id);

// These refuse a name of the other kind.
Status check_volume_name(const std::string& name);
Status check_snapshot_name(const std::string& name);
Result<engine::DiskInfo> find_volume(const Call& call);
Result<engine::DiskInfo> find_snapshot(const Call& call);
Field volume_parameter();
Field snapshot_parameter();

// The name, size, thick, sector_size and labels of a request for a new volume.
Result<engine::VolumeSpec> volume_spec(const Call& call);

// A disk bears the mark of the request that made it, so that a retry is recognised even after a restart.
engine::TextMap request_mark(const Call& call);
Result<engine::DiskInfo> made_by_earlier_try(const Call& call, const std::string& name);

// Sums the lengths of what diff() lists: all of it, or only what is data in `to`.
Task<Result<std::uint64_t>> differing_bytes(const Call& call, engine::DiskId from, engine::DiskInfo to,
                                            bool with_holes);
// A page of what diff() lists, from the offset in `after`.
Answer page_of_extents(const Call& call, engine::DiskId from, engine::DiskId to, std::uint64_t size);
Schema extents_schema();

// Lets other work run between the steps of a long walk, and fails once the server is stopping.
Task<Status> give_way(const Call& call);

}  // namespace coppice::api
