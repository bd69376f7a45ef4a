#include "server/core/raw_image.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <cerrno>

#include "base/event_loop.h"
#include "engine/pool.h"

namespace coppice::server {
namespace {

using namespace std::string_view_literals;

struct Signature {
  std::size_t offset;
  std::string_view magic;
  std::string_view format;  // As qemu-img calls it, or the program that unpacks it.
  bool compressed = false;
};

constexpr std::array<Signature, 12> kSignatures{{
    {0, "QFI\xfb\0\0\0\x01"sv, "qcow"},
    {0, "QFI\xfb", "qcow2"},
    {0, "KDMV", "vmdk"},
    {0, "COWD", "vmdk"},
    {0, "# Disk DescriptorFile", "vmdk"},
    {0, "vhdxfile", "vhdx"},
    {0, "conectix", "vpc"},
    {0, "QED\0"sv, "qed"},
    {64, "\x7f\x10\xda\xbe", "vdi"},
    {0, "\x1f\x8b\x08", "gzip", true},
    {0, "\xfd\x37zXZ\0"sv, "xz", true},
    {0, "\x28\xb5\x2f\xfd", "zstd", true},
}};

std::string shell_word(const std::string& text) {
  constexpr std::string_view kPlain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789/._+-:@";
  if (text.find_first_not_of(kPlain) == std::string::npos) return text;
  std::string quoted = "'";
  for (const char letter : text) quoted += letter == '\'' ? "'\\''" : std::string(1, letter);
  return quoted + "'";
}

// Lets the engine look for its mark without the lock that opening a device takes.
class ImageDevice final : public engine::Device {
 public:
  ImageDevice(const RawImage& image, std::string path) : image_(&image), path_(std::move(path)) {}

  std::string name() const override { return path_; }
  std::uint64_t size() const override { return image_->size(); }
  std::uint32_t alignment() const override { return 512; }
  Task<Status> read(std::uint64_t offset, Bytes into) override { co_return image_->read(offset, into); }
  Task<Status> write(std::uint64_t /*offset*/, ConstBytes /*data*/) override { return refuse(); }
  Task<Status> flush() override { return refuse(); }
  Task<Status> reserve(std::uint64_t /*offset*/, std::uint64_t /*length*/) override { return refuse(); }
  Task<Status> discard(std::uint64_t /*offset*/, std::uint64_t /*length*/) override { return refuse(); }
  Task<Status> grow(std::uint64_t /*size*/) override { return refuse(); }

 private:
  Task<Status> refuse() { co_return Error(ErrorCode::kReadOnly, path_ + " is only being read"); }

  const RawImage* image_;
  std::string path_;
};

Status check_unmarked(const RawImage& image, const std::string& path) {
  ImageDevice device(image, path);
  EventLoop loop;
  const Result<std::optional<engine::Uuid>> pool = loop.run_until([&] { return engine::Pool::identify(device); });
  if (!pool && pool.error().code == ErrorCode::kIo) return pool.error();
  if (pool && !*pool) return {};
  return Error(ErrorCode::kInvalid, path + " is a device of a Coppice pool, and cannot be used as an image");
}

bool holds_a_disk(const struct stat& status) { return S_ISREG(status.st_mode) || S_ISBLK(status.st_mode); }

}  // namespace

Status check_raw_image(ConstBytes head, const std::string& path) {
  for (const Signature& signature : kSignatures) {
    if (head.size() < signature.offset || !to_text(head).substr(signature.offset).starts_with(signature.magic))
      continue;
    if (signature.compressed) {
      return Error(ErrorCode::kInvalid, fmt::format("{} is compressed, not a raw image; unpack it first: {} -dk {}",
                                                    path, signature.format, shell_word(path)));
    }
    return Error(
        ErrorCode::kInvalid,
        fmt::format("{0} is a {1} file, not a raw image; convert it first: qemu-img convert -f {1} -O raw {2} {3}",
                    path, signature.format, shell_word(path), shell_word(path + ".raw")));
  }
  return {};
}

Status check_not_pool_device(const std::string& path) {
  struct stat status{};
  if (stat(path.c_str(), &status) != 0 || !holds_a_disk(status)) return {};
  const Result<std::unique_ptr<RawImage>> image = RawImage::open_unchecked(path);
  TRY(image);
  return check_unmarked(**image, path);
}

Result<std::unique_ptr<RawImage>> RawImage::open_unchecked(const std::string& path) {
  const int file = ::open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK);  // A pipe must not hold us up.
  if (file < 0) return system_error("cannot open " + path, errno);
  std::unique_ptr<RawImage> image(new RawImage(path, file));
  struct stat status{};
  if (fstat(file, &status) != 0 || !holds_a_disk(status)) {
    return Error(ErrorCode::kInvalid, path + " is neither a file nor a block device");
  }
  const off_t size = lseek(file, 0, SEEK_END);
  if (size < 0) return system_error("cannot find the size of " + path, errno);
  image->size_ = static_cast<std::uint64_t>(size);
  return image;
}

Result<std::unique_ptr<RawImage>> RawImage::open(const std::string& path) {
  Result<std::unique_ptr<RawImage>> image = open_unchecked(path);
  TRY(image);
  if ((*image)->size() == 0) return Error(ErrorCode::kInvalid, path + " is empty");
  std::array<std::byte, 512> head{};
  TRY((*image)->read(0, head));
  TRY(check_raw_image(head, path));
  TRY(check_unmarked(**image, path));
  return image;
}

RawImage::~RawImage() { close(file_); }

engine::Range RawImage::next_data(std::uint64_t offset) const {
  if (offset >= size_) return {size_, 0};
  const off_t start = lseek(file_, static_cast<off_t>(offset), SEEK_DATA);
  // A file that has shrunk must not pass for one that ends in a hole: it is left to read() to say so.
  if (start < 0 && errno == ENXIO && lseek(file_, 0, SEEK_END) >= static_cast<off_t>(size_)) return {size_, 0};
  const off_t end = start < 0 ? -1 : lseek(file_, start, SEEK_HOLE);
  if (end <= start) return {offset, size_ - offset};
  const std::uint64_t first = std::min(static_cast<std::uint64_t>(start), size_);
  return {first, std::min(static_cast<std::uint64_t>(end), size_) - first};
}

Status RawImage::read(std::uint64_t offset, Bytes into) const {
  while (!into.empty() && offset < size_) {
    const ssize_t count = pread(file_, into.data(), std::min(into.size(), size_ - offset), static_cast<off_t>(offset));
    if (count < 0 && errno == EINTR) continue;
    if (count < 0) return system_error(fmt::format("cannot read {} at offset {}", path_, offset), errno);
    if (count == 0) return Error(ErrorCode::kIo, path_ + " shrank while it was being read");
    offset += static_cast<std::uint64_t>(count);
    into = into.subspan(static_cast<std::size_t>(count));
  }
  std::ranges::fill(into, std::byte{0});
  return {};
}

}  // namespace coppice::server
