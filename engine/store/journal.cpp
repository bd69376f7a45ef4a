#include "engine/store/journal.h"

namespace coppice::engine {
namespace {

constexpr std::size_t kFullFrame = 64 * kKiB;
// For padding, and for the marks that may follow the last record that fits.
constexpr std::uint64_t kMargin = 12 * kPageSize;
constexpr std::uint64_t kSmallFlush = 256 * kKiB;
constexpr std::uint64_t kManySmallFlushes = 16;

}  // namespace

Journal::Journal(Blocks& blocks, const Superblock& superblock, JournalMode mode,
                 std::function<void(const Error&)> on_failure)
    : blocks_(blocks),
      offset_(superblock.journal_offset),
      size_(superblock.journal_size),
      mode_(mode),
      on_failure_(std::move(on_failure)) {}

void Journal::start_at(JournalMark mark) {
  tail_ = cut_ = head_ = mark.position;
  closed_end_ = written_end_ = durable_end_ = marked_end_ = committed_end_ = mark.sequence;
  start_page_ = true;
}

bool Journal::has_room(std::size_t record_size) const { return used() + open_.size() + record_size + kMargin <= size_; }

bool Journal::flushes_often() const { return small_flushes_ >= kManySmallFlushes && unflushed_data_ <= kSmallFlush; }

Journal::Ticket Journal::append(const Record& record) {
  if (open_.size() >= kFullFrame) close_frame();
  const std::size_t before = open_.size();
  encode_record(record, open_);
  record_bytes_ += open_.size() - before;
  if (const auto* write = std::get_if<WriteRecord>(&record))
    unflushed_data_ += write->checksums.size() * blocks_.size();
  records_end_ = closed_end_ + 1;
  return closed_end_;
}

void Journal::close_frame() {
  if (std::exchange(start_page_, false)) head_ = round_up(head_, kPageSize);
  FrameHeader header{};
  header.position = head_;
  header.sequence = closed_end_++;
  header.durable = marked_end_ = durable_end_;
  header.length = open_.size();
  const std::size_t length = sizeof header + open_.size();
  const std::uint64_t end = head_ + round_up(length, blocks_.device(0).alignment());
  // A page is first written whole, so that the kernel need not read what the last lap left in it.
  const bool enters_page = round_up(head_, kPageSize) < end;
  Buffer bytes = Buffer::zeroed((enters_page ? round_up(end, kPageSize) : end) - head_);
  std::memcpy(bytes.data(), &header, sizeof header);
  std::memcpy(bytes.data() + sizeof header, open_.data(), open_.size());
  header.checksum = blocks_.checksum().wide(bytes.bytes().first(length).subspan(sizeof header.checksum));
  std::memcpy(bytes.data(), &header, sizeof header);
  closed_.push_back({std::exchange(head_, end), std::move(bytes)});
  open_.clear();
}

Task<Status> Journal::write_frame(const Frame& frame) {
  const std::uint64_t start = frame.position % size_;
  const std::size_t before_wrap = std::min(frame.bytes.size(), size_ - start);
  CO_TRY(co_await blocks_.device(0).write(offset_ + start, frame.bytes.bytes().first(before_wrap)));
  if (before_wrap == frame.bytes.size()) co_return {};
  co_return co_await blocks_.device(0).write(offset_, frame.bytes.bytes().subspan(before_wrap));
}

Task<> Journal::run_writer(Mutex& mutex) {
  co_await yield();  // The rest of this executor's batch gets to join the frame.
  Lock lock(mutex);
  while (!failure_ && (!closed_.empty() || !open_.empty())) {
    if (closed_.empty()) close_frame();
    const Frame frame = std::move(closed_.front());
    closed_.pop_front();
    Status status;
    {
      const Unlocked unlocked(lock);
      status = co_await write_frame(frame);
    }
    if (!status) {
      on_failure_(blocks_.note(status.error()));
      break;
    }
    ++writes_;
    ++written_end_;
    if (load<FrameHeader>(frame.bytes.bytes()).length.value() != 0) written_records_end_ = written_end_;
    written_.notify_all();
  }
  writing_ = false;
  written_.notify_all();
}

Task<Status> Journal::flush_devices(Lock& lock) {
  const Ticket end = written_end_;
  start_page_ = true;
  if (unflushed_data_ > 0) small_flushes_ = std::exchange(unflushed_data_, 0) <= kSmallFlush ? small_flushes_ + 1 : 0;
  Status status;
  {
    const Unlocked unlocked(lock);
    status = co_await blocks_.flush();
  }
  if (!status) {
    on_failure_(blocks_.note(status.error()));
    co_return status;
  }
  ++flushes_;
  durable_end_ = end;
  co_return {};
}

Task<> Journal::run_flusher(Mutex& mutex) {
  co_await yield();
  Lock lock(mutex);
  while (!failure_ && (committed_end_ < wanted_end_ || rounds_done_ < rounds_wanted_)) {
    ++rounds_begun_;
    const Ticket end = written_end_;
    const bool has_records = written_records_end_ > committed_end_;
    Status status = co_await flush_devices(lock);
    if (status && has_records && mode_ == JournalMode::kOrdered) {
      status = co_await mark(lock);
      if (status) status = co_await flush_devices(lock);
    }
    if (!status) break;
    committed_end_ = end;
    ++rounds_done_;
    flushed_.notify_all();
  }
  flushing_ = false;
  flushed_.notify_all();
}

Task<Status> Journal::wait(Lock& lock, Ticket ticket, Durability durability) {
  while (written_end_ <= ticket) {
    if (failure_) co_return *failure_;
    if (!std::exchange(writing_, true)) run_writer(*lock.mutex()).detach();
    co_await written_.wait(lock);
  }
  if (durability == Durability::kProcessCrash) co_return {};
  co_return co_await wait_for_flush(lock, 0, ticket + 1);
}

Task<Status> Journal::wait_for_flush(Lock& lock, std::uint64_t round, Ticket end) {
  wanted_end_ = std::max(wanted_end_, end);
  rounds_wanted_ = std::max(rounds_wanted_, round);
  while (committed_end_ < end || rounds_done_ < round) {
    if (failure_) co_return *failure_;
    if (!std::exchange(flushing_, true)) run_flusher(*lock.mutex()).detach();
    co_await flushed_.wait(lock);
  }
  co_return {};
}

Task<Status> Journal::flush_records(Lock& lock) { return wait_for_flush(lock, 0, written_records_end_); }

Task<Status> Journal::wait_for_all(Lock& lock, Durability durability) {
  if (records_end_ == 0) co_return {};
  co_return co_await wait(lock, records_end_ - 1, durability);
}

Task<Status> Journal::flush_all(Lock& lock) {
  CO_TRY(co_await wait_for_all(lock, Durability::kProcessCrash));
  co_return co_await wait_for_flush(lock, rounds_begun_ + 1, 0);
}

Task<Status> Journal::mark(Lock& lock) {
  if (marked_end_ < std::min(durable_end_, records_end_)) close_frame();
  if (closed_end_ == written_end_) co_return {};
  co_return co_await wait(lock, closed_end_ - 1, Durability::kProcessCrash);
}

Task<> Journal::quiesce(Lock& lock) {
  while (flushing_) co_await flushed_.wait(lock);
  while (writing_) co_await written_.wait(lock);
}

JournalMark Journal::cut() {
  if (!open_.empty()) close_frame();
  cut_ = head_;
  record_bytes_ = 0;
  return {head_, closed_end_};
}

void Journal::fail(Error error) {
  failure_ = std::move(error);
  written_.notify_all();
  flushed_.notify_all();
}

}  // namespace coppice::engine
