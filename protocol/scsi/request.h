#pragma once

#include <atomic>
#include <boost/intrusive/list.hpp>

#include "protocol/scsi/limits.h"
#include "protocol/scsi/unit.h"

namespace coppice::scsi {

class Session;

enum class Abort : std::uint8_t {
  kNone,
  kWithStatus,  // By another nexus: it ends with TASK ABORTED.
  kSilent,
};

// One command, from its delivery to its reply. Only abort() and aborted() may be called off its session's executor.
class Request : public boost::intrusive::list_base_hook<> {
 public:
  Request(Session& owner, const Command& what, Transfer& transfer, Path* through)
      : session(owner), command(what), row(find_command(what)), path(through), transfer_(transfer) {}

  template <class Cdb>
  Cdb cdb() const {
    static_assert(sizeof(Cdb) <= sizeof command.cdb);
    return load<Cdb>(command.cdb);
  }
  // Whether any of these bits is set in byte 1, where all but the 6-byte READ and WRITE have their flags.
  bool flag(std::uint8_t bits) const { return (std::to_integer<std::uint8_t>(command.cdb[1]) & bits) != 0; }
  Unit& unit() const { return *path->unit; }
  Disk& disk() const { return path->unit->disk(); }

  // Ends the command with this data-in, cut to the CDB's allocation length.
  Outcome answer(const Writer& data, std::uint64_t allocation_length);
  // The next piece of data-out. Fails if the command was stopped meanwhile.
  Task<Result<ConstBytes>> receive(std::size_t size);
  // The whole data-out of a command whose CDB gives its length. It stays valid until the command ends.
  Task<Outcome> receive_list(std::uint64_t length, ConstBytes& list);
  Task<Status> send(Buffer piece);

  // Fails once the command is aborted or its LUN unmapped. Ask before each change to a disk.
  Status proceed() const;
  // Comes between the pieces of long work: lets other commands run, then asks proceed().
  Task<Status> breathe();
  // The same, and waits as long as the limits of `lun` ask for work that the command's own data does not account for.
  Task<Status> pace(const Path& lun, Operation operation, std::uint64_t bytes);
  // Waits until the bell rings, the time is up, or the command is aborted.
  Task<> wait(Bell& bell, std::optional<Duration> limit = std::nullopt);
  void wake();
  // Makes what the command has changed durable, unless the write cache is on.
  Task<Status> settle() const;

  // Aborting takes two steps: this one from any executor, and then interrupt() on its own, which may end it.
  void abort(Abort how);
  bool aborted() const { return abort_ != Abort::kNone; }
  bool needs_interrupt() const { return aborted() && !interrupted_; }
  void interrupt();

  Reply finish(const Outcome& outcome);

  Session& session;
  const Command& command;
  const CommandRow* const row;  // Null for an unknown command.
  Path* const path;             // Null if the LUN has no disk.
  Conditions conditions;
  Extent extent;         // For a row with kRange: the sectors that the CDB names, which all exist.
  bool dormant = false;  // Its task attribute, or that of an earlier command, holds it back.

  Buffer last_piece;         // Of the data-in.
  std::uint64_t wanted = 0;  // What the CDB asks to be moved.
  std::uint64_t moved = 0;
  std::unique_ptr<Reply> relayed;  // The active server's, which stands in for all three.

 private:
  Transfer& transfer_;
  Bell* bell_ = nullptr;
  std::atomic<Abort> abort_ = Abort::kNone;
  bool interrupted_ = false;
};

}  // namespace coppice::scsi
