#include "engine/store/journal_reader.h"

#include <fmt/core.h>

namespace coppice::engine {
namespace {

constexpr std::uint64_t kFrameAlignment = 512;

// A window that moves forward over the ring.
class RingWindow {
 public:
  RingWindow(Device& device, const Superblock& superblock)
      : device_(device), offset_(superblock.journal_offset), size_(superblock.journal_size) {}

  bool holds(std::uint64_t position, std::size_t length) const { return position + length <= start_ + buffer_.size(); }
  ConstBytes view(std::uint64_t position, std::size_t length) const {
    return buffer_.bytes().subspan(position - start_, length);
  }

  Task<Status> move_to(std::uint64_t position, std::size_t length) {
    start_ = round_down(position, kPageSize);
    buffer_ = Buffer(std::max(std::min(kMiB, size_), round_up(position + length - start_, kPageSize)));
    for (std::size_t done = 0; done < buffer_.size();) {
      const std::uint64_t at = (start_ + done) % size_;
      const std::size_t piece = std::min(buffer_.size() - done, size_ - at);
      CO_TRY(co_await device_.read(offset_ + at, buffer_.bytes().subspan(done, piece)));
      done += piece;
    }
    co_return {};
  }

 private:
  Device& device_;
  std::uint64_t offset_;
  std::uint64_t size_;
  std::uint64_t start_ = 0;
  Buffer buffer_;
};

}  // namespace

Task<Result<JournalContents>> read_journal(const Blocks& blocks, const Superblock& superblock) {
  RingWindow window(blocks.device(0), superblock);
  JournalContents contents;
  std::uint64_t next = superblock.replay_from.sequence;
  const std::uint64_t end = superblock.replay_from.position + superblock.journal_size;
  for (std::uint64_t position = superblock.replay_from.position; position < end; position += kFrameAlignment) {
    if (!window.holds(position, sizeof(FrameHeader))) CO_TRY(co_await window.move_to(position, sizeof(FrameHeader)));
    const auto header = load<FrameHeader>(window.view(position, sizeof(FrameHeader)));
    const std::size_t length = sizeof header + header.length.value();
    if (header.position.value() != position || length > end - position) continue;
    if (!window.holds(position, length)) CO_TRY(co_await window.move_to(position, length));
    const ConstBytes frame = window.view(position, length);
    if (blocks.checksum().wide(frame.subspan(sizeof header.checksum)) != header.checksum.value()) continue;

    contents.durable_end = std::max(contents.durable_end, header.durable.value());
    if (header.sequence.value() == next)
      contents.frames.push_back({next++, std::string(to_text(frame.subspan(sizeof header)))});
    position += round_up(length, kFrameAlignment) - kFrameAlignment;
  }
  if (contents.durable_end > next) {
    co_return Error(ErrorCode::kCorrupt, fmt::format("{}: the journal is damaged at frame {}, which had been flushed",
                                                     blocks.device(0).name(), next));
  }
  co_return contents;
}

}  // namespace coppice::engine
