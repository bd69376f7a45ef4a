#pragma once

#include <cstdint>
#include <optional>

#include "protocol/iscsi/pdu.h"

namespace coppice::iscsi {

// What a request occupies until its answer leaves.
enum class Slot : std::uint8_t { kNone, kNumbered, kImmediate };

// Command numbering (RFC 7143, section 4.2.2.1).
class Window {
 public:
  static constexpr std::uint32_t kSize = 256;
  static constexpr std::uint32_t kMaxImmediate = 32;

  void start_at(std::uint32_t cmd_sn) { expected_ = cmd_sn; }
  std::uint32_t expected() const { return expected_; }
  std::uint32_t last() const { return expected_ + kSize - numbered_ - 1; }
  bool contains(std::uint32_t cmd_sn) const { return cmd_sn - expected_ < kSize - numbered_; }

  // Counts a number inside the window as received. One connection delivers numbers in order, so any that were
  // skipped will never come, and nothing waits for them.
  void pass(std::uint32_t cmd_sn) { expected_ = cmd_sn + 1; }

  // Nothing if the request is outside the window, or one immediate request too many.
  std::optional<Slot> take(const Header& request) {
    if (request.immediate()) {
      if (request.opcode() != Opcode::kCommand && request.opcode() != Opcode::kTaskRequest) return Slot::kNone;
      if (immediate_ == kMaxImmediate) return std::nullopt;
      ++immediate_;
      return Slot::kImmediate;
    }
    if (!contains(request.number)) return std::nullopt;
    pass(request.number);
    ++numbered_;
    return Slot::kNumbered;
  }

  void release(Slot slot) {
    if (slot == Slot::kNumbered) --numbered_;
    if (slot == Slot::kImmediate) --immediate_;
  }

 private:
  std::uint32_t expected_ = 0;
  std::uint32_t numbered_ = 0;
  std::uint32_t immediate_ = 0;
};

}  // namespace coppice::iscsi
