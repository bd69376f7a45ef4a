#pragma once

#include <cstdint>
#include <string>

#include "base/bytes.h"

namespace coppice::cli {

// Where an export goes: a new sparse file, which gets its name only when it is whole, or a block device. Each call
// stops the command if it fails.
class ImageFile {
 public:
  // Whatever exists at `path` needs `overwrite`, and a pool's device is refused even then.
  ImageFile(std::string path, std::uint64_t size, bool overwrite);
  ImageFile(const ImageFile&) = delete;
  ImageFile& operator=(const ImageFile&) = delete;
  ~ImageFile();

  // Call with rising offsets. What is passed over reads as zeros.
  void write(std::uint64_t offset, ConstBytes data);
  // Makes it durable.
  void finish();

 private:
  ImageFile(std::uint64_t size, bool overwrite) : size_(size), overwrite_(overwrite) {}

  void open_device();
  void open_partial_file();
  void write_all(std::uint64_t offset, ConstBytes data);
  void zero_device_up_to(std::uint64_t end);
  void name_file();
  [[noreturn]] void fail() const;

  std::string path_;
  std::string partial_;  // The file's name until it is whole. Empty for a block device.
  std::uint64_t size_;
  bool overwrite_;
  int file_ = -1;
  std::uint64_t written_ = 0;
};

}  // namespace coppice::cli
