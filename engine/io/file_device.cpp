// A Device on a file or block device.
#include <fcntl.h>
#include <fmt/core.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <cerrno>
#include <filesystem>

#include "base/buffer.h"
#include "engine/device.h"
#include "engine/io/io_queue.h"

namespace coppice::engine {
namespace {

using Kind = IoQueue::Kind;

class FileDevice final : public Device {
 public:
  FileDevice(std::string path, int descriptor, const FileOptions& options)
      : path_(std::move(path)),
        descriptor_(descriptor),
        direct_(options.direct),
        io_uring_(options.io_uring && io_uring_available()) {}
  ~FileDevice() override {
    close(descriptor_);
    if (uncached_ >= 0) close(uncached_);
  }

  // Locks it and learns its size and alignment.
  Status prepare(const FileOptions& options) {
    if (flock(descriptor_, (options.read_only ? LOCK_SH : LOCK_EX) | LOCK_NB) != 0) {
      if (errno != EWOULDBLOCK) return failure("lock", errno);
      return Error(ErrorCode::kBusy, fmt::format("{} is in use by another process; is a server running?", path_));
    }
    struct statx status{};
    if (statx(descriptor_, "", AT_EMPTY_PATH, STATX_TYPE | STATX_DIOALIGN, &status) != 0)
      return failure("examine", errno);
    block_device_ = S_ISBLK(status.stx_mode);
    if (!block_device_ && !S_ISREG(status.stx_mode)) {
      return Error(ErrorCode::kInvalid, fmt::format("{} is neither a file nor a block device", path_));
    }
    struct statfs host{};
    marks_unwritten_ = !block_device_ && fstatfs(descriptor_, &host) == 0 &&
                       (host.f_type == EXT4_SUPER_MAGIC || host.f_type == XFS_SUPER_MAGIC);
    if (direct_) {
      const bool known = (status.stx_mask & STATX_DIOALIGN) != 0;
      // Such a file may accept O_DIRECT and go on using the page cache.
      if (known && status.stx_dio_offset_align == 0)
        return Error(ErrorCode::kUnsupported, fmt::format("{} does not support direct I/O", path_));
      alignment_ = known ? std::max({status.stx_dio_offset_align, status.stx_dio_mem_align, 512U}) : 4096;
      if (alignment_ > 4096) return Error(ErrorCode::kUnsupported, fmt::format("{} has sectors over 4 KiB", path_));
    }
    if (!direct_)
      uncached_ = open(fmt::format("/proc/self/fd/{}", descriptor_).c_str(), O_RDONLY | O_DIRECT | O_CLOEXEC);
    TRY(resize(options.create_size.value_or(0)));
    if (!options.create_size) return {};
    return fsync(descriptor_) == 0 ? sync_folder() : failure("flush", errno);
  }

  std::string name() const override { return path_; }
  std::uint64_t size() const override { return size_; }
  std::uint32_t alignment() const override { return alignment_; }

  Task<Status> read(std::uint64_t offset, Bytes into) override {
    return fit_for_io(into) ? transfer(Kind::kRead, offset, into) : read_through_buffer(offset, into);
  }

  // In whole pages, which suits direct I/O on any device that we take.
  Task<Status> read_medium(std::uint64_t offset, Bytes into) override {
    const std::uint64_t first = round_down(offset, Buffer::kAlignment);
    const std::uint64_t end = round_up(offset + into.size(), Buffer::kAlignment);
    if (uncached_ >= 0 && end <= size_) {
      const Buffer pages(end - first);
      const iovec memory{pages.data(), pages.size()};
      IoQueue::Request request(IoQueue::here(io_uring_), Kind::kRead, uncached_, first, memory);
      const std::int64_t moved = co_await request;
      if (moved == static_cast<std::int64_t>(pages.size())) {
        std::memcpy(into.data(), pages.data() + (offset - first), into.size());
        co_return {};
      }
      if (moved != -EINVAL && moved != -EINTR && moved != -EAGAIN)
        co_return failure("read", moved < 0 ? static_cast<int>(-moved) : EIO);
    }
    co_return co_await read(offset, into);
  }

  Task<Status> write(std::uint64_t offset, ConstBytes data) override {
    if (!direct_) return transfer(Kind::kCachedWrite, offset, data);
    return fit_for_io(data) ? transfer(Kind::kWrite, offset, data) : write_through_buffer(offset, data);
  }

