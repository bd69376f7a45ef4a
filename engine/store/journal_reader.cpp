#include "engine/store/journal_reader.h"

#include <fmt/core.h>

namespace coppice::engine {
namespace {

constexpr std::uint64_t kFrameAlignment = 512;
constexpr std::size_t kMostUnreadablePages = 256;  // More is a dying device, on which each try may take seconds.

// A window that moves over the ring. What cannot be read shows as zeros.
class RingWindow {
 public:
  RingWindow(Blocks& blocks, const Superblock& superblock)
      : blocks_(blocks), offset_(superblock.journal_offset), size_(superblock.journal_size) {}

  bool holds(std::uint64_t position, std::size_t length) const {
    return position >= start_ && position + length <= start_ + buffer_.size();
  }
  ConstBytes view(std::uint64_t position, std::size_t length) const {
    return buffer_.bytes().subspan(position - start_, length);
  }
  bool readable(std::uint64_t position, std::size_t length) const {
    const auto bad = bad_sectors_.lower_bound(round_down(position, sector()));
    return bad == bad_sectors_.end() || *bad >= position + length;
  }
  const std::set<std::uint64_t>& bad_pages() const { return bad_pages_; }

  // Reads at least `length` bytes from `position`, and `ahead` if the ring is that large.
  Task<> move_to(std::uint64_t position, std::size_t length, std::size_t ahead, Source source) {
    start_ = round_down(position, kPageSize);
    buffer_ = Buffer(std::max(std::min(ahead, size_), round_up(position + length - start_, kPageSize)));
    bad_sectors_.clear();
    for (std::size_t done = 0; done < buffer_.size();) {
      const std::size_t piece = std::min(buffer_.size() - done, size_ - (start_ + done) % size_);
      co_await read(done, piece, source);
      done += piece;
    }
  }

 private:
  std::size_t sector() const { return blocks_.device(0).alignment(); }

  // Halves what fails, down to a sector.
  Task<> read(std::size_t at, std::size_t length, Source source) {
    const std::uint64_t place = (start_ + at) % size_;
    const Bytes into = buffer_.bytes().subspan(at, length);
    const bool hopeless = bad_pages_.size() > kMostUnreadablePages;
    const Status status = co_await blocks_.read_bytes(0, offset_ + place, into, source);
    if (status) co_return;
    if (length > sector() && !hopeless) {
      const std::size_t half = round_up(length / 2, sector());
      co_await read(at, half, Source::kMedium);
      co_return co_await read(at + half, length - half, Source::kMedium);
    }
    blocks_.note(status.error());
    std::ranges::fill(into, std::byte{0});
    for (std::size_t bad = 0; bad < length; bad += sector()) {
      bad_sectors_.insert(start_ + at + bad);
      bad_pages_.insert(round_down(place + bad, kPageSize));
    }
  }

  Blocks& blocks_;
  std::uint64_t offset_;
  std::uint64_t size_;
  std::uint64_t start_ = 0;
  Buffer buffer_;
  std::set<std::uint64_t> bad_sectors_;  // By position, within the window.
  std::set<std::uint64_t> bad_pages_;
};

class JournalReader {
 public:
  JournalReader(Blocks& blocks, const Superblock& superblock)
      : blocks_(blocks),
        window_(blocks, superblock),
        position_(superblock.replay_from.position),
        end_(position_ + superblock.journal_size),
        next_(superblock.replay_from.sequence) {}

  Task<JournalContents> run() {
    // A bad read must not pass for the end of the journal, so the medium is asked again there.
    for (int misses = 0; misses <= kMediumReads && position_ < end_;) {
      if (misses > 0) co_await window_.move_to(position_, sizeof(FrameHeader), 2 * kPageSize, Source::kMedium);
      const bool found = co_await follow(misses > 0 ? Source::kMedium : Source::kAny);
      misses = found ? 0 : misses + 1;
    }
    const bool blind = blind_;
    for (; position_ < end_; position_ += kFrameAlignment) {
      if (window_.holds(position_, sizeof(FrameHeader)) && header_at(position_).position.value() != position_) continue;
      const std::optional<FrameHeader> header = co_await frame_at(position_, Source::kAny);
      if (!header) continue;
      take(*header, contents_.stranded);
      position_ -= kFrameAlignment;
    }

    const std::string device = blocks_.device(0).name();
    if (contents_.durable_end > next_) {
      contents_.whole =
          Error(ErrorCode::kCorrupt,
                fmt::format("{}: the journal is damaged at frame {}, which had been flushed", device, next_));
    } else if (blind) {
      contents_.whole =
          Error(ErrorCode::kIo, fmt::format("{}: the journal cannot be read where frame {} would be", device, next_));
    }
    contents_.unreadable = window_.bad_pages();
    co_return std::move(contents_);
  }

 private:
  FrameHeader header_at(std::uint64_t position) const {
    return load<FrameHeader>(window_.view(position, sizeof(FrameHeader)));
  }

  // Takes the next frame, which starts where the last ended or within the gap that may follow it.
  Task<bool> follow(Source source) {
    blind_ = false;
    for (std::uint64_t at = position_; at <= round_up(position_, kPageSize) && at < end_; at += kFrameAlignment) {
      const std::optional<FrameHeader> header = co_await frame_at(at, source);
      if (!header || header->sequence.value() != next_) continue;
      take(*header, contents_.frames);
      ++next_;
      co_return true;
    }
    co_return false;
  }

  // The header of a sound frame at `position`, which the window then holds.
  Task<std::optional<FrameHeader>> frame_at(std::uint64_t position, Source source) {
    if (!window_.holds(position, sizeof(FrameHeader)))
      co_await window_.move_to(position, sizeof(FrameHeader), kMiB, source);
    const FrameHeader header = header_at(position);
    const std::size_t length = sizeof header + header.length.value();
    blind_ = blind_ || !window_.readable(position, sizeof header);
    if (header.position.value() != position || length > end_ - position) co_return std::nullopt;
    if (!window_.holds(position, length)) co_await window_.move_to(position, length, kMiB, source);
    const ConstBytes summed = window_.view(position, length).subspan(sizeof header.checksum);
    if (blocks_.checksum().wide(summed) == header.checksum.value()) co_return header;
    blind_ = blind_ || !window_.readable(position, length);
    co_return std::nullopt;
  }

  void take(const FrameHeader& header, std::vector<JournalFrame>& frames) {
    const std::uint64_t position = header.position.value();
    const ConstBytes records = window_.view(position + sizeof header, header.length.value());
    frames.push_back({header.sequence.value(), std::string(to_text(records))});
    contents_.durable_end = std::max(contents_.durable_end, header.durable.value());
    position_ = position + round_up(sizeof header + records.size(), kFrameAlignment);
  }

  Blocks& blocks_;
  RingWindow window_;
  JournalContents contents_;
  std::uint64_t position_;
  std::uint64_t end_;
  std::uint64_t next_;
  bool blind_ = false;  // What could have been the next frame cannot be read.
};

}  // namespace

Task<JournalContents> read_journal(Blocks& blocks, const Superblock& superblock) {
  JournalReader reader(blocks, superblock);
  co_return co_await reader.run();
}

Task<> wipe_journal_pages(Blocks& blocks, const Superblock& superblock, const std::set<std::uint64_t>& pages) {
  const Buffer zeros = Buffer::zeroed(kPageSize);
  for (const std::uint64_t page : pages) {
    const Status written = co_await blocks.device(0).write(superblock.journal_offset + page, zeros.bytes());
    if (!written) blocks.note(written.error());
  }
}

}  // namespace coppice::engine
