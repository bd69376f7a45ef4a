// What the tests of a session that has logged in share.
#pragma once

#include "tests/iscsi/rig.h"

namespace coppice::testing::raw {

// Keys for attach().
inline constexpr const char* kBothDigests = "HeaderDigest=CRC32C DataDigest=CRC32C ";
inline constexpr const char* kLarge =
    "InitialR2T=No MaxRecvDataSegmentLength=262144 FirstBurstLength=262144 MaxBurstLength=16776192";

inline Pdu with_data(Pdu pdu, std::string data) {
  pdu.data = std::move(data);
  return pdu;
}

inline std::string zeros(std::size_t size) { return std::string(size, '\0'); }

}  // namespace coppice::testing::raw