  Task<Status> flush() override {
    std::int64_t result = -EINTR;
    while (result == -EINTR) {
      IoQueue::Request request(IoQueue::here(io_uring_), Kind::kFlush, descriptor_, 0, iovec());
      result = co_await request;
    }
    if (result < 0) co_return failure("flush", static_cast<int>(-result));
    co_return {};
  }

  // Without its flags that wait, the call leaves a write error in place for fdatasync().
  Task<> write_behind() override {
    const auto start = [this] { sync_file_range(descriptor_, 0, 0, SYNC_FILE_RANGE_WRITE); };
    if (!direct_) co_await run_blocking(start);
  }

  Task<Status> reserve(std::uint64_t offset, std::uint64_t length) override {
    return blocking([=, this]() -> Status {
      const Status status = block_device_ ? Status() : allocate("reserve space in", 0, offset, length);
      // XFS wants free space for the whole range, even if the file has it all.
      return !status && status.error().code == ErrorCode::kNoSpace && owns(offset, offset + length) ? Status() : status;
    });
  }

  Task<Status> prime(std::uint64_t offset, std::uint64_t length) override {
    if (!marks_unwritten_) co_return {};
    const std::function<Status()> fill = [=, this] { return fill_hole(offset, offset + length); };
    co_return co_await blocking(fill);
  }

  Task<Status> discard(std::uint64_t offset, std::uint64_t length) override {
    return blocking([=, this]() -> Status {
      if (!block_device_) return allocate("free space in", FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, length);
      const std::uint64_t first = round_up(offset, 4096);
      const std::uint64_t end = round_down(offset + length, 4096);
      const std::array<std::uint64_t, 2> range = {first, end - first};
      if (end <= first || ioctl(descriptor_, BLKDISCARD, range.data()) == 0 || errno == EOPNOTSUPP) return {};
      return failure("discard on", errno);
    });
  }

  Task<Status> grow(std::uint64_t size) override {
    return blocking([=, this] { return resize(size); });
  }

 private:
  Error failure(std::string_view verb, int number) const {
    return system_error(fmt::format("cannot {} {}", verb, path_), number);
  }

  bool fit_for_io(ConstBytes bytes) const {
    return !direct_ || reinterpret_cast<std::uintptr_t>(bytes.data()) % alignment_ == 0;
  }

  Task<Status> transfer(Kind kind, std::uint64_t offset, ConstBytes bytes) {
    IoQueue& queue = IoQueue::here(io_uring_);
    while (!bytes.empty()) {
      const iovec memory{const_cast<std::byte*>(bytes.data()), bytes.size()};
      std::int64_t moved = 0;
      if (kind == Kind::kRead && !direct_) {  // What the page cache has needs no queue. Zero need not mean the end.
        moved = preadv2(descriptor_, &memory, 1, static_cast<off_t>(offset), RWF_NOWAIT);
      }
      if (moved <= 0) {
        IoQueue::Request request(queue, kind, descriptor_, offset, memory);
        moved = co_await request;
      }
      if (moved == -EINTR || moved == -EAGAIN) continue;
      if (moved <= 0)
        co_return failure(kind == Kind::kRead ? "read" : "write", moved == 0 ? EIO : static_cast<int>(-moved));
      offset += moved;
      bytes = bytes.subspan(moved);
    }
    co_return {};
  }

  Task<Status> read_through_buffer(std::uint64_t offset, Bytes into) {
    const Buffer buffer(into.size());
    CO_TRY(co_await transfer(Kind::kRead, offset, buffer.bytes()));
    std::memcpy(into.data(), buffer.data(), into.size());
    co_return {};
  }

  Task<Status> write_through_buffer(std::uint64_t offset, ConstBytes data) {
    const Buffer buffer = Buffer::copy_of(data);
    co_return co_await transfer(Kind::kWrite, offset, buffer.bytes());
  }

  // NOLINTNEXTLINE(performance-unnecessary-value-param): the coroutine must own it.
  static Task<Status> blocking(std::function<Status()> call) {
    Status status;
    const auto run = [&] { status = call(); };
    co_await run_blocking(run);
    co_return status;
  }

  // A file system without fallocate() can promise nothing, and is used as it is.
  Status allocate(std::string_view verb, int mode, std::uint64_t offset, std::uint64_t length) const {
    while (fallocate(descriptor_, mode, static_cast<off_t>(offset), static_cast<off_t>(length)) != 0) {
      if (errno == EOPNOTSUPP || errno == ENOSYS) break;
      if (errno != EINTR) return failure(verb, errno);
    }
    return {};
  }

