#include "engine/store/catalog_log.h"

#include <set>

namespace coppice::engine {
namespace {

constexpr std::uint64_t kSegmentBlocks = 8;  // A segment ends with the entry that takes it past this.
constexpr std::uint64_t kSlack = 8;

std::uint64_t size_of(const EntryKey& key, const std::optional<std::string>& value) {
  return encode(key, value).size();
}

std::uint64_t size_of(const CatalogLog::Entries& entries) {
  std::uint64_t bytes = 0;
  for (const auto& [key, value] : entries) bytes += size_of(key, value);
  return bytes;
}

void list_blocks(const std::vector<CatalogLink>& links, std::vector<BlockNo>& blocks) {
  for (const CatalogLink& link : links) {
    for (const U48& copy : link.copies) blocks.push_back(BlockNo{copy.value()});
  }
}

}  // namespace

// At least the blocks that so many bytes of entries take.
std::uint64_t CatalogLog::packed(std::uint64_t bytes) const { return (bytes + bytes / kSegmentBlocks) / payload() + 2; }

// plan() keeps the chain within three times its packed size, and writes no more than that size at once.
std::uint64_t CatalogLog::reserve(std::uint64_t more) const {
  const std::uint64_t live = packed(bytes_ + growth_ + planned_growth_ + more);
  const std::uint64_t longest = 3 * live + kSlack;
  return 2 * (live + kSlack + longest - std::min(longest, chain_));
}

std::vector<CatalogLink> CatalogLog::links() const {
  std::vector<CatalogLink> links;
  for (const Segment& segment : segments_) links.insert(links.end(), segment.links.begin(), segment.links.end());
  return links;
}

bool CatalogLog::has(const CatalogLink& link) const {
  const auto same = [&](const CatalogLink& other) { return std::ranges::equal(bytes_of(other), bytes_of(link)); };
  return std::ranges::any_of(segments_,
                             [&](const Segment& segment) { return std::ranges::any_of(segment.links, same); });
}

std::vector<BlockNo> CatalogLog::all_blocks() const {
  std::vector<BlockNo> blocks;
  list_blocks(links(), blocks);
  return blocks;
}

// Notes that the newest segment has this entry.
void CatalogLog::index(const EntryKey& key, const std::optional<std::string>& value) {
  if (const auto old = places_.extract(key)) bytes_ -= old.mapped().bytes;
  if (!value) return;
  const Place place{first_segment_ + segments_.size() - 1, size_of(key, value)};
  places_.emplace(key, place);
  bytes_ += place.bytes;
  segments_.back().keys.push_back(key);
}

void CatalogLog::drop_oldest(Entries& changes, const Lookup& lookup, std::vector<BlockNo>& dropped) {
  const Segment& oldest = segments_.front();
  for (const EntryKey& key : oldest.keys) {
    const auto place = places_.find(key);
    if (place != places_.end() && place->second.segment == first_segment_ && !changes.contains(key)) {
      changes.emplace(key, lookup(key));
    }
  }
  list_blocks(oldest.links, dropped);
  chain_ -= oldest.links.size();
  segments_.pop_front();
  ++first_segment_;
}

std::vector<BlockNo> CatalogLog::plan(Entries& changes, const Lookup& lookup) {
  std::erase_if(changes, [&](const auto& change) { return !change.second && !places_.contains(change.first); });
  planned_growth_ = std::exchange(growth_, 0);
  std::uint64_t bytes = bytes_;
  for (const auto& [key, value] : changes) {
    if (const auto place = places_.find(key); place != places_.end()) bytes -= place->second.bytes;
    if (value) bytes += size_of(key, value);
  }
  const std::uint64_t live = packed(bytes);

  std::vector<BlockNo> dropped;
  const std::uint64_t changed = divide_up(size_of(changes), payload());
  if (changed > 0 && chain_ + changed > 2 * live) {
    while (!segments_.empty() && dropped.size() / 2 <= 2 * changed) drop_oldest(changes, lookup, dropped);
  }
  const std::uint64_t added = packed(size_of(changes));
  if (std::exchange(damaged_copies_, 0) > 0 || added > live || chain_ + added > 3 * live + kSlack) {
    while (!segments_.empty()) drop_oldest(changes, lookup, dropped);
    std::erase_if(changes, [&](const auto& change) {
      if (!change.second) index(change.first, std::nullopt);
      return !change.second;
    });
  }
  return dropped;
}

std::size_t CatalogLog::blocks_for(const Entries& changes) const {
  std::size_t blocks = 0;
  std::size_t segment = 0;
  for (const auto& [key, value] : changes) {
    segment += size_of(key, value);
    if (segment >= kSegmentBlocks * payload()) blocks += divide_up(std::exchange(segment, 0), payload());
  }
  return 2 * (blocks + divide_up(segment, payload()));
}

Buffer CatalogLog::append(const Entries& changes, const Runs& runs, Superblock& superblock) {
  std::vector<BlockNo> places;
  for (const Run& run : runs) {
    for (std::uint32_t at = 0; at < run.count; ++at) places.push_back(run.first + at);
  }
  const std::size_t count = places.size() / 2;  // The second half is a copy of the first.
  Buffer buffer = Buffer::zeroed(places.size() * blocks_.size());
  auto next = changes.begin();
  std::string segment;
  std::string_view rest;
  for (std::size_t at = 0; at < count; ++at) {
    CatalogBlockHeader header{};
    header.previous = superblock.catalog;
    header.starts_segment = rest.empty() ? 1 : 0;
    if (rest.empty()) {
      segments_.emplace_back();
      for (segment.clear(); next != changes.end() && segment.size() < kSegmentBlocks * payload(); ++next) {
        segment += encode(next->first, next->second);
        index(next->first, next->second);
      }
      rest = segment;
    }
    const std::string_view piece = rest.substr(0, payload());
    rest.remove_prefix(piece.size());
    header.length = piece.size();
    const Bytes block = buffer.bytes().subspan(at * blocks_.size(), blocks_.size());
    std::memcpy(block.data(), &header, sizeof header);
    std::memcpy(block.data() + sizeof header, piece.data(), piece.size());
    std::memcpy(buffer.data() + (count + at) * blocks_.size(), block.data(), block.size());
    superblock.catalog = {{U48(raw(places[at])), U48(raw(places[count + at]))},
                          U32(blocks_.checksum().of_block(block, Salt::kCatalog))};
    segments_.back().links.push_back(superblock.catalog);
  }
  INVARIANT(next == changes.end() && rest.empty());
  superblock.catalog_blocks = chain_ += count;
  planned_growth_ = 0;
  return buffer;
}

Task<Status> CatalogLog::read_block(const CatalogLink& link, Bytes into) {
  const Buffer other(into.size());
  const std::uint32_t checksum = link.checksum.value();
  const Task<Status> second =
      blocks_.read_checked(BlockNo{link.copies[1].value()}, checksum, Salt::kCatalog, other.bytes());
  const Status first_read =
      co_await blocks_.read_checked(BlockNo{link.copies[0].value()}, checksum, Salt::kCatalog, into);
  const Status second_read = co_await second;
  if (!first_read || !second_read) ++damaged_copies_;
  if (first_read) co_return {};
  if (!second_read)
    co_return Error(second_read.error().code,
                    "both copies of a catalogue block are lost: " + second_read.error().message);
  std::memcpy(into.data(), other.data(), into.size());
  co_return {};
}

Task<Result<CatalogLog::Entries>> CatalogLog::load(const Superblock& superblock,
                                                   const std::function<bool(BlockNo)>& valid) {
  const Error nonsense(ErrorCode::kCorrupt, "the catalogue makes no sense");
  const Buffer block(blocks_.size());
  std::deque<std::pair<Segment, std::string>> found;
  std::set<std::uint64_t> seen;
  bool whole = true;
  CatalogLink link = superblock.catalog;
  for (; chain_ < superblock.catalog_blocks; ++chain_) {
    for (const U48& copy : link.copies) {
      if (!valid(BlockNo{copy.value()}) || !seen.insert(copy.value()).second) co_return nonsense;
    }
    CO_TRY(co_await read_block(link, block.bytes()));
    const auto header = coppice::load<CatalogBlockHeader>(block.bytes());
    if (header.length.value() > payload()) co_return nonsense;
    if (whole) found.emplace_front();
    auto& [segment, text] = found.front();
    segment.links.insert(segment.links.begin(), link);
    text.insert(0, to_text(block.bytes().subspan(sizeof header, header.length.value())));
    whole = header.starts_segment.value() != 0;
    link = header.previous;
  }
  if (!whole) co_return nonsense;

  Entries entries;
  for (auto& [segment, text] : found) {
    segments_.push_back(std::move(segment));
    for (Decoder decoder(text); !decoder.at_end();) {
      EntryKey key;
      std::optional<std::string> value;
      decoder(key, value);
      if (!decoder.ok()) co_return nonsense;
      index(key, value);
      entries[key] = std::move(value);
    }
  }
  std::erase_if(entries, [](const auto& entry) { return !entry.second; });
  co_return entries;
}

}  // namespace coppice::engine
