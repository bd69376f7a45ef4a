// What a logical unit keeps on its disk, and the format in which it does.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "base/bytes.h"
#include "protocol/scsi/reservations.h"

namespace coppice::scsi {

// What MODE SELECT can change.
struct Modes {
  bool cache_off = false;
  bool write_protect = false;
  bool descriptor_sense = false;

  bool operator==(const Modes&) const = default;
};

// A SANITIZE that has been accepted and has not yet succeeded.
struct SanitizeOrder {
  std::string pattern;  // Empty for a block erase.
  bool unrestricted_exit = false;

  bool operator==(const SanitizeOrder&) const = default;
};

struct SavedState {
  static constexpr std::size_t kMaxEncodedSize = 128 * kKiB;

  // The state as it stands in the boot `boot_id`: after another boot than the one that saved it, only what outlasts a
  // power cut is left. Nothing if the bytes are damaged or of a newer format.
  static std::optional<SavedState> decode(std::string_view bytes, std::string_view boot_id);
  std::string encode(std::string_view boot_id) const;

  bool operator==(const SavedState&) const = default;

  Reservations reservations;
  Modes modes;
  Modes saved_modes;  // What a reset or a power cut goes back to.
  std::optional<SanitizeOrder> sanitize;
};

}  // namespace coppice::scsi
