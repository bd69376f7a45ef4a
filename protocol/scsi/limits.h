// What one command may ask for. The VPD pages announce these and the commands enforce them.
#pragma once

#include <chrono>

#include "protocol/scsi/target.h"

namespace coppice::scsi {

inline constexpr std::uint64_t kPiece = Transfer::kMaxPiece;  // Longer work is done this many bytes at a time.
inline constexpr std::uint64_t kMaxTransferBytes = 32 * kMiB;
inline constexpr std::uint64_t kMaxWriteSameBytes = 256 * kMiB;
inline constexpr std::uint32_t kMaxUnmapSectors = 1U << 20;
inline constexpr std::uint32_t kMaxUnmapRanges = 256;

// Both halves of the data-out fit one piece.
constexpr std::uint8_t max_compare_sectors(std::uint32_t sector_size) {
  return std::min<std::uint64_t>(UINT8_MAX, kPiece / 2 / sector_size);
}

// EXTENDED COPY.
inline constexpr std::uint16_t kMaxCopyDevices = 16;
inline constexpr std::uint16_t kMaxCopySegments = 32;
inline constexpr std::uint32_t kMaxCopyDescriptorBytes = 4096;
inline constexpr std::uint32_t kMaxCopySegmentBytes = 32 * kMiB;
inline constexpr std::size_t kMaxCopyResults = 64;  // For each nexus and LUN.

// Token copies. Windows wants each command answered within four seconds.
inline constexpr std::uint16_t kMaxTokenRanges = 64;
inline constexpr std::uint64_t kMaxTokenBytes = 256 * kMiB;
inline constexpr std::uint64_t kOptimalTokenBytes = 32 * kMiB;
inline constexpr std::size_t kMaxTokens = 128;  // For each logical unit.
inline constexpr std::chrono::seconds kDefaultTokenTimeout{60};
inline constexpr std::chrono::seconds kMaxTokenTimeout{600};

}  // namespace coppice::scsi
