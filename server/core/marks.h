// What replication notes on volumes and snapshots, as attributes.
#pragma once

#include <string>

#include "engine/types.h"

namespace coppice::server {

inline constexpr const char* kReplicaAttribute = "core.replica";      // Of a volume; its presence is what counts.
inline constexpr const char* kIdentityAttribute = "core.identity";    // Of whatever was received.
inline constexpr const char* kAutomaticAttribute = "core.automatic";  // Of a received snapshot; by its presence.
inline constexpr const char* kLinkAttribute = "core.link";            // Of a snapshot: the link that took it.

// It follows a volume elsewhere, and is read-only until it is promoted.
bool is_replica(const engine::DiskInfo& volume);
// The same in every pool that has a copy of the disk: the UUID of the original. Its SCSI identity is its own.
std::string identity_of(const engine::DiskInfo& disk);
// A schedule or a link took the snapshot, here or where it came from.
bool is_automatic(const engine::DiskInfo& snapshot);
// Empty unless a link of this server took it.
std::string link_of(const engine::DiskInfo& snapshot);
// What follows the "@".
std::string own_name(const engine::DiskInfo& snapshot);

}  // namespace coppice::server
