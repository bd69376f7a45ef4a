// Building blocks for the layouts of CDBs, parameter lists and data-in.
#pragma once

#include <array>
#include <boost/endian/arithmetic.hpp>
#include <vector>

#include "base/bytes.h"

namespace coppice::scsi {

using Be16 = boost::endian::big_uint16_t;
using Be24 = boost::endian::big_uint24_t;
using Be32 = boost::endian::big_uint32_t;
using Be64 = boost::endian::big_uint64_t;

template <std::size_t kBytes>
using Reserved = std::array<std::uint8_t, kBytes>;

template <class Layout, std::size_t kBytes>
inline constexpr bool kIsLayout = sizeof(Layout) == kBytes && alignof(Layout) == 1;

constexpr std::uint8_t bit_if(bool set, std::uint8_t bit) { return set ? bit : 0; }
constexpr std::uint32_t saturate32(std::uint64_t value) { return std::min<std::uint64_t>(value, UINT32_MAX); }

// Bytes of a disk.
struct Extent {
  std::uint64_t offset = 0;
  std::uint64_t length = 0;

  std::uint64_t end() const { return offset + length; }
  bool overlaps(const Extent& other) const { return std::max(offset, other.offset) < std::min(end(), other.end()); }
};

// The entry of the range lists of UNMAP, POPULATE TOKEN and WRITE USING TOKEN.
struct RangeDescriptor {
  Be64 lba;
  Be32 sectors;
  Reserved<4> reserved;
};
static_assert(kIsLayout<RangeDescriptor, 16>);

// Layouts and text, one after another.
class Writer {
 public:
  Writer() = default;
  template <class Layout>
  explicit Writer(const Layout& first) {
    put(first);
  }

  template <class Layout>
  Writer& put(const Layout& layout) {
    return append(bytes_of(layout));
  }
  Writer& append(ConstBytes bytes) {
    const std::size_t at = bytes_.size();
    bytes_.resize(at + bytes.size());
    std::copy(bytes.begin(), bytes.end(), bytes_.data() + at);
    return *this;
  }
  // Fills with zeros up to `size` bytes in all.
  Writer& pad_to(std::size_t size) {
    bytes_.resize(std::max(size, bytes_.size()));
    return *this;
  }

  std::size_t size() const { return bytes_.size(); }
  ConstBytes bytes() const { return bytes_; }
  std::vector<std::byte> take() { return std::move(bytes_); }

 private:
  std::vector<std::byte> bytes_;
};

// Takes layouts from the front of untrusted bytes. Past their end it yields zeros and remembers the overrun.
class Reader {
 public:
  explicit Reader(ConstBytes bytes) : rest_(bytes) {}

  template <class Layout>
  Layout get() {
    return load<Layout>(take(sizeof(Layout)));
  }
  ConstBytes take(std::size_t size) {
    overrun_ |= size > rest_.size();
    const ConstBytes front = rest_.first(std::min(size, rest_.size()));
    rest_ = rest_.subspan(front.size());
    return front;
  }

  ConstBytes rest() const { return rest_; }
  bool empty() const { return rest_.empty(); }
  bool overrun() const { return overrun_; }

 private:
  ConstBytes rest_;
  bool overrun_ = false;
};

}  // namespace coppice::scsi
