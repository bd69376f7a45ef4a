#include "engine/rbd/board.h"

#include <fmt/core.h>
#include <xxhash.h>

#include <algorithm>
#include <cerrno>

namespace coppice::engine {
namespace {

constexpr std::size_t kRememberedQuestions = 256;
constexpr std::size_t kLongestNotice = 64 * kMiB;
constexpr std::uint32_t kWatchSeconds = 10;  // For so long a dead listener holds up those who ask.

}  // namespace

Status Board::status_of(std::int64_t result, const char* verb) const {
  return result >= 0 ? Status() : ceph_status(result, fmt::format("cannot {} the Ceph object {}", verb, object_));
}

int Board::change(const std::function<void(rados_write_op_t)>& describe, int flags) {
  rados_write_op_t operation = ceph().rados_create_write_op();
  describe(operation);
  const int result = ceph().rados_write_op_operate(operation, connection_.pool(), object_.c_str(), nullptr, flags);
  ceph().rados_release_write_op(operation);
  return result;
}

Status Board::prepare() {
  const auto create = [](rados_write_op_t operation) {
    ceph().rados_write_op_create(operation, LIBRADOS_CREATE_IDEMPOTENT, nullptr);
  };
  return status_of(change(create, LIBRADOS_OPERATION_FULL_TRY), "create");
}

Result<TextMap> Board::notes() {
  rados_xattrs_iter_t cursor = nullptr;
  TRY(status_of(ceph().rados_getxattrs(connection_.pool(), object_.c_str(), &cursor), "read"));
  TextMap notes;
  const char* name = nullptr;
  const char* value = nullptr;
  std::size_t size = 0;
  while (ceph().rados_getxattrs_next(cursor, &name, &value, &size) == 0 && name != nullptr) {
    if (size != 0) notes[name].assign(value, size);
  }
  ceph().rados_getxattrs_end(cursor);
  return notes;
}

// A note takes no space that counts, so a full cluster need not hold it up, and with it the lease and every read.
Result<bool> Board::swap_note(const std::string& name, const std::string& expected, const std::string& value) {
  const auto swap = [&](rados_write_op_t operation) {
    ceph().rados_write_op_cmpxattr(operation, name.c_str(), LIBRADOS_CMPXATTR_OP_EQ, expected.data(), expected.size());
    ceph().rados_write_op_setxattr(operation, name.c_str(), value.data(), value.size());
  };
  const int result = change(swap, LIBRADOS_OPERATION_FULL_TRY);
  if (result == -ECANCELED) return false;
  TRY(status_of(result, "change"));
  return true;
}

// In one read, so that it is all of one notice.
Result<std::string> Board::notice() {
  for (std::string text(256 * kKiB, '\0'); text.size() <= kLongestNotice; text.resize(text.size() * 4)) {
    const int size = ceph().rados_read(connection_.pool(), object_.c_str(), text.data(), text.size(), 0);
    TRY(status_of(size, "read"));
    if (std::cmp_less(size, text.size())) return text.substr(0, size);
  }
  return Error(ErrorCode::kCorrupt, fmt::format("the Ceph object {} is too long", object_));
}

Status Board::post_notice(const std::string& text) {
  const std::string sum = fmt::format("{:016x}", XXH3_64bits(text.data(), text.size()));
  const auto post = [&](rados_write_op_t operation) {
    ceph().rados_write_op_write_full(operation, text.data(), text.size());
    ceph().rados_write_op_setxattr(operation, "notice", sum.data(), sum.size());
  };
  return status_of(change(post), "write");
}

Result<std::string> Board::ask(const std::string& question, std::chrono::milliseconds patience) {
  char* reply = nullptr;
  std::size_t size = 0;
  const int result = ceph().rados_notify2(connection_.pool(), object_.c_str(), question.data(),
                                          static_cast<int>(question.size()), patience.count(), &reply, &size);
  // A dead listener makes it time out even if a live one has answered.
  notify_ack_t* answers = nullptr;
  notify_timeout_t* silent = nullptr;
  std::size_t answer_count = 0;
  std::size_t silent_count = 0;
  std::string answer;
  if (size != 0 &&
      ceph().rados_decode_notify_response(reply, size, &answers, &answer_count, &silent, &silent_count) == 0) {
    for (const notify_ack_t& one : std::span(answers, answer_count)) {
      if (one.payload_len != 0) answer.assign(one.payload, one.payload_len);
    }
    ceph().rados_free_notify_response(answers, answer_count, silent);
  }
  ceph().rados_buffer_free(reply);
  if (!answer.empty()) return answer;
  if (result != -ETIMEDOUT) TRY(status_of(result, "notify"));
  return Error(ErrorCode::kNotFound, "no server answers");
}

Status Board::listen(Listener listener) {
  const std::scoped_lock watching(watching_);
  const bool wanted = listener != nullptr;
  {
    const std::scoped_lock lock(hearing_);
    listener_ = std::move(listener);
  }
  if (wanted && watch_ != 0 && ceph().rados_watch_check(connection_.pool(), watch_) >= 0) return {};
  unwatch();
  if (!wanted) return {};
  const rados_watchcb2_t heard = [](void* self, std::uint64_t id, std::uint64_t watch, std::uint64_t /*asker*/,
                                    void* data, std::size_t size) {
    static_cast<Board*>(self)->hear(id, watch, size == 0 ? "" : std::string(static_cast<const char*>(data), size));
  };
  const rados_watcherrcb_t broken = [](void* /*self*/, std::uint64_t /*watch*/, int /*error*/) {};
  const int result =
      ceph().rados_watch3(connection_.pool(), object_.c_str(), &watch_, heard, broken, kWatchSeconds, this);
  if (result < 0) watch_ = 0;
  return status_of(result, "watch");
}

// An OSD repeats an unanswered question to a watcher that has reconnected.
void Board::hear(std::uint64_t id, std::uint64_t watch, std::string question) {
  const std::scoped_lock lock(hearing_);
  if (!listener_ || std::ranges::count(heard_, id) != 0) return;
  heard_.push_back(id);
  if (heard_.size() > kRememberedQuestions) heard_.pop_front();
  listener_(std::move(question), [this, id, watch](const std::string& answer) {
    ceph().rados_notify_ack(connection_.pool(), object_.c_str(), id, watch, answer.data(),
                            static_cast<int>(answer.size()));
  });
}

void Board::unwatch() {
  if (watch_ == 0) return;
  ceph().rados_unwatch2(connection_.pool(), std::exchange(watch_, 0));
  ceph().rados_watch_flush(connection_.cluster());
}

}  // namespace coppice::engine
