#pragma once

#include <atomic>
#include <functional>
#include <mutex>
#include <optional>

#include "base/executor.h"
#include "engine/format/checksum.h"
#include "engine/format/records.h"
#include "engine/format/superblock.h"

namespace coppice::engine {

// Awaits them all, and returns the first failure.
Task<Status> all_of(std::vector<Task<Status>> tasks);

// What may answer a read.
enum class Source : std::uint8_t { kAny, kMedium };

// How often the medium is asked for something before it counts as damaged.
inline constexpr int kMediumReads = 2;

// A pool's members, addressed by block. Thread-safe, and needs no lock.
class Blocks {
 public:
  using Log = std::function<void(Severity, const std::string&)>;

  Blocks(const Superblock& superblock, Log log);

  // One caller at a time.
  void add(std::shared_ptr<Device> device);
  std::size_t count() const { return count_; }
  Device& device(std::size_t member) const { return *devices_.at(member); }

  std::uint32_t size() const { return size_; }
  const Checksum& checksum() const { return checksum_; }
  std::uint64_t offset_of(BlockNo block) const { return index_of(block) * size_; }

  // "<what> at byte N of DEVICE".
  std::string describe(BlockNo block, std::string_view what) const;

  Task<Status> read_bytes(std::size_t member, std::uint64_t offset, Bytes into, Source source) const {
    return source == Source::kAny ? device(member).read(offset, into) : device(member).read_medium(offset, into);
  }
  Task<Status> read(BlockNo first, Bytes into, Source source = Source::kAny) const {
    return read_bytes(member_of(first), offset_of(first), into, source);
  }
  Task<Status> write(BlockNo first, ConstBytes data) const {
    return device(member_of(first)).write(offset_of(first), data);
  }
  Task<Status> write(std::span<const Run> runs, ConstBytes data) const;
  // Reads one block, and fails with kCorrupt unless it has this checksum. Before it fails, it asks the medium again.
  Task<Status> read_checked(BlockNo block, std::uint32_t checksum, Salt salt, Bytes into);
  // Like read_checked(), but only from the medium.
  Task<Status> verify(BlockNo block, std::uint32_t checksum, Salt salt, Bytes into);
  // Like verify(), but a failure is neither counted nor logged.
  Task<Status> read_again(BlockNo block, std::uint32_t checksum, Salt salt, Bytes into) const;
  // Whether `bytes` have the checksum, or are the tombstone of a node that had it.
  bool fits(ConstBytes bytes, std::uint32_t checksum, Salt salt) const;
  // What takes the place of a node that is given up for good: a node of lost pointers that bear its checksum.
  Buffer tombstone(std::uint32_t checksum) const;
  // Reads what the pointers point to, with zeros for holes and for what is lost. It verifies nothing.
  Task<Status> read(std::span<const Pointer> pointers, Bytes into, Source source = Source::kAny) const;
  bool matches(const Pointer& pointer, ConstBytes data) const {
    return !pointer || (checksum_.of_block(data, Salt::kData) == pointer.checksum() && !pointer.lost());
  }
  // After such a read had this `outcome` and only `good` blocks matched: reads the rest singly, and from the medium if
  // need be. Fails with `good` at the first that cannot be had.
  Task<Status> salvage(std::span<const Pointer> pointers, Bytes into, std::size_t& good, Status outcome);
  // Whether the member can be read at all.
  Task<Status> probe(std::size_t member) const;
  Task<Status> flush() const;

  void log(Severity severity, const std::string& text) const;
  // Counts a fault of the storage, logs it unless there have been very many this minute, and returns it.
  Error note(Error error);
  std::uint64_t checksum_errors() const { return checksum_errors_; }
  std::uint64_t io_errors() const { return io_errors_; }

 private:
  Error mismatch(BlockNo block, Salt salt) const;

  Checksum checksum_;
  std::uint32_t size_;
  Log log_;
  std::array<std::shared_ptr<Device>, kMaxMembers> devices_;
  std::atomic<std::size_t> count_ = 0;
  std::atomic<std::uint64_t> checksum_errors_ = 0;
  std::atomic<std::uint64_t> io_errors_ = 0;
  std::mutex noting_;  // Guards the two below.
  Instant minute_ends_;
  std::uint64_t noted_this_minute_ = 0;
};

}  // namespace coppice::engine
