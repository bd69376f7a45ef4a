#pragma once

#include <array>
#include <cstdint>

#include "base/bytes.h"
#include "protocol/iscsi/digest.h"
#include "protocol/iscsi/pdu.h"

namespace coppice::iscsi {

// Cuts a byte stream into PDUs and checks their digests. It holds no data of its own: each segment goes where the
// listener says, and a caller that receives into space() avoids even that copy.
class PduReader {
 public:
  class Listener {
   public:
    // Returns room for exactly the data segment, or nothing to have it thrown away.
    virtual Bytes on_header(const Header& header) = 0;
    // The whole PDU has arrived intact.
    virtual void on_pdu(const Header& header) = 0;
    // The reader has stopped.
    virtual void on_bad_header_digest() = 0;
    virtual void on_bad_data_digest(const Header& header) = 0;

   protected:
    ~Listener() = default;
  };

  explicit PduReader(Listener& listener) : listener_(listener) {}

  void feed(ConstBytes bytes);
  // Where the next bytes of the stream belong, if they are data that is being kept. Valid until anything else runs.
  Bytes space() const { return space_; }
  // The first `size` bytes of space() now hold the next bytes of the stream.
  void filled(std::size_t size);

  // From the next PDU on.
  void expect_digests(bool header, bool data);
  // The room for the current segment is going away.
  void discard_segment() { space_ = {}; }
  // Ignores everything from here on.
  void stop();

  bool inside_pdu() const { return part_ != Part::kStopped && (part_ != Part::kHeader || held_ > 0); }
  // The length of the latest data segment that was not empty.
  std::uint32_t latest_segment() const { return latest_segment_; }

 private:
  enum class Part : std::uint8_t { kHeader, kExtraHeader, kHeaderDigest, kData, kTrailer, kStopped };

  void begin(Part part, std::size_t size);
  void advance(ConstBytes taken);
  void finish_part();
  bool digest_matches(std::size_t position) const;

  Listener& listener_;
  bool header_digest_ = false;
  bool data_digest_ = false;
  Part part_ = Part::kHeader;
  std::size_t held_ = 0;
  std::size_t needed_ = sizeof(Header);
  Header header_;
  std::array<std::byte, 8> tail_{};  // Padding and digest.
  Bytes space_;
  Digest digest_;
  std::uint32_t latest_segment_ = 0;
};

}  // namespace coppice::iscsi
