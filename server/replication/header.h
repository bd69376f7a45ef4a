// What a stream says of its snapshot before any data.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.h"
#include "engine/types.h"

namespace coppice::replication {

struct Header {
  // The snapshot that the stream is the difference from.
  struct Base {
    std::string name;  // "volume@snapshot" at the sender, for people.
    std::string identity;
    bool foreign = false;  // It is of another volume, so the snapshot's volume begins as its clone.

    bool operator==(const Base&) const = default;
  };

  std::string name;  // Without its volume's.
  std::string identity;
  std::string lineage;  // Of its volume.
  engine::Time created{};
  bool automatic = false;  // A schedule took it.
  std::uint64_t size = 0;
  std::uint32_t sector_size = 512;
  std::vector<engine::Range> masks;
  engine::TextMap labels;
  std::optional<Base> base;
  std::uint64_t start = 0;  // Above zero, it carries on a stream that broke off after this much of the disk.

  bool operator==(const Header&) const = default;
};

std::string encode_header(const Header& header);
// Fails with kInvalid unless a pool could hold such a snapshot.
Result<Header> decode_header(std::string_view text);

// Whether one of `masks` hides all of `range`.
bool hides(const std::vector<engine::Range>& masks, engine::Range range);

}  // namespace coppice::replication
