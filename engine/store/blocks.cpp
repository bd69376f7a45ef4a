#include "engine/store/blocks.h"

#include <fmt/core.h>

#include <bit>

namespace coppice::engine {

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

Task<Status> Blocks::read_checked(BlockNo block, std::uint32_t checksum, Salt salt, Bytes into) {
  const Status status = co_await read(block, into);
  if (!status) co_return note(status.error());
  if (checksum_.of_block(into, salt) == checksum) co_return {};
  co_return note(Error(ErrorCode::kCorrupt, fmt::format("the metadata at byte {} of {} fails its checksum",
                                                        offset_of(block), device(member_of(block)).name())));
}

Task<Status> Blocks::read(std::span<const Pointer> pointers, Bytes into) const {
  std::vector<Task<Status>> reads;
  for (std::size_t at = 0, count = 1; at < pointers.size(); at += count, count = 1) {
    if (!pointers[at]) {
      std::memset(&into[at * size_], 0, size_);
      continue;
    }
    const BlockNo first = pointers[at].block();
    while (at + count < pointers.size() && pointers[at + count].block() == first + count) ++count;
    if (count == pointers.size()) return read(first, into);
    reads.push_back(read(first, into.subspan(at * size_, count * size_)));
  }
  return all_of(std::move(reads));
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
  const std::uint64_t count = ++(error.code == ErrorCode::kCorrupt ? checksum_errors_ : io_errors_);
  if (count <= 100 || std::has_single_bit(count)) log(Severity::kError, error.message);
  return error;
}

}  // namespace coppice::engine
