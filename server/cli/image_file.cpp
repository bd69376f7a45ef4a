#include "server/cli/image_file.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cstdio>
#include <filesystem>
#include <vector>

#include "server/api/text.h"
#include "server/cli/stop.h"
#include "server/core/raw_image.h"

namespace coppice::cli {
namespace {

constexpr std::size_t kHoleSize = 4096;

}  // namespace

// It delegates so that the destructor cleans up if the rest throws.
ImageFile::ImageFile(std::string path, std::uint64_t size, bool overwrite) : ImageFile(size, overwrite) {
  path_ = std::move(path);
  struct stat existing{};
  if (::stat(path_.c_str(), &existing) == 0) {
    if (!S_ISREG(existing.st_mode) && !S_ISBLK(existing.st_mode)) {
      throw Stop(Exit::kFailed, path_ + " is neither a file nor a block device");
    }
    or_stop(server::check_not_pool_device(path_));
    if (!overwrite) throw Stop(Exit::kFailed, path_ + " exists; choose another name, or overwrite it with --force");
    std::error_code error;
    const std::filesystem::path behind_links = std::filesystem::canonical(path_, error);
    if (!error) path_ = behind_links;
  }
  if (S_ISBLK(existing.st_mode)) {
    open_device();
  } else {
    open_partial_file();
  }
}

ImageFile::~ImageFile() {
  if (file_ < 0) return;
  ::close(file_);
  if (!partial_.empty()) ::unlink(partial_.c_str());
}

void ImageFile::open_device() {
  file_ = ::open(path_.c_str(), O_WRONLY | O_EXCL | O_CLOEXEC);  // O_EXCL refuses a device that is mounted.
  const off_t room = file_ < 0 ? -1 : ::lseek(file_, 0, SEEK_END);
  if (room < 0) fail();
  if (static_cast<std::uint64_t>(room) < size_) {
    throw Stop(Exit::kFailed, fmt::format("{} has {} bytes, and {} are needed", path_, room, size_));
  }
}

void ImageFile::open_partial_file() {
  partial_ = path_ + ".partial-" + api::random_id().substr(0, 8);
  file_ = ::open(partial_.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
  if (file_ < 0 || ::ftruncate(file_, static_cast<off_t>(size_)) != 0) fail();
}

void ImageFile::write(std::uint64_t offset, ConstBytes data) {
  if (partial_.empty()) {
    zero_device_up_to(offset);
    write_all(offset, data);
    return;
  }
  std::size_t run = 0;  // Where the data that is not yet written begins.
  for (std::size_t at = 0; at < data.size(); at += kHoleSize) {
    const ConstBytes block = data.subspan(at, std::min(kHoleSize, data.size() - at));
    if (!all_zero(block)) continue;
    write_all(offset + run, data.subspan(run, at - run));
    run = at + block.size();
  }
  write_all(offset + run, data.subspan(run));
}

void ImageFile::write_all(std::uint64_t offset, ConstBytes data) {
  for (written_ = offset; !data.empty();) {
    const ssize_t count = ::pwrite(file_, data.data(), data.size(), static_cast<off_t>(written_));
    if (count <= 0) fail();
    written_ += count;
    data = data.subspan(count);
  }
}

void ImageFile::zero_device_up_to(std::uint64_t end) {
  if (written_ >= end) return;
  // On a block device this either makes the range read as zeros without writing it, or fails.
  if (::fallocate(file_, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, static_cast<off_t>(written_),
                  static_cast<off_t>(end - written_)) == 0) {
    written_ = end;
    return;
  }
  const std::vector<std::byte> zeros(std::min(end - written_, kMiB));
  while (written_ < end) write_all(written_, std::span(zeros).first(std::min(zeros.size(), end - written_)));
}

void ImageFile::finish() {
  if (partial_.empty()) zero_device_up_to(size_);
  if (::fsync(file_) != 0) fail();
  if (!partial_.empty()) name_file();
}

void ImageFile::name_file() {
  int renamed = ::renameat2(AT_FDCWD, partial_.c_str(), AT_FDCWD, path_.c_str(), overwrite_ ? 0 : RENAME_NOREPLACE);
  // NFS and some other file systems lack RENAME_NOREPLACE. The name was free when the export began.
  if (renamed != 0 && errno == EINVAL) renamed = std::rename(partial_.c_str(), path_.c_str());
  if (renamed != 0) fail();
  const std::filesystem::path parent = std::filesystem::path(path_).parent_path() / ".";
  const int folder = ::open(parent.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  if (folder < 0) fail();
  const bool durable = ::fsync(folder) == 0;
  ::close(folder);
  if (!durable) fail();
}

void ImageFile::fail() const { throw Stop(Exit::kFailed, system_error("cannot write " + path_, errno).message); }

}  // namespace coppice::cli
