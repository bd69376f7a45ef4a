#include "server/core/marks.h"

#include "server/core/records.h"

namespace coppice::server {

bool is_replica(const engine::DiskInfo& volume) { return volume.attributes.contains(kReplicaAttribute); }

std::string identity_of(const engine::DiskInfo& disk) {
  const auto original = disk.attributes.find(kIdentityAttribute);
  return original == disk.attributes.end() ? engine::to_string(disk.uuid) : original->second;
}

bool is_automatic(const engine::DiskInfo& snapshot) {
  const engine::TextMap& marks = snapshot.attributes;
  return marks.contains(kScheduledAttribute) || marks.contains(kLinkAttribute) || marks.contains(kAutomaticAttribute);
}

std::string link_of(const engine::DiskInfo& snapshot) {
  const auto link = snapshot.attributes.find(kLinkAttribute);
  return link == snapshot.attributes.end() ? "" : link->second;
}

std::string own_name(const engine::DiskInfo& snapshot) { return snapshot.name.substr(snapshot.name.find('@') + 1); }

}  // namespace coppice::server