  // Writes zeros from `offset` for as far as nothing was ever written. Small writes keep the page cache's folios small,
  // and every later flush has to look through a whole folio.
  Status fill_hole(std::uint64_t offset, std::uint64_t end) const {
    const off_t data = lseek(descriptor_, static_cast<off_t>(offset), SEEK_DATA);
    if (data >= 0) end = std::min<std::uint64_t>(end, data);
    const Buffer zeros = Buffer::zeroed(direct_ ? kMiB : 16 * kKiB);
    while (offset < end) {
      const std::size_t size = std::min(zeros.size(), end - offset);
      const ssize_t written = pwrite(descriptor_, zeros.data(), size, static_cast<off_t>(offset));
      if (written < 0 && errno == EINTR) continue;
      if (written <= 0) return failure("write", written == 0 ? EIO : errno);
      offset += written;
    }
    return {};
  }

  // Whether every byte has its place on the file system, and shares it with no other file.
  bool owns(std::uint64_t offset, std::uint64_t end) const {
    const Buffer request(sizeof(fiemap) + sizeof(fiemap_extent));
    while (offset < end) {
      const fiemap wanted{.fm_start = offset, .fm_length = end - offset, .fm_extent_count = 1};
      std::memset(request.data(), 0, request.size());
      std::memcpy(request.data(), &wanted, sizeof wanted);
      if (ioctl(descriptor_, FS_IOC_FIEMAP, request.data()) != 0) return false;
      const auto extent = load<fiemap_extent>(request.bytes().subspan(sizeof wanted));
      if (extent.fe_logical > offset || extent.fe_logical + extent.fe_length <= offset ||
          (extent.fe_flags & FIEMAP_EXTENT_SHARED) != 0) {
        return false;
      }
      offset = extent.fe_logical + extent.fe_length;
    }
    return true;
  }

  // It does not flush: that could swallow a write error which the next flush() must report.
  Status resize(std::uint64_t least) {
    const off_t end = lseek(descriptor_, 0, SEEK_END);
    if (end < 0) return failure("measure", errno);
    size_ = end;
    if (size_ >= least) return {};
    if (block_device_) {
      return Error(ErrorCode::kInvalid,
                   fmt::format("{} has only {} bytes; enlarge the block device first", path_, end));
    }
    if (ftruncate(descriptor_, static_cast<off_t>(least)) != 0) return failure("enlarge", errno);
    size_ = least;
    return {};
  }

  Status sync_folder() const {
    const int folder = open(std::filesystem::path(path_).parent_path().c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    const int number = folder < 0 || fsync(folder) != 0 ? errno : 0;
    if (folder >= 0) close(folder);
    return number == 0 ? Status() : failure("flush the folder of", number);
  }

  std::string path_;
  int descriptor_;
  int uncached_ = -1;  // The same file for direct reads, if `descriptor_` is not and the file system has them.
  bool direct_;
  bool io_uring_;
  bool block_device_ = false;
  bool marks_unwritten_ = false;  // Reserved space is marked so, and flushing a write to it flushes metadata too.
  std::uint32_t alignment_ = 512;
  std::atomic<std::uint64_t> size_ = 0;
};

}  // namespace

Result<std::shared_ptr<Device>> open_file_device(const std::string& path, const FileOptions& options) {
  std::error_code error;
  const std::string name = std::filesystem::absolute(path, error).string();
  // Without O_CREAT, O_EXCL refuses a block device that is mounted or claimed, and means nothing for a file.
  int flags = O_CLOEXEC | O_EXCL | (options.read_only ? O_RDONLY : O_RDWR);
  if (options.create_size) flags |= O_CREAT;
  const int descriptor = open(name.c_str(), flags, 0600);
  if (descriptor < 0 && errno == EBUSY) return Error(ErrorCode::kBusy, fmt::format("{} is mounted or in use", path));
  if (descriptor < 0) return system_error(fmt::format("cannot open {}", path), errno);

  auto device = std::make_shared<FileDevice>(name, descriptor, options);
  Status prepared = device->prepare(options);
  if (prepared && options.direct && fcntl(descriptor, F_SETFL, O_DIRECT) != 0) {
    prepared = system_error(fmt::format("cannot use direct I/O on {}", path), errno);
  }
  if (prepared) return device;
  if (options.create_size) unlink(name.c_str());
  return prepared.error();
}

}  // namespace coppice::engine
