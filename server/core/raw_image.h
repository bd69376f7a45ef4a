// Raw disk images in files and on block devices. Every call blocks.
#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include "base/bytes.h"
#include "base/result.h"
#include "engine/types.h"

namespace coppice::server {

// Fails with kInvalid, and the qemu-img line that converts it, if `head` starts a qcow2, VMDK, VHDX or similar file,
// or a compressed one. The first 512 bytes are enough.
Status check_raw_image(ConstBytes head, const std::string& path);

// Fails with kInvalid if `path` is a device of any pool, in use or not. Importing one would reveal masked ranges, and
// exporting to one would destroy it. A missing file passes.
Status check_not_pool_device(const std::string& path);

// An image to import, which has passed both checks above.
class RawImage {
 public:
  static Result<std::unique_ptr<RawImage>> open(const std::string& path);
  RawImage(const RawImage&) = delete;
  RawImage& operator=(const RawImage&) = delete;
  ~RawImage();

  std::uint64_t size() const { return size_; }
  // The first stretch at or after `offset` that is not a hole of the file. Empty, at size(), if there is none.
  engine::Range next_data(std::uint64_t offset) const;
  // What lies past size() reads as zeros.
  Status read(std::uint64_t offset, Bytes into) const;

 private:
  friend Status check_not_pool_device(const std::string& path);

  static Result<std::unique_ptr<RawImage>> open_unchecked(const std::string& path);
  RawImage(std::string path, int file) : path_(std::move(path)), file_(file) {}

  std::string path_;
  int file_;
  std::uint64_t size_ = 0;
};

}  // namespace coppice::server
