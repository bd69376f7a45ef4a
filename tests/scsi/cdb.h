// CDBs and parameter lists as strings of bytes, spelt out apart from the layouts that the server uses.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace coppice::testing {

inline std::string hex(std::string_view digits) {
  std::string bytes;
  std::string pair;
  for (const char digit : digits) {
    if (digit != ' ') pair += digit;
    if (pair.size() < 2) continue;
    bytes += static_cast<char>(std::stoi(pair, nullptr, 16));
    pair.clear();
  }
  return bytes;
}

inline std::string big_endian(std::uint64_t value, std::size_t width) {
  std::string bytes(width, '\0');
  for (; width != 0; value >>= 8) bytes[--width] = static_cast<char>(value);
  return bytes;
}

inline std::uint64_t number_at(std::string_view bytes, std::size_t offset, std::size_t width) {
  std::uint64_t value = 0;
  for (std::size_t at = offset; at < offset + width; ++at) value = value << 8 | static_cast<std::uint8_t>(bytes.at(at));
  return value;
}

inline std::string zeros(std::size_t size) { return std::string(size, '\0'); }
inline std::string sectors_of(char fill, std::size_t count = 1) { return std::string(count * 512, fill); }

// A CDB with its data-out, and how much data-in the initiator takes.
struct Call {
  std::string cdb;
  std::string out;
  std::uint32_t in = 0;
  std::uint64_t arrival = UINT64_MAX;
};

struct Span {
  std::uint64_t lba = 0;
  std::uint32_t sectors = 0;
};

inline Call ask(std::string_view cdb, std::uint32_t in = 4096) { return {hex(cdb), "", in}; }
inline Call test_unit_ready() { return {zeros(6)}; }

// `start` is the operation code and the flags, in hex.
inline Call block_16(std::string_view start, Span span, std::string out = "") {
  return {hex(start) + big_endian(span.lba, 8) + big_endian(span.sectors, 4) + zeros(2), std::move(out)};
}

inline Call read_16(std::uint64_t lba, std::uint32_t sectors = 1) {
  return {block_16("88 00", {lba, sectors}).cdb, "", sectors * 512};
}

inline Call write_16(std::uint64_t lba, const std::string& data) {
  return block_16("8a 00", {lba, static_cast<std::uint32_t>(data.size() / 512)}, data);
}

inline std::string range_list(const std::vector<Span>& spans) {
  std::string list;
  for (const Span& span : spans) list += big_endian(span.lba, 8) + big_endian(span.sectors, 4) + zeros(4);
  return list;
}

inline Call unmap(const std::vector<Span>& spans) {
  const std::string ranges = range_list(spans);
  const std::string list = big_endian(ranges.size() + 6, 2) + big_endian(ranges.size(), 2) + zeros(4) + ranges;
  return {hex("42 00 00000000 00") + big_endian(list.size(), 2) + zeros(1), list};
}

enum ReserveAction : std::uint8_t {
  kRegister,
  kReserve,
  kRelease,
  kClear,
  kPreempt,
  kPreemptAndAbort,
  kRegisterAndIgnore,
  kRegisterAndMove,
};

inline Call reserve_out(ReserveAction action, int type, std::uint64_t key, std::uint64_t action_key = 0,
                        int flags = 0) {
  return {hex("5f") + big_endian(action, 1) + big_endian(type, 1) + hex("0000 00000018 00"),
          big_endian(key, 8) + big_endian(action_key, 8) + zeros(4) + big_endian(flags, 1) + zeros(3)};
}

inline Call register_key(std::uint64_t key, int flags = 0) { return reserve_out(kRegister, 0, 0, key, flags); }
inline Call read_keys() { return ask("5e 00 0000000000 1000 00"); }
inline Call read_full_status() { return ask("5e 03 0000000000 1000 00"); }

inline Call copy_out(int action, std::uint32_t list_id, const std::string& list) {
  return {hex("83") + big_endian(action, 1) + zeros(4) + big_endian(list_id, 4) + big_endian(list.size(), 4) + zeros(2),
          list};
}

// From the first of two disks, named by their NAAs, to the second. The list identifier is 7.
inline Call extended_copy(const std::string& from, const std::string& to,
                          const std::vector<std::pair<Span, std::uint64_t>>& moves) {
  std::string devices;
  for (const std::string& naa : {from, to}) {
    devices += hex("e4 00 0000 01 03 00") + big_endian(naa.size(), 1) + naa + zeros(24 - naa.size());
  }
  std::string segments;
  for (const auto& [source, lba] : moves) {
    segments += hex("02 00 0018 0000 0001 0000") + big_endian(source.sectors, 2) + big_endian(source.lba, 8) +
                big_endian(lba, 8);
  }
  return copy_out(0, 0, hex("07 00 0040 00000000") + big_endian(segments.size(), 4) + zeros(4) + devices + segments);
}

// The list identifier is 1.
inline Call populate_token(const std::vector<Span>& spans, std::uint32_t timeout = 0) {
  const std::string ranges = range_list(spans);
  return copy_out(0x10, 1,
                  big_endian(14 + ranges.size(), 2) + zeros(2) + big_endian(timeout, 4) + zeros(6) +
                      big_endian(ranges.size(), 2) + ranges);
}

// The list identifier is 2.
inline Call write_using_token(const std::string& token, const std::vector<Span>& spans, std::uint64_t offset = 0,
                              int flags = 0) {
  const std::string ranges = range_list(spans);
  return copy_out(0x11, 2,
                  big_endian(534 + ranges.size(), 2) + big_endian(flags, 1) + zeros(5) + big_endian(offset, 8) + token +
                      zeros(6) + big_endian(ranges.size(), 2) + ranges);
}

inline Call token_information(std::uint32_t list_id) {
  return {hex("84 07") + big_endian(list_id, 4) + hex("00000000 00001000 00 00"), "", 4096};
}

inline std::string token_in(const std::string& information) { return information.substr(38, 512); }
inline std::string zero_token() { return hex("ffff0001 0000 01f8") + zeros(504); }

// How a command ended, in words that a failed expectation can print.
inline constexpr const char* kGood = "GOOD";
inline constexpr const char* kConflict = "RESERVATION CONFLICT";
inline constexpr const char* kTaskAborted = "TASK ABORTED";

// `sense` is the key, the code and its qualifier, a byte each. The result is one of the above, or like "05/24/00".
inline std::string verdict_of(int status, std::uint32_t sense) {
  if (status == 0x00) return kGood;
  if (status == 0x18) return kConflict;
  if (status == 0x40) return kTaskAborted;
  if (status != 0x02) return "status " + std::to_string(status);
  std::string text;
  for (int shift = 20; shift >= 0; shift -= 4) {
    text += "0123456789ABCDEF"[sense >> shift & 0xF];
    if (shift == 16 || shift == 8) text += '/';
  }
  return text;
}

}  // namespace coppice::testing
