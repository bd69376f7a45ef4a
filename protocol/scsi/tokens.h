#pragma once

#include <array>
#include <atomic>
#include <mutex>
#include <vector>

#include "base/executor.h"
#include "protocol/scsi/sense.h"
#include "protocol/scsi/wire.h"

namespace coppice::scsi {

using TokenBytes = std::array<std::byte, 512>;

// The copy tokens that stand for ranges of one disk. A token holds no data: it lapses when its ranges change, when it
// has not been used for its timeout, or when kMaxTokens others have been used since. Thread-safe.
class Tokens {
 public:
  // Lives for the duration of a change to the disk. It cancels tokens before, so that no copy reads the new data, and
  // after, for those that were made meanwhile.
  class Change {
   public:
    Change(Tokens& tokens, Extent extent) : tokens_(tokens), extent_(extent) { tokens_.cancel(extent_); }
    Change(const Change&) = delete;
    Change& operator=(const Change&) = delete;
    ~Change() { tokens_.cancel(extent_); }

   private:
    Tokens& tokens_;
    Extent extent_;
  };

  void add(const TokenBytes& token, std::vector<Extent> extents, Duration timeout);
  // Whether the token still stands, and if so for what. Restarts its timeout.
  Outcome use(const TokenBytes& token, std::vector<Extent>* extents = nullptr);
  void remove(const TokenBytes& token);
  void cancel_all();

 private:
  struct Entry {
    TokenBytes token;
    std::vector<Extent> extents;
    Duration timeout;
    Instant last_use;
    Sense lapsed = Sense::kNone;
  };

  void cancel(const Extent& changed) {
    if (live_ != 0) cancel_overlapping(changed);
  }
  void cancel_overlapping(const Extent& changed);
  Entry* find(const TokenBytes& token);
  void lapse(Entry& entry, Sense why);

  std::mutex mutex_;
  std::vector<Entry> entries_;
  std::atomic<std::size_t> live_ = 0;  // Lets writes skip the lock.
};

}  // namespace coppice::scsi
