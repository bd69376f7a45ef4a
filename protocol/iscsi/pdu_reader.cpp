#include "protocol/iscsi/pdu_reader.h"

#include <algorithm>
#include <cstring>

namespace coppice::iscsi {

void PduReader::feed(ConstBytes bytes) {
  while (!bytes.empty() && part_ != Part::kStopped) {
    const ConstBytes taken = bytes.first(std::min(bytes.size(), needed_ - held_));
    bytes = bytes.subspan(taken.size());
    if (part_ == Part::kHeader) {
      std::memcpy(reinterpret_cast<std::byte*>(&header_) + held_, taken.data(), taken.size());
    } else if (part_ == Part::kHeaderDigest || part_ == Part::kTrailer) {
      std::memcpy(tail_.data() + held_, taken.data(), taken.size());
    } else if (!space_.empty()) {
      std::memcpy(space_.data(), taken.data(), taken.size());
    }
    advance(taken);
  }
}

void PduReader::filled(std::size_t size) {
  if (size > 0) advance(space_.first(size));
}

void PduReader::expect_digests(bool header, bool data) {
  header_digest_ = header;
  data_digest_ = data;
}

void PduReader::stop() {
  part_ = Part::kStopped;
  space_ = {};
}

void PduReader::begin(Part part, std::size_t size) {
  part_ = part;
  held_ = 0;
  needed_ = size;
}

void PduReader::advance(ConstBytes taken) {
  if (part_ == Part::kData ? data_digest_ : part_ <= Part::kExtraHeader && header_digest_) digest_.add(taken);
  if (!space_.empty()) space_ = space_.subspan(taken.size());
  held_ += taken.size();
  while (held_ == needed_ && part_ != Part::kStopped) finish_part();
}

void PduReader::finish_part() {
  const std::uint32_t length = header_.data_length;
  const bool has_data_digest = data_digest_ && length > 0;
  switch (part_) {
    case Part::kHeader:
      return begin(Part::kExtraHeader, header_.extra_words * 4UL);
    case Part::kExtraHeader:
      return begin(Part::kHeaderDigest, header_digest_ ? Digest::kSize : 0);
    case Part::kHeaderDigest:
      if (header_digest_ && !digest_matches(0)) {
        stop();
        return listener_.on_bad_header_digest();
      }
      digest_ = {};
      if (length > 0) latest_segment_ = length;
      begin(Part::kData, length);
      if (const Bytes room = listener_.on_header(header_); part_ != Part::kStopped) space_ = room;
      return;
    case Part::kData:
      return begin(Part::kTrailer, padding_for(length) + (has_data_digest ? Digest::kSize : 0));
    case Part::kTrailer:
      if (has_data_digest) {
        digest_.add(ConstBytes(tail_).first(padding_for(length)));
        if (!digest_matches(padding_for(length))) {
          stop();
          return listener_.on_bad_data_digest(header_);
        }
      }
      digest_ = {};
      begin(Part::kHeader, sizeof(Header));
      return listener_.on_pdu(header_);
    case Part::kStopped:
      return;
  }
}

bool PduReader::digest_matches(std::size_t position) const {
  return std::ranges::equal(digest_.value(), ConstBytes(tail_).subspan(position, Digest::kSize));
}

}  // namespace coppice::iscsi
