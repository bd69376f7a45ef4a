#pragma once

#include <cstdint>

#include "base/result.h"
#include "protocol/iscsi/text.h"

namespace coppice::iscsi {

// The longest data segment that either side may send during login, and that a normal session takes afterwards.
inline constexpr std::uint32_t kLoginSegment = 8 * kKiB;
inline constexpr std::uint32_t kMaxSegment = 256 * kKiB;

// The results that matter to us, starting from the standard's defaults. Yes and CRC32C are 1.
struct Parameters {
  std::uint32_t header_digest = 0;
  std::uint32_t data_digest = 0;
  std::uint32_t initial_r2t = 1;
  std::uint32_t immediate_data = 1;
  std::uint32_t send_segment = kLoginSegment;   // The initiator's MaxRecvDataSegmentLength.
  std::uint32_t receive_segment = kMaxSegment;  // Ours.
  std::uint32_t max_burst = 256 * kKiB;
  std::uint32_t first_burst = 64 * kKiB;
};

// The operational keys of RFC 7143, section 13. We only ever answer: some initiators fail on a key they did not offer.
class Negotiation {
 public:
  // `initial_r2t` refuses unsolicited Data-Out PDUs.
  explicit Negotiation(bool initial_r2t) : initial_r2t_(initial_r2t) {}

  // Answers all that remains of `keys`. After login, only the segment length can change. Fails if a key is
  // negotiated twice in one login or a declaration is out of range.
  Status answer(Keys& keys, Answer& answer, bool logging_in);

  // Anyone may open a discovery session, so it keeps to the short segments of a login.
  void limit_to_discovery() { parameters_.receive_segment = kLoginSegment; }

  const Parameters& parameters() const { return parameters_; }

 private:
  bool initial_r2t_;
  std::uint32_t settled_ = 0;  // A bit for each row of the table.
  Parameters parameters_;
};

}  // namespace coppice::iscsi
