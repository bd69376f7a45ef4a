#pragma once

#include <map>

#include "engine/store/catalog.h"

namespace coppice::engine {

// Gathers the ranges of each disk that are hit, in bounded memory. The pool's lock guards it.
class DamageList {
 public:
  explicit DamageList(const Geometry& geometry) : block_size_(geometry.block_size()) {}

  // Notes `count` blocks of a version, unless it is deleted. Those of one disk must come in order.
  void add(const Version& version, std::uint64_t position, std::uint64_t count);
  // Whether the last range that was noted for the version's disk has this position.
  bool covers(const Version& version, std::uint64_t position) const;
  // The disks that still exist, by name.
  std::vector<DamagedDisk> finish(const Catalog& catalog);

 private:
  struct Entry {
    DamagedDisk disk;
    Range last;
  };

  std::uint64_t block_size_;
  std::map<DiskId, Entry> entries_;
  std::size_t ranges_ = 0;
};

}  // namespace coppice::engine
