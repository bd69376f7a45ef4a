// What EXTENDED COPY and the token commands share.
#pragma once

#include <list>

#include "protocol/scsi/request.h"

namespace coppice::scsi {

// The service actions of THIRD-PARTY COPY OUT.
inline constexpr std::uint8_t kExtendedCopy = 0x00;
inline constexpr std::uint8_t kPopulateToken = 0x10;
inline constexpr std::uint8_t kWriteUsingToken = 0x11;

inline constexpr std::uint8_t kBlockToBlockSegment = 0x02;
inline constexpr std::uint8_t kIdentificationDescriptor = 0xE4;

inline constexpr std::uint32_t kChangeVulnerableRod = 0x0080'0001;
inline constexpr std::uint32_t kZeroRod = 0xFFFF'0001;

struct CopyOutCdb {  // SPC-4, THIRD-PARTY COPY OUT.
  std::uint8_t opcode, action;
  Reserved<4> reserved;
  Be32 list_id, list_length;
  std::uint8_t group, control;
};
static_assert(kIsLayout<CopyOutCdb, 16>);

// Starts the record of a copy command, in place of an older one with that identifier or, if there are too many, the
// oldest that is over. Null if a command with that identifier is still running.
std::shared_ptr<CopyResult> begin_result(Path& path, std::uint32_t list_id, std::uint8_t service_action);
Outcome end_result(const Request& request, CopyResult& result, const Outcome& outcome);
const CopyResult* find_result(const Path& path, std::uint32_t list_id);

// Moves data between LUNs for one command, with the rights that its nexus has on each.
class Copier {
 public:
  explicit Copier(Request& request) : request_(request) {}

  // The LUN of this target with that NAA, whose task set the command joins. Null if there is none.
  Path* open(ConstBytes naa);
  // Whether the nexus may read or write there now.
  Outcome permit(const Path& path, Access access);
  // Makes what it reads count only while this token of the source stands.
  void require(const TokenBytes& token) { token_ = &token; }

  // Copies `source` to `offset`, holes as holes. The two may overlap. Both must be whole sectors of both disks.
  Task<Outcome> copy(Path& from, Extent source, Path& to, std::uint64_t offset);
  Task<Outcome> zero(Path& to, Extent extent);
  // Flushes the destinations that have no write cache. Returns `outcome`, unless that fails.
  Task<Outcome> settle(Outcome outcome);

  std::uint64_t bytes_done() const { return bytes_done_; }

 private:
  Task<Outcome> copy_piece(Path& from, Extent source, Path& to, std::uint64_t offset);

  Request& request_;
  std::list<Claim> claims_;
  std::vector<Disk*> to_flush_;
  const TokenBytes* token_ = nullptr;
  std::uint64_t bytes_done_ = 0;
};

}  // namespace coppice::scsi
