#pragma once

#include <chrono>
#include <map>
#include <string>

#include "base/sync.h"
#include "server/core/service.h"

namespace coppice::api {

// The imports and exports under way. The client holds the file and moves its data in pieces, so that no request can
// make the server read or write a file of its own. Use it on the control loop.
//
// An import fills a provisional volume under a scratch name, and an export of a volume reads a provisional clone. So a
// crash leaves nothing behind, and neither does a client that falls silent.
class Transfers {
 public:
  static constexpr std::size_t kMaxOpen = 64;
  static constexpr Duration kIdleLimit = std::chrono::minutes(10);

  enum class Direction : std::uint8_t { kImport, kExport };

  struct Transfer {
    std::string id;
    Direction direction = Direction::kImport;
    std::string name;  // What the volume will be called, or what is being read.
    engine::DiskId disk = engine::DiskId::kNone;
    std::uint64_t size = 0;
    bool scratch = true;  // `disk` is provisional, and ours to delete.
    Instant last_used;
    engine::DiskId parent = engine::DiskId::kNone;  // Of what is being read, when the export began.
  };

  explicit Transfers(server::Service& service, Duration idle_limit = kIdleLimit);

  Task<Result<Transfer>> begin_import(engine::VolumeSpec spec);
  // Blocks of zeros become holes.
  Task<Status> write(std::string id, std::uint64_t offset, ConstBytes data);
  // Makes the data durable, and then gives the volume its name.
  Task<Result<engine::DiskInfo>> finish_import(std::string id);

  Task<Result<Transfer>> begin_export(std::string source);
  // Masked ranges read as zeros.
  Task<Result<std::string>> read(std::string id, engine::Range range);
  // Fails while an export reads this volume itself, for want of room for a clone.
  Status check_unread(engine::DiskId volume) const;

  // Counts as use of the transfer.
  Result<Transfer> find(const std::string& id, Direction direction);
  Task<Status> drop(std::string id, Direction direction);
  // Drops every transfer. Call it once, when no other call is under way.
  Task<> stop();

 private:
  Status check_room() const;
  Transfer add(Transfer transfer);
  Task<Result<engine::DiskInfo>> publish(const Transfer& transfer);
  Task<> drop_idle_ones();

  server::Service& service_;
  Duration idle_limit_;
  std::map<std::string, Transfer> open_;
  bool stopping_ = false;
  Bell changed_;
  Task<> dropping_;
};

}  // namespace coppice::api
