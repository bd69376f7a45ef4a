#include "engine/format/records.h"

namespace coppice::engine {
namespace {

struct RecordHeader {
  std::uint8_t type;
  boost::endian::little_uint24_buf_t length;
};
static_assert(sizeof(RecordHeader) == 4);

template <std::size_t kType = 0>
std::optional<Record> decode_record(std::size_t type, std::string_view body) {
  if constexpr (kType == std::variant_size_v<Record>) {
    return std::nullopt;
  } else {
    if (type != kType) return decode_record<kType + 1>(type, body);
    Record record(std::in_place_index<kType>);
    if (!decode(body, std::get<kType>(record))) return std::nullopt;
    return record;
  }
}

}  // namespace

void encode_record(const Record& record, std::string& out) {
  const std::size_t start = out.size();
  out.append(sizeof(RecordHeader), '\0');
  std::visit(Encoder(out), record);
  RecordHeader header{.type = static_cast<std::uint8_t>(record.index())};
  header.length = static_cast<std::uint32_t>(out.size() - start - sizeof header);
  std::memcpy(&out[start], &header, sizeof header);
}

std::optional<Record> take_record(std::string_view& bytes) {
  const auto header = load<RecordHeader>(to_bytes(bytes));
  const std::size_t end = sizeof header + header.length.value();
  if (end > bytes.size()) return std::nullopt;
  const std::string_view body = bytes.substr(sizeof header, header.length.value());
  bytes.remove_prefix(end);
  return decode_record(header.type, body);
}

}  // namespace coppice::engine
