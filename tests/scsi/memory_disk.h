#pragma once

#include <algorithm>
#include <array>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "base/sync.h"
#include "protocol/scsi/disk.h"

namespace coppice::testing {

// A sparse disk in memory, with the faults of a real one on request. Thread-safe.
class MemoryDisk final : public scsi::Disk {
 public:
  static constexpr std::uint32_t kBlock = 4096;

  explicit MemoryDisk(std::uint64_t size, std::uint32_t sector_size = 512) : size_(size), sector_size_(sector_size) {}

  std::uint64_t size() const override {
    const std::scoped_lock lock(mutex_);
    return size_;
  }
  std::uint32_t sector_size() const override { return sector_size_; }
  std::uint32_t block_size() const override { return kBlock; }
  bool read_only() const override {
    const std::scoped_lock lock(mutex_);
    return read_only_;
  }
  bool shared() const override {
    const std::scoped_lock lock(mutex_);
    return shared_;
  }
  Space space() const override {
    const std::scoped_lock lock(mutex_);
    const std::uint64_t used = blocks_.size() * kBlock;
    return {.used = used, .available = std::max(room_.value_or(size_), used) - used};
  }

  Task<Status> read(std::uint64_t offset, Bytes into) override {
    const std::scoped_lock lock(mutex_);
    CO_TRY(check(offset, into.size(), Use::kRead));
    copy_out(offset, into);
    co_return {};
  }

  Task<Status> write(std::uint64_t offset, ConstBytes data, bool durable) override {
    std::unique_lock lock(mutex_);
    ++held_writes_;
    while (holding_) co_await released_.wait(lock);
    --held_writes_;
    CO_TRY(check(offset, data.size(), Use::kWrite));
    co_return copy_in(offset, data, durable);
  }

  Task<Result<bool>> update(std::uint64_t offset, std::size_t length, std::function<bool(Bytes)> edit,
                            bool durable) override {
    const std::scoped_lock lock(mutex_);
    CO_TRY(check(offset, length, Use::kRead));
    CO_TRY(check(offset, length, Use::kWrite));
    std::vector<std::byte> bytes(length);
    copy_out(offset, bytes);
    if (!edit(bytes)) co_return false;
    CO_TRY(copy_in(offset, bytes, durable));
    co_return true;
  }

  Task<Status> unmap(std::uint64_t offset, std::uint64_t length, bool durable) override {
    const std::scoped_lock lock(mutex_);
    CO_TRY(check(offset, length, Use::kWrite));
    for (auto at = blocks_.lower_bound(round_down(offset, kBlock));
         at != blocks_.end() && at->first < offset + length;) {
      const std::uint64_t from = std::max(offset, at->first);
      const std::uint64_t to = std::min(offset + length, at->first + kBlock);
      std::memset(at->second.data() + (from - at->first), 0, to - from);
      at = to - from == kBlock ? blocks_.erase(at) : std::next(at);
    }
    dirty_ |= !durable;
    co_return {};
  }

  Task<Status> flush() override {
    const std::scoped_lock lock(mutex_);
    dirty_ = false;
    co_return {};
  }

  Task<Result<Run>> run_at(std::uint64_t offset, std::uint64_t limit) override {
    const std::scoped_lock lock(mutex_);
    if (offset >= size_) co_return Error(ErrorCode::kOutOfRange, "past the end of the disk");
    limit = std::min(limit, size_ - offset);
    for (const Fault& fault : faults_) {
      if (fault.code != ErrorCode::kMasked || fault.end <= offset) continue;
      if (fault.offset <= offset) co_return Run{std::min(limit, fault.end - offset), true};
      limit = std::min(limit, fault.offset - offset);
    }
    std::uint64_t end = round_down(offset, kBlock);
    auto next = blocks_.lower_bound(end);
    const bool mapped = next != blocks_.end() && next->first == end;
    if (!mapped) end = next == blocks_.end() ? size_ : next->first;
    for (; mapped && next != blocks_.end() && next->first == end; ++next) end += kBlock;
    co_return Run{std::min(limit, end - offset), mapped};
  }

  std::string load_state() const override {
    const std::scoped_lock lock(mutex_);
    return state_;
  }

  Task<Status> save_state(std::string state) override {
    const std::scoped_lock lock(mutex_);
    if (refuse_saves_) co_return Error(ErrorCode::kIo, "the state could not be saved");
    state_ = std::move(state);
    co_return {};
  }

