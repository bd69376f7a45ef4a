#pragma once

#include <atomic>
#include <vector>

#include "engine/pool.h"
#include "protocol/scsi/disk.h"

namespace coppice::server {

// A volume or snapshot as SCSI sees it. Reads and writes pass straight through, without a frame of their own.
class PoolDisk final : public scsi::Disk {
 public:
  PoolDisk(engine::Pool& pool, const engine::DiskInfo& disk);

  // Call after a resize or a rollback. True if that is news.
  bool set_size(std::uint64_t size) { return size_.exchange(size, std::memory_order_relaxed) != size; }

  std::uint64_t size() const override { return size_.load(std::memory_order_relaxed); }
  std::uint32_t sector_size() const override { return sector_size_; }
  std::uint32_t block_size() const override { return block_size_; }
  bool read_only() const override { return read_only_; }
  bool shared() const override { return shared_; }
  Space space() const override;

  Task<Status> read(std::uint64_t offset, Bytes into) override { return pool_->read(id_, offset, into); }
  Task<Status> write(std::uint64_t offset, ConstBytes data, bool durable) override {
    return pool_->write(id_, offset, data, durability(durable));
  }
  Task<Result<bool>> update(std::uint64_t offset, std::size_t length, std::function<bool(Bytes)> edit,
                            bool durable) override {
    return pool_->update(id_, {offset, length}, std::move(edit), durability(durable));
  }
  Task<Status> unmap(std::uint64_t offset, std::uint64_t length, bool durable) override {
    return pool_->unmap(id_, {offset, length}, durability(durable));
  }
  Task<Status> flush() override { return pool_->flush(); }
  Task<Result<Run>> run_at(std::uint64_t offset, std::uint64_t limit) override;

  std::string load_state() const override;
  Task<Status> save_state(std::string state) override;

 private:
  static engine::Durability durability(bool durable) {
    return durable ? engine::Durability::kPowerCut : engine::Durability::kProcessCrash;
  }

  engine::Pool* pool_;
  engine::DiskId id_;
  std::atomic<std::uint64_t> size_;
  std::uint32_t sector_size_;
  std::uint32_t block_size_ = 0;
  bool read_only_ = false;
  bool shared_ = false;
  std::vector<engine::Range> masks_;
};

}  // namespace coppice::server
