#pragma once

#include <optional>
#include <string>

#include "engine/pool.h"
#include "server/replication/stream.h"

namespace coppice::replication {

// Makes the stream of a snapshot, piece by piece. It holds nothing in the pool, so it can be dropped between pieces, or
// carried on by another from its cursor.
class Sender {
 public:
  struct Cursor {
    engine::DiskId snapshot = engine::DiskId::kNone;
    engine::DiskId base = engine::DiskId::kNone;  // None for a full stream.
    std::uint64_t position = 0;                   // How much of the disk is done.
    std::optional<std::uint64_t> chain;           // None until the header is out.
  };

  Sender(engine::Pool& pool, Cursor cursor) : pool_(&pool), cursor_(cursor) {}

  // At most about 2 MiB, and empty after a stretch that turned out not to differ. Fails if either snapshot is gone.
  Task<Result<std::string>> next();
  bool done() const { return done_; }
  const Cursor& cursor() const { return cursor_; }

 private:
  Result<engine::DiskInfo> snapshot_info(engine::DiskId id) const;
  Result<Header> header_of(const engine::DiskInfo& snapshot, const std::optional<engine::DiskInfo>& base) const;
  Task<Result<std::vector<engine::Extent>>> next_extents(std::uint64_t size);
  Task<Result<std::string>> read(const engine::DiskInfo& disk, const std::vector<engine::Extent>& extents);

  engine::Pool* pool_;
  Cursor cursor_;
  bool done_ = false;
};

}  // namespace coppice::replication
