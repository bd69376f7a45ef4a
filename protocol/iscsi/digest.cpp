#include "protocol/iscsi/digest.h"

#include <isa-l/crc.h>

#include <bit>
#include <boost/endian/conversion.hpp>

namespace coppice::iscsi {

Digest& Digest::add(ConstBytes bytes) {
  if (bytes.empty()) return *this;
  // ISA-L only reads the buffer, although it does not say so in the type.
  auto* data = reinterpret_cast<unsigned char*>(const_cast<std::byte*>(bytes.data()));
  state_ = crc32_iscsi(data, static_cast<int>(bytes.size()), state_);
  return *this;
}

std::array<std::byte, Digest::kSize> Digest::value() const {
  return std::bit_cast<std::array<std::byte, kSize>>(boost::endian::native_to_little(~state_));
}

}  // namespace coppice::iscsi
