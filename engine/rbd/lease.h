#pragma once

#include <atomic>
#include <mutex>
#include <thread>

#include "engine/rbd.h"

namespace coppice::engine {

// The right to answer for an image, as the note "lease": "VERSION SERIAL MILLISECONDS ADDRESS LABEL".
//
// Every change is a compare-and-swap that raises the serial. The holder counts its time from before it sent a change,
// and a bidder from after it saw that change, so the holder's time ends first; and once a bidder's swap has succeeded,
// none of the holder's can. The clocks need only run at about the same rate. Zero milliseconds mean that it is free.
class Lease {
 public:
  enum class State : std::uint8_t { kFree, kRenewed, kQuiet, kExpired };

  struct Record {
    std::uint64_t serial = 0;
    std::chrono::milliseconds length{0};
    std::string address;
    std::string label;
  };

  // `own` says what this process would put in the note.
  Lease(RbdBoard& board, Record own) : board_(board), own_(std::move(own)) {}

  // Fails unless this release understands the note, whose version stands for every note on the board. Blocks.
  Status check_version() const;
  // Reads the note. Blocks, as do the next two.
  Result<State> look();
  // After kFree or kExpired: takes it and keeps renewing it. False if the note has changed since.
  Result<bool> claim(const std::string& label);
  // Ends it here, and with `hand_back` for the others too, who otherwise wait until it has run out.
  void end(bool hand_back);

  // As of the last look().
  const Record& holder() const { return holder_; }

  // Any thread may call these.
  bool valid() const;
  void lose(const std::string& reason);
  std::optional<Error> loss() const;

 private:
  Result<bool> write(std::chrono::milliseconds length);
  void renew(const std::stop_token& stop);
  std::string successor();

  RbdBoard& board_;
  Record own_;
  Record holder_;
  std::optional<std::string> note_;  // As last read or written.
  std::chrono::nanoseconds looked_at_{0};
  std::chrono::nanoseconds quiet_for_{0};

  std::atomic<std::chrono::nanoseconds> valid_until_{};
  std::atomic<bool> lost_ = false;
  mutable std::mutex mutex_;  // Guards reason_.
  std::string reason_;
  std::jthread renewer_;
};

}  // namespace coppice::engine
