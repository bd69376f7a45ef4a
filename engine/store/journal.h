#pragma once

#include <deque>
#include <string>

#include "base/sync.h"
#include "engine/store/blocks.h"

namespace coppice::engine {

// The writing end of the ring. Records gather in an open frame. Whoever first waits for one starts a writer on its own
// executor, and likewise a flusher; everyone who arrives meanwhile shares the next write and the next flush.
//
// Every flush of the pool goes through here, one at a time: of two at once, the kernel may tell only one of a failure.
// The pool's lock guards it.
class Journal {
 public:
  using Ticket = std::uint64_t;  // The sequence of the frame that holds a record.

  // `on_failure` is told of the first write or flush that fails, and calls fail().
  Journal(Blocks& blocks, const Superblock& superblock, JournalMode mode, std::function<void(const Error&)> on_failure);

  // Where a new pool, or one just replayed, goes on.
  void start_at(JournalMark mark);

  std::size_t largest_record() const { return size_ / 4; }
  bool has_room(std::size_t record_size) const;
  Ticket append(const Record& record);
  Task<Status> wait(Lock& lock, Ticket ticket, Durability durability);
  Task<Status> wait_for_all(Lock& lock, Durability durability);
  // Makes every record that has been written durable.
  Task<Status> flush_records(Lock& lock);
  // Makes every record so far durable, and every other write that has completed.
  Task<Status> flush_all(Lock& lock);
  // Writes a frame that says how far the journal is durable, unless one does.
  Task<Status> mark(Lock& lock);
  // Waits until no writer or flusher is running.
  Task<> quiesce(Lock& lock);

  // Where replay starts if a checkpoint holds everything so far.
  JournalMark cut();
  // That checkpoint is durable.
  void advance_tail(JournalMark mark) { tail_ = mark.position; }

  void fail(Error error);
  const std::optional<Error>& failure() const { return failure_; }

  // Whether flushes have lately come after every few blocks of data.
  bool flushes_often() const;
  std::uint64_t unflushed_data() const { return unflushed_data_; }
  std::uint64_t size() const { return size_; }
  std::uint64_t used() const { return head_ - tail_; }
  std::uint64_t used_since_cut() const { return head_ - cut_; }
  std::uint64_t record_bytes_since_cut() const { return record_bytes_; }
  std::uint64_t writes() const { return writes_; }
  std::uint64_t flushes() const { return flushes_; }

 private:
  struct Frame {
    std::uint64_t position;
    Buffer bytes;
  };

  void close_frame();
  Task<Status> write_frame(const Frame& frame);
  Task<> run_writer(Mutex& mutex);
  Task<> run_flusher(Mutex& mutex);
  Task<Status> flush_devices(Lock& lock);
  Task<Status> wait_for_flush(Lock& lock, std::uint64_t round, Ticket end);

  Blocks& blocks_;
  std::uint64_t offset_;
  std::uint64_t size_;
  JournalMode mode_;
  std::function<void(const Error&)> on_failure_;
  std::optional<Error> failure_;

  std::string open_;
  std::deque<Frame> closed_;
  std::uint64_t tail_ = 0;
  std::uint64_t cut_ = 0;
  std::uint64_t head_ = 0;
  bool start_page_ = false;  // The next frame keeps off the page that a flush has covered.

  // Each of these is one past the last frame of its kind.
  Ticket closed_end_ = 0;
  Ticket records_end_ = 0;          // Holds records.
  Ticket written_records_end_ = 0;  // Holds records, and is written.
  Ticket written_end_ = 0;
  Ticket durable_end_ = 0;
  Ticket marked_end_ = 0;     // A later frame says that it is durable.
  Ticket committed_end_ = 0;  // May be acknowledged as durable.
  Ticket wanted_end_ = 0;     // Someone waits for it to be committed.

  std::uint64_t rounds_begun_ = 0;
  std::uint64_t rounds_done_ = 0;
  std::uint64_t rounds_wanted_ = 0;
  bool writing_ = false;
  bool flushing_ = false;
  Condition written_;
  Condition flushed_;

  std::uint64_t unflushed_data_ = 0;
  std::uint64_t small_flushes_ = 0;  // In a row.
  std::uint64_t record_bytes_ = 0;
  std::uint64_t writes_ = 0;
  std::uint64_t flushes_ = 0;
};

}  // namespace coppice::engine
