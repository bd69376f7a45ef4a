#include "server/replication/header.h"

#include <algorithm>
#include <boost/json/parse.hpp>
#include <boost/json/serialize.hpp>
#include <boost/json/value.hpp>

#include "config/settings.h"
#include "engine/pool.h"

namespace coppice::replication {
namespace {

namespace json = boost::json;

// In 2255, which the system's clock can still count in nanoseconds.
constexpr engine::Time kLatestTime{std::chrono::seconds(9'000'000'000)};

// Boost.JSON throws at whatever has the wrong shape.
Header header_of(const json::value& value) {
  const auto text = [](const json::value& member) { return std::string(member.as_string()); };
  const auto number = [](const json::value& member) {
    return member.is_uint64() ? member.get_uint64() : json::value(member.as_int64()).to_number<std::uint64_t>();
  };
  Header header{.name = text(value.at("name")),
                .identity = text(value.at("identity")),
                .lineage = text(value.at("lineage")),
                .created = engine::Time(engine::Time::duration(value.at("created").as_int64())),
                .automatic = value.at("automatic").as_bool(),
                .size = number(value.at("size")),
                .sector_size = json::value(number(value.at("sector_size"))).to_number<std::uint32_t>(),
                .start = number(value.at("start"))};
  for (const json::value& mask : value.at("masks").as_array()) {
    header.masks.push_back({number(mask.at("offset")), number(mask.at("length"))});
  }
  for (const auto& label : value.at("labels").as_object()) header.labels[label.key()] = text(label.value());
  if (const json::value& base = value.at("base"); !base.is_null()) {
    header.base = {text(base.at("name")), text(base.at("identity")), base.at("foreign").as_bool()};
  }
  return header;
}

bool is_identity(const std::string& text) {
  return text.size() == 36 && text.find_first_not_of("0123456789abcdef-") == std::string::npos;
}

bool is_snapshot_name(std::string_view text) {
  const std::size_t at = text.find('@');
  return at != std::string_view::npos && engine::check_name(text.substr(0, at)) &&
         engine::check_name(text.substr(at + 1));
}

bool masks_fit(const Header& header) {
  std::uint64_t earliest = 0;
  for (const engine::Range& mask : header.masks) {
    if (mask.offset < earliest || mask.offset > header.size || mask.length > header.size - mask.offset) return false;
    if (mask.length == 0 || mask.offset % header.sector_size != 0 || mask.length % header.sector_size != 0)
      return false;
    earliest = mask.end() + 1;
  }
  return header.masks.size() <= engine::kMaxMasks;
}

// Null if nothing is.
const char* what_is_wrong(const Header& header) {
  if (!engine::check_name(header.name)) return "name";
  if (!is_identity(header.identity) || !is_identity(header.lineage)) return "identity";
  if (header.created < engine::Time() || header.created > kLatestTime) return "time";
  if (header.sector_size != 512 && header.sector_size != 4096) return "sector size";
  if (header.size == 0 || header.size > engine::kMaxVolumeSize || header.size % header.sector_size != 0) return "size";
  if (header.start > header.size) return "start";
  if (!masks_fit(header)) return "mask";
  if (header.base && !(is_snapshot_name(header.base->name) && is_identity(header.base->identity))) return "base";
  for (const auto& [key, value] : header.labels) {
    if (!config::check_label(key, value)) return "label";
  }
  return nullptr;
}

}  // namespace

std::string encode_header(const Header& header) {
  json::array masks;
  for (const engine::Range& mask : header.masks) masks.push_back({{"offset", mask.offset}, {"length", mask.length}});
  json::object labels;
  for (const auto& [key, value] : header.labels) labels[key] = value;
  json::value base;
  if (header.base) {
    base = {{"name", header.base->name}, {"identity", header.base->identity}, {"foreign", header.base->foreign}};
  }
  return json::serialize(json::object{{"name", header.name},
                                      {"identity", header.identity},
                                      {"lineage", header.lineage},
                                      {"created", header.created.time_since_epoch().count()},
                                      {"automatic", header.automatic},
                                      {"size", header.size},
                                      {"sector_size", header.sector_size},
                                      {"masks", masks},
                                      {"labels", labels},
                                      {"base", base},
                                      {"start", header.start}});
}

Result<Header> decode_header(std::string_view text) {
  Header header;
  try {
    header = header_of(json::parse(text));
  } catch (const std::exception&) {
    return Error(ErrorCode::kInvalid, "its header makes no sense");
  }
  if (const char* wrong = what_is_wrong(header)) {
    return Error(ErrorCode::kInvalid, std::string("its header gives an impossible ") + wrong);
  }
  return header;
}

bool hides(const std::vector<engine::Range>& masks, engine::Range range) {
  return std::ranges::any_of(
      masks, [&](const engine::Range& mask) { return mask.offset <= range.offset && range.end() <= mask.end(); });
}

}  // namespace coppice::replication
