// Joins the lease, which says who may answer, to the lock and the blocklist, which say who can write.
#include <fmt/core.h>

#include <cerrno>

#include "engine/rbd/board.h"
#include "engine/rbd/handle.h"
#include "engine/rbd/lease.h"
#include "engine/rbd/rbd_queue.h"

namespace coppice::engine {
namespace {

constexpr std::chrono::milliseconds kLeasePause{20};

class Image final : public RbdImage {
 public:
  Image(std::unique_ptr<CephConnection> connection, std::string name, std::string id, const RbdOptions& options)
      : connection_(std::move(connection)),
        name_(std::move(name)),
        id_(std::move(id)),
        board_(*connection_, id_),
        lease_(board_, {.length = options.lease, .address = connection_->address()}) {}
  // A free lease says that no server has the lock.
  ~Image() override { lease_.end(handle_ && handle_->close()); }

  Status prepare() {
    TRY(board_.prepare());
    return lease_.check_version();
  }

  Result<Bid> bid(const std::string& label) override {
    const Result<Lease::State> state = lease_.look();
    TRY(state);
    const Lease::Record holder = *state == Lease::State::kFree ? Lease::Record() : lease_.holder();
    if (*state == Lease::State::kRenewed) return Bid{Bid::Outcome::kOwnerAlive, holder.label};
    if (*state == Lease::State::kQuiet) return Bid{Bid::Outcome::kUndecided, holder.label};

    Result<std::unique_ptr<RbdHandle>> handle = RbdHandle::open(*connection_, id_, name_);
    TRY(handle);
    const Result<std::string> locker = (*handle)->locker();
    TRY(locker);
    const Result<bool> ours = is_a_servers(*locker, holder);
    TRY(ours);
    if (!*ours) return give_way(*locker);
    const Result<bool> claimed = lease_.claim(label);
    TRY(claimed);
    if (!*claimed) return Bid{Bid::Outcome::kUndecided, holder.label};
    TRY((*handle)->seize(*locker, holder.address));
    const Result<std::uint64_t> size = (*handle)->enlarge(0);
    TRY(size);
    size_ = *size;
    handle_ = std::move(*handle);
    return Bid{Bid::Outcome::kWon, holder.label};
  }

  bool leased() const override { return lease_.valid(); }
  std::optional<Error> loss() const override { return lease_.loss(); }
  RbdBoard& board() override { return board_; }

  std::string name() const override { return name_; }
  std::uint64_t size() const override { return size_; }
  std::uint32_t alignment() const override { return 512; }

  Task<Status> read(std::uint64_t offset, Bytes into) override { return transfer(IoQueue::Kind::kRead, offset, into); }
  Task<Status> write(std::uint64_t offset, ConstBytes data) override {
    return transfer(IoQueue::Kind::kWrite, offset, data);
  }
  // What has completed is on the OSDs' disks.
  Task<Status> flush() override { co_return still_owner(); }
  // Ceph can promise no space. When it is full, it makes writes wait.
  Task<Status> reserve(std::uint64_t /*offset*/, std::uint64_t /*length*/) override { co_return {}; }

  Task<Status> discard(std::uint64_t offset, std::uint64_t length) override {
    CO_TRY(co_await wait_for_lease());
    const std::int64_t result = co_await RbdQueue::discard(handle_->get(), offset, length);
    co_return result < 0 ? failure("free space in", result) : Status();
  }

  Task<Status> grow(std::uint64_t size) override {
    CO_TRY(co_await wait_for_lease());
    Result<std::uint64_t> grown = size;
    const auto enlarge = [&] { grown = handle_->enlarge(size); };
    co_await run_blocking(enlarge);
    CO_TRY(grown);
    size_ = *grown;
    co_return {};
  }

 private:
  // Whether the lock may be broken. A bidder may die between its claim and the lock, and leave that with an earlier
  // holder of the lease, so the note "fence" remembers that one.
  Result<bool> is_a_servers(const std::string& locker, const Lease::Record& holder) {
    if (locker.empty()) return true;
    Result<TextMap> notes = board_.notes();
    TRY(notes);
    const std::string& fenced = (*notes)["fence"];
    if (fenced == locker) return true;
    if (!same_client(locker, holder.address)) return false;
    TRY(board_.swap_note("fence", fenced, locker));  // Only a bidder that has seen the same can have been quicker.
    return true;
  }

  // Another server may have been quicker by a moment.
  Result<Bid> give_way(const std::string& locker) {
    const std::uint64_t serial = lease_.holder().serial;
    TRY(lease_.look());
    if (lease_.holder().serial != serial) return Bid{};
    return Error(ErrorCode::kBusy, fmt::format("{} is locked by {}, which is no Coppice server; stop it, or if it is "
                                               "gone, remove its lock with `rbd lock rm`",
                                               name_, locker));
  }

  Status still_owner() const {
    if (std::optional<Error> loss = lease_.loss()) return std::move(*loss);
    return {};
  }

  Task<Status> wait_for_lease() const {
    INVARIANT(handle_ != nullptr);
    while (!lease_.valid()) {
      CO_TRY(still_owner());
      co_await sleep_for(kLeasePause);
    }
    co_return {};
  }

  // Being blocklisted or without the lock ends the lease first, so that no host is told of the failure.
  Status failure(std::string_view verb, std::int64_t result) {
    Status status = ceph_status(result, fmt::format("cannot {} {}", verb, name_));
    if (result != -ESHUTDOWN && result != -EROFS) return status;
    lease_.lose(status.error().message);
    return still_owner();
  }

  Task<Status> transfer(IoQueue::Kind kind, std::uint64_t offset, ConstBytes bytes) {
    if (!lease_.valid()) CO_TRY(co_await wait_for_lease());
    const char* verb = kind == IoQueue::Kind::kRead ? "read" : "write";
    if (offset > size_ || bytes.size() > size_ - offset) co_return failure(verb, -EIO);  // librbd would cut it short.
    const iovec memory{const_cast<std::byte*>(bytes.data()), bytes.size()};
    RbdQueue::Call call(handle_->get(), number_, kind, offset, memory);
    const std::int64_t moved = co_await call;
    if (std::cmp_not_equal(moved, bytes.size())) co_return failure(verb, moved < 0 ? moved : -EIO);
    co_return {};
  }

  static int next_number() {
    static std::atomic<int> last = 0;
    return ++last;
  }

  const std::unique_ptr<CephConnection> connection_;
  const std::string name_;
  const std::string id_;
  const int number_ = next_number();
  Board board_;
  Lease lease_;
  std::unique_ptr<RbdHandle> handle_;  // Null until a bid has won.
  std::atomic<std::uint64_t> size_ = 0;
};

}  // namespace

Result<std::shared_ptr<RbdImage>> open_rbd_image(const RbdOptions& options) {
  Result<std::unique_ptr<CephConnection>> connection = CephConnection::open(options);
  TRY(connection);
  const std::string name = fmt::format("{}{}/{}", kRbdPrefix, options.pool, options.image);
  const Result<std::string> id = RbdHandle::find(**connection, options, name);
  TRY(id);
  auto image = std::make_shared<Image>(std::move(*connection), name, *id, options);
  TRY(image->prepare());
  return image;
}

}  // namespace coppice::engine
