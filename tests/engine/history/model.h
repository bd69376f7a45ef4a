// What a pool may hold, kept as plainly as possible: a map of sectors for each disk, copied whole at each snapshot.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "engine/types.h"

namespace coppice::testing {

inline constexpr std::uint64_t kModelSector = 512;

// Each write has a number, from which the bytes of its sectors follow. Zero stands for zeros. Each sector
// ends in its own CRC32C, as some of ext4's blocks do, so that by that checksum all blocks would look alike.
using Stamp = std::uint64_t;
void stamp_sectors(Bytes sectors, std::uint64_t first_sector, Stamp stamp);
// Nothing if the bytes are no write's for this sector.
std::optional<Stamp> stamp_of(ConstBytes sector, std::uint64_t number);

// One change to a sector, on a clock that ticks at each start and end of a call.
struct Change {
  static constexpr std::uint64_t kNever = UINT64_MAX;

  Stamp stamp = 0;
  std::uint64_t began = 0;
  std::uint64_t acknowledged = kNever;
  std::uint64_t durable = kNever;
};

struct ModelDisk {
  std::uint64_t size = 0;
  std::uint32_t sector_size = 512;
  bool thick = false;
  bool deleted = false;
  std::vector<engine::Range> masks;
  engine::TextMap labels;
  engine::TextMap properties;
  // The changes that a sector may show. One that is not here reads as zeros.
  std::map<std::uint64_t, std::vector<Change>> sectors;

  bool masked(engine::Range range) const;
  void begin(engine::Range range, Stamp stamp, std::uint64_t now);
  void acknowledge(engine::Range range, std::uint64_t began, std::uint64_t now, bool durable);
  // The change was refused whole.
  void withdraw(engine::Range range, std::uint64_t began);
  // What was acknowledged before `began` is durable.
  void flushed(std::uint64_t began);
  // Whether a read that began at `since` may see `stamp`; or, with `power_cut`, the first read after one.
  bool allows(std::uint64_t sector, Stamp stamp, std::uint64_t since, bool power_cut) const;
  // A copy that was taken at some instant after `since`, and is durable.
  ModelDisk copy(std::uint64_t since) const;
  // The sector is known to hold this, durably.
  void settle(std::uint64_t sector, Stamp stamp);
};

using Model = std::map<std::string, ModelDisk>;  // By "volume" or "volume@snapshot".

}  // namespace coppice::testing
