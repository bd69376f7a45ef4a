#include "engine/store/blocks.h"

#include <fmt/core.h>

namespace coppice::engine {

constexpr std::uint64_t kFaultsLoggedAMinute = 100;

Task<Status> all_of(std::vector<Task<Status>> tasks) {
  Status first;
  for (const Task<Status>& task : tasks) {
    Status status = co_await task;
    if (first) first = std::move(status);
  }
  co_return first;
}

Blocks::Blocks(const Superblock& superblock, Log log)
    : checksum_(superblock.seed), size_(superblock.block_size), log_(std::move(log)) {}

void Blocks::add(std::shared_ptr<Device> device) {
  devices_.at(count_) = std::move(device);
  ++count_;
}

Task<Status> Blocks::write(std::span<const Run> runs, ConstBytes data) const {
  if (runs.size() == 1) return write(runs[0].first, data);
  std::vector<Task<Status>> writes;
  for (const Run& run : runs) {
    const std::size_t length = std::size_t{run.count} * size_;
    writes.push_back(write(run.first, data.first(length)));
    data = data.subspan(length);
  }
  return all_of(std::move(writes));
}

std::string Blocks::describe(BlockNo block, std::string_view what) const {
  return fmt::format("{} at byte {} of {}", what, offset_of(block), device(member_of(block)).name());
}

Error Blocks::mismatch(BlockNo block, Salt salt) const {
  return {ErrorCode::kCorrupt,
          describe(block, salt == Salt::kData ? "the data" : "the metadata") + " fails its checksum"};
}

Task<Status> Blocks::read_checked(BlockNo block, std::uint32_t checksum, Salt salt, Bytes into) {
  const Status first = co_await read(block, into);
  if (first && fits(into, checksum, salt)) co_return {};
  const Status again = co_await verify(block, checksum, salt, into);
  if (again) note(first ? mismatch(block, salt) : first.error());  // It has passed, but is a warning of worse.
  co_return again;
}

Task<Status> Blocks::verify(BlockNo block, std::uint32_t checksum, Salt salt, Bytes into) {
  const Status status = co_await read_again(block, checksum, salt, into);
  co_return status ? status : note(status.error());
}

// A read that fails says nothing of the contents, so kCorrupt needs every read to have worked.
Task<Status> Blocks::read_again(BlockNo block, std::uint32_t checksum, Salt salt, Bytes into) const {
  Status failed;
  for (int attempt = 0; attempt < kMediumReads; ++attempt) {
    const Status status = co_await read(block, into, Source::kMedium);
    if (status && fits(into, checksum, salt)) co_return {};
    if (!status) failed = Error(ErrorCode::kIo, status.error().message);
  }
  co_return failed ? mismatch(block, salt) : failed.error();
}

bool Blocks::fits(ConstBytes bytes, std::uint32_t checksum, Salt salt) const {
  if (checksum_.of_block(bytes, salt) == checksum) return true;
  return salt > Salt::kData && salt < Salt::kMap && std::ranges::equal(bytes, tombstone(checksum).bytes());
}

Buffer Blocks::tombstone(std::uint32_t checksum) const {
  Buffer node(size_);
  const Pointer lost = Pointer::to_lost(checksum);
  for (std::size_t at = 0; at < size_; at += sizeof lost) std::memcpy(node.data() + at, &lost, sizeof lost);
  return node;
}

Task<Status> Blocks::read(std::span<const Pointer> pointers, Bytes into, Source source) const {
  std::vector<Task<Status>> reads;
  for (std::size_t at = 0, count = 1; at < pointers.size(); at += count, count = 1) {
    if (!pointers[at] || pointers[at].lost()) {
      std::memset(&into[at * size_], 0, size_);
      continue;
    }
    const BlockNo first = pointers[at].block();
    while (at + count < pointers.size() && pointers[at + count].block() == first + count) ++count;
    if (count == pointers.size()) return read(first, into, source);
    reads.push_back(read(first, into.subspan(at * size_, count * size_), source));
  }
  return all_of(std::move(reads));
}

Task<Status> Blocks::salvage(std::span<const Pointer> pointers, Bytes into, std::size_t& good, Status outcome) {
  const std::size_t first = good;
  for (; good < pointers.size(); ++good) {
    const Pointer& pointer = pointers[good];
    if (pointer.lost()) co_return Error(ErrorCode::kCorrupt, "the data was lost with a damaged node");
    const Bytes block = into.subspan(good * size_, size_);
    const Status status = co_await read(pointers.subspan(good, 1), block);
    if (!status || !matches(pointer, block))
      CO_TRY(co_await read_again(pointer.block(), pointer.checksum(), Salt::kData, block));
  }
  // It has passed, but is a warning of worse.
  note(outcome ? mismatch(pointers[first].block(), Salt::kData) : outcome.error());
  co_return {};
}

Task<Status> Blocks::probe(std::size_t member) const {
  const Buffer page(kPageSize);
  co_return co_await read_bytes(member, kSuperblockOffsets[0], page.bytes(), Source::kMedium);
}

Task<Status> Blocks::flush() const {
  std::vector<Task<Status>> flushes;
  flushes.reserve(count_);
  for (std::size_t member = 0; member < count_; ++member) flushes.push_back(device(member).flush());
  return all_of(std::move(flushes));
}

void Blocks::log(Severity severity, const std::string& text) const {
  if (log_) log_(severity, text);
}

Error Blocks::note(Error error) {
  ++(error.code == ErrorCode::kCorrupt ? checksum_errors_ : io_errors_);
  const Instant now = Executor::current().now();
  const std::scoped_lock lock(noting_);
  if (now >= minute_ends_) {
    minute_ends_ = now + std::chrono::minutes(1);
    noted_this_minute_ = 0;
  }
  if (++noted_this_minute_ <= kFaultsLoggedAMinute) log(Severity::kError, error.message);
  if (noted_this_minute_ == kFaultsLoggedAMinute + 1)
    log(Severity::kError, "too many faults of the storage; for up to a minute they are only counted");
  return error;
}

}  // namespace coppice::engine
