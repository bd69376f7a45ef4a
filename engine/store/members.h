// Which devices make up a pool.
#pragma once

#include "engine/format/superblock.h"
#include "engine/pool.h"

namespace coppice::engine {

struct Store;
class Collector;

struct Assembly {
  Superblock superblock;
  Devices devices;  // In the order of the superblock's members.
  std::vector<std::string> damage;
};

// Puts the devices in order, and names any that is missing or foreign. Unless it is read-only, what they hold is then
// durable, and both superblocks of each are whole and alike.
Task<Result<Assembly>> assemble(Devices devices, const OpenOptions& options);

// As in Pool.
Task<Status> format_devices(Devices devices, FormatOptions options);
Task<Status> grow_member(Store& store, Collector& collector, std::size_t index, std::uint64_t size);
Task<Status> add_member(Store& store, Collector& collector, std::shared_ptr<Device> device);

}  // namespace coppice::engine
