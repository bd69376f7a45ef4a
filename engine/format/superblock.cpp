#include "engine/format/superblock.h"

#include <fmt/core.h>

#include <bit>

#include "base/random.h"
#include "engine/format/checksum.h"

namespace coppice::engine {
namespace {

constexpr std::array<char, 8> kMagic = {'C', 'O', 'P', 'P', 'I', 'C', 'E', '\n'};
constexpr std::size_t kMaxMemberName = 4096;
constexpr std::uint64_t kMinJournal = 128 * kKiB;
constexpr std::uint64_t kMaxJournal = kGiB;
constexpr std::uint64_t kMaxCounter = 1ULL << 62;

std::uint64_t checksum_of(ConstBytes superblock) {
  return Checksum(0).wide(superblock.subspan(offsetof(SuperblockHeader, format_version)));
}

// Fails with kNotFound if there is no mark, and with kCorrupt if there is one but no superblock.
Task<Result<Superblock>> read_copy(Device& device, std::uint64_t offset) {
  if (device.size() < offset + kPageSize) co_return Error(ErrorCode::kNotFound, "too small");
  Buffer buffer(kPageSize);
  CO_TRY(co_await device.read_medium(offset, buffer.bytes()));
  const auto header = load<SuperblockHeader>(buffer.bytes());
  if (header.magic != kMagic) co_return Error(ErrorCode::kNotFound, "no mark");

  const Error damaged(ErrorCode::kCorrupt, fmt::format("{}: both superblocks are damaged", device.name()));
  const std::size_t length = header.length.value();
  if (length < sizeof header || length > kSuperblockOffsets[1] || device.size() < kHeaderArea) co_return damaged;
  if (length > kPageSize) {
    buffer = Buffer(round_up(length, kPageSize));
    CO_TRY(co_await device.read_medium(offset, buffer.bytes()));
  }
  const ConstBytes bytes = buffer.bytes().first(length);
  if (checksum_of(bytes) != header.checksum.value()) co_return damaged;
  if (header.format_version.value() != kFormatVersion || header.required_features.value() != 0) {
    co_return Error(ErrorCode::kUnsupported,
                    fmt::format("{} was written by a newer release (format {}, features {:#x}); upgrade Coppice",
                                device.name(), header.format_version.value(), header.required_features.value()));
  }
  Superblock superblock;
  superblock.pool = header.pool;
  superblock.writing_features = header.writing_features.value();
  if (!decode(to_text(bytes.subspan(sizeof header)), superblock) || !check_geometry(superblock)) co_return damaged;
  co_return superblock;
}

}  // namespace

Status check_geometry(const Superblock& superblock) {
  const auto invalid = [](std::string why) { return Error(ErrorCode::kInvalid, std::move(why)); };
  const std::uint64_t block = superblock.block_size;
  if (!std::has_single_bit(block) || block < kKiB || block > 64 * kKiB) {
    return invalid("the block size must be a power of two from 1 KiB to 64 KiB");
  }
  const std::uint32_t region = superblock.region_blocks;
  if (!std::has_single_bit(region) || region < 64 || region > kMaxRegionBlocks) {
    return invalid(fmt::format("a region must be a power of two from 64 to {} blocks", kMaxRegionBlocks));
  }
  const std::uint64_t journal = superblock.journal_size;
  if (journal < kMinJournal || journal > kMaxJournal || journal % kPageSize != 0) {
    return invalid("the journal must be from 128 KiB to 1 GiB");
  }
  if (superblock.members.size() > kMaxMembers || superblock.member >= superblock.members.size()) {
    return invalid(fmt::format("a pool has from 1 to {} devices", kMaxMembers));
  }
  for (const Member& member : superblock.members) {
    if (member.name.size() > kMaxMemberName) return invalid("a device's name is too long");
    if (member.data_start < kHeaderArea || member.data_start > kTiB || member.data_start % block != 0) {
      return invalid(fmt::format("{}: its data starts in the wrong place", member.name));
    }
    const std::uint64_t least = member.data_start + std::max(4 * kMiB, 256 * block);
    if (member.size < least) {
      return invalid(fmt::format("{} is too small: it needs at least {} MiB", member.name, divide_up(least, kMiB)));
    }
    if (member.size / block > 1ULL << kOffsetBits) {
      return invalid(
          fmt::format("{} is too large: the limit is {} PiB with this block size", member.name, block / kKiB));
    }
  }
  if (superblock.journal_offset < kHeaderArea || superblock.journal_offset > kTiB ||
      superblock.journal_offset % kPageSize != 0 ||
      superblock.journal_offset + journal > superblock.members[0].data_start ||
      superblock.replay_from.position % 512 != 0 || superblock.replay_from.position > kMaxCounter ||
      superblock.replay_from.sequence > kMaxCounter || superblock.next_id == 0 || superblock.next_id >> 47 != 0) {
    return invalid("the journal or a counter is out of range");
  }
  return {};
}

Task<Result<std::optional<Label>>> read_label(Device& device) {
  std::vector<Result<Superblock>> copies;
  for (const std::uint64_t offset : kSuperblockOffsets) {
    Result<Superblock> copy = co_await read_copy(device, offset);
    if (!copy) copy = co_await read_copy(device, offset);  // The fault may pass.
    if (!copy && copy.error().code == ErrorCode::kUnsupported) co_return copy.error();
    copies.push_back(std::move(copy));
  }
  if (!copies[0] && !copies[1]) {
    for (const Result<Superblock>& copy : copies) {
      if (copy.error().code != ErrorCode::kNotFound) co_return copy.error();
    }
    co_return std::optional<Label>();
  }
  Label label;
  label.newest_copy = !copies[0] || (copies[1] && copies[1]->generation > copies[0]->generation) ? 1 : 0;
  label.newest = *copies[label.newest_copy];
  const Result<Superblock>& other = copies[1 - label.newest_copy];
  label.other_intact = other && other->pool == label.newest.pool;
  label.other_current = label.other_intact && other->generation == label.newest.generation;
  co_return std::optional(std::move(label));
}

Task<Status> write_superblock(Device& device, const Superblock& superblock, std::size_t copy) {
  const std::string body = encode(superblock);
  SuperblockHeader header{};
  header.magic = kMagic;
  header.format_version = kFormatVersion;
  header.length = sizeof header + body.size();
  header.writing_features = superblock.writing_features;
  header.pool = superblock.pool;
  const Buffer buffer = Buffer::zeroed(round_up(header.length.value(), kPageSize));
  std::memcpy(buffer.data(), &header, sizeof header);
  std::ranges::copy(to_bytes(body), buffer.data() + sizeof header);
  header.checksum = checksum_of(buffer.bytes().first(header.length.value()));
  std::memcpy(buffer.data(), &header, sizeof header);
  co_return co_await device.write(kSuperblockOffsets.at(copy), buffer.bytes());
}

Task<Status> write_label(Device& device, const Superblock& superblock) {
  for (std::size_t copy = 0; copy < kSuperblockOffsets.size(); ++copy) {
    CO_TRY(co_await write_superblock(device, superblock, copy));
    CO_TRY(co_await device.flush());
  }
  co_return {};
}

Uuid random_uuid() {
  Uuid uuid{};
  fill_random(std::as_writable_bytes(std::span(uuid)));
  uuid[6] = (uuid[6] & 0x0fU) | 0x40U;  // RFC 9562, version 4.
  uuid[8] = (uuid[8] & 0x3fU) | 0x80U;
  return uuid;
}

std::string to_string(const Uuid& uuid) {
  std::string text;
  for (std::size_t at = 0; at < uuid.size(); ++at) {
    if (at >= 4 && at <= 10 && at % 2 == 0) text += '-';
    text += fmt::format("{:02x}", uuid[at]);
  }
  return text;
}

}  // namespace coppice::engine