  // What a test can do to the disk, and see of it.
  void resize(std::uint64_t size) { set(size_, size); }
  void set_read_only(bool read_only) { set(read_only_, read_only); }
  void set_shared(bool shared) { set(shared_, shared); }
  void set_room(std::optional<std::uint64_t> bytes) { set(room_, bytes); }
  void set_state(std::string state) { set(state_, std::move(state)); }
  void refuse_saves(bool refuse) { set(refuse_saves_, refuse); }

  // Makes every use of the range fail with `code`; with kCorrupt, only reads.
  void fail(std::uint64_t offset, std::uint64_t length, ErrorCode code) {
    const std::scoped_lock lock(mutex_);
    faults_.push_back({offset, offset + length, code});
  }

  // While this is on, write() waits before it changes anything.
  void hold_writes(bool hold) {
    const std::scoped_lock lock(mutex_);
    holding_ = hold;
    released_.notify_all();
  }
  std::size_t held_writes() const {
    const std::scoped_lock lock(mutex_);
    return held_writes_;
  }

  // Whether a power cut could lose a change.
  bool dirty() const {
    const std::scoped_lock lock(mutex_);
    return dirty_;
  }

  std::string contents(std::uint64_t offset, std::size_t length) const {
    const std::scoped_lock lock(mutex_);
    std::string text(length, '\0');
    copy_out(offset, std::as_writable_bytes(std::span(text)));
    return text;
  }

 private:
  enum class Use : std::uint8_t { kRead, kWrite };

  struct Fault {
    std::uint64_t offset;
    std::uint64_t end;
    ErrorCode code;
  };

  template <class T>
  void set(T& field, T value) {
    const std::scoped_lock lock(mutex_);
    field = std::move(value);
  }

  Status check(std::uint64_t offset, std::uint64_t length, Use use) const {
    INVARIANT(offset % sector_size_ == 0 && length % sector_size_ == 0);
    if (offset > size_ || length > size_ - offset) return Error(ErrorCode::kOutOfRange, "past the end of the disk");
    if (use == Use::kWrite && read_only_) return Error(ErrorCode::kReadOnly, "the disk is read-only");
    for (const Fault& fault : faults_) {
      if (use == Use::kWrite && fault.code == ErrorCode::kCorrupt) continue;
      if (fault.offset < offset + length && offset < fault.end) return Error(fault.code, "an injected fault");
    }
    return {};
  }

  void copy_out(std::uint64_t offset, Bytes into) const {
    while (!into.empty()) {
      const std::size_t length = std::min<std::size_t>(into.size(), kBlock - offset % kBlock);
      if (const auto block = blocks_.find(round_down(offset, kBlock)); block != blocks_.end()) {
        std::memcpy(into.data(), block->second.data() + offset % kBlock, length);
      } else {
        std::memset(into.data(), 0, length);
      }
      offset += length;
      into = into.subspan(length);
    }
  }

  Status copy_in(std::uint64_t offset, ConstBytes data, bool durable) {
    if (room_) {
      std::uint64_t fresh = 0;
      for (std::uint64_t at = round_down(offset, kBlock); at < offset + data.size(); at += kBlock) {
        if (!blocks_.contains(at)) ++fresh;
      }
      if (fresh != 0 && (blocks_.size() + fresh) * kBlock > *room_) return Error(ErrorCode::kNoSpace, "no room");
    }
    while (!data.empty()) {
      const std::size_t length = std::min<std::size_t>(data.size(), kBlock - offset % kBlock);
      std::memcpy(blocks_[round_down(offset, kBlock)].data() + offset % kBlock, data.data(), length);
      offset += length;
      data = data.subspan(length);
    }
    dirty_ |= !durable;
    return {};
  }

  mutable std::mutex mutex_;
  std::uint64_t size_;
  const std::uint32_t sector_size_;
  std::map<std::uint64_t, std::array<std::byte, kBlock>> blocks_;  // By offset.
  std::vector<Fault> faults_;
  std::optional<std::uint64_t> room_;
  std::string state_;
  Condition released_;
  std::size_t held_writes_ = 0;
  bool holding_ = false;
  bool read_only_ = false;
  bool shared_ = false;
  bool refuse_saves_ = false;
  bool dirty_ = false;
};

}  // namespace coppice::testing
