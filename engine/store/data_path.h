#pragma once

#include <list>

#include "engine/store/store.h"

namespace coppice::engine {

// Reads and writes. A write puts its data in fresh blocks first, and only then, in one hold of the lock, changes the
// tree and appends its record. So it falls wholly before or after any snapshot, and takes no lock on its range.
// A change that depends on what was there checks then that the pointers are still the ones that it read.
class DataPath {
 public:
  explicit DataPath(Store& store) : store_(store) {}

  // As in Pool.
  Task<Status> read(DiskId disk, std::uint64_t offset, Bytes into);
  Task<Status> write(DiskId volume, std::uint64_t offset, ConstBytes data, Durability durability);
  Task<Result<bool>> update(DiskId volume, Range range, std::function<bool(Bytes)> edit, Durability durability);
  Task<Status> unmap(DiskId volume, Range range, Durability durability);

  // Writes the private blocks behind `pointers` again, into `to`, which the caller has claimed. False if they changed.
  Task<Result<bool>> move(DiskId volume, std::uint64_t position, std::span<const Pointer> pointers, Run to);

 private:
  struct Put;
  struct Busy {
    DiskId volume;
    Range blocks;
    Condition released;
  };

  Result<Version*> resolve(DiskId disk, Range range, bool to_write) const;
  Task<Status> read_blocks(DiskId disk, Range range, std::uint64_t position, Bytes into, Pointers* pointers);
  Task<Status> read_unaligned(DiskId disk, std::uint64_t offset, Bytes into);
  Task<Status> in_pieces(DiskId disk, Range range, bool to_write, std::function<Task<Status>(Range)> piece);
  Task<Status> write_blocks(DiskId volume, std::uint64_t offset, ConstBytes data, Durability durability);
  Task<Status> write_unaligned(DiskId volume, std::uint64_t offset, ConstBytes data, Durability durability);
  Task<Result<bool>> rewrite(DiskId volume, Range range, const std::function<bool(Bytes)>& edit, bool edges_only,
                             Durability durability);
  Task<Result<bool>> rewrite_alone(Put& put, const std::function<bool(Bytes)>& edit, bool edges_only);
  Task<Result<bool>> put(Lock& lock, Put& put);
  Task<Result<bool>> commit(Lock& lock, Put& put);
  Task<Status> unmap_blocks(DiskId volume, Range range, std::uint64_t position, std::uint64_t end);
  Error damaged(DiskId disk, std::uint64_t position, const Error& cause);

  Store& store_;
  std::list<Busy> busy_;  // Ranges being read and written back. They take turns, or most would have to start again.
};

}  // namespace coppice::engine
