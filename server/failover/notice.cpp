#include "server/failover/notice.h"

#include <bit>
#include <boost/json/parse.hpp>
#include <boost/json/serialize.hpp>
#include <boost/json/value_from.hpp>
#include <boost/json/value_to.hpp>
#include <stdexcept>

namespace coppice::server {
namespace {

namespace json = boost::json;

constexpr std::uint64_t kNoticeVersion = 1;

scsi::LunOutline read_lun(const json::value& value) {
  scsi::LunOutline lun{.naa = json::value_to<decltype(lun.naa)>(value.at("naa")),
                       .serial = std::string(value.at("serial").as_string()),
                       .size = value.at("size").to_number<std::uint64_t>(),
                       .sector_size = value.at("sector_size").to_number<std::uint32_t>(),
                       .block_size = value.at("block_size").to_number<std::uint32_t>(),
                       .read_only = value.at("read_only").as_bool()};
  if ((lun.sector_size != 512 && lun.sector_size != 4096) || !std::has_single_bit(lun.block_size) ||
      lun.size < lun.sector_size || !config::check_serial(lun.serial)) {
    throw std::invalid_argument("lun");
  }
  return lun;
}

NoticedTarget read_target(const std::string& name, const json::value& value) {
  NoticedTarget target;
  if (const json::value* access = value.as_object().if_contains("access")) {
    const Result<TargetRecord> record = decode_target(name, std::string(access->as_string()));
    if (!record) throw std::invalid_argument("access");
    target.access = *record;
  }
  for (const json::value& lun : value.at("luns").as_array()) {
    const auto number = lun.at("lun").to_number<std::uint16_t>();
    if (number > config::kMaxLun) throw std::invalid_argument("lun");
    target.luns[number] = read_lun(lun);
  }
  return target;
}

}  // namespace

std::string encode_notice(const Notice& notice) {
  json::object targets;
  for (const auto& [name, target] : notice) {
    json::array luns;
    for (const auto& [number, lun] : target.luns) {
      luns.push_back(json::object{{"lun", number},
                                  {"naa", json::value_from(lun.naa)},
                                  {"serial", lun.serial},
                                  {"size", lun.size},
                                  {"sector_size", lun.sector_size},
                                  {"block_size", lun.block_size},
                                  {"read_only", lun.read_only}});
    }
    json::object& entry = targets[name].emplace_object();
    entry["luns"] = std::move(luns);
    if (target.access) entry["access"] = encode(*target.access).value_or("");
  }
  return json::serialize(json::object{{"version", kNoticeVersion}, {"targets", std::move(targets)}});
}

// Boost.JSON throws at whatever has the wrong shape.
Result<Notice> decode_notice(const std::string& text) {
  Notice notice;
  if (text.empty()) return notice;
  try {
    const json::value value = json::parse(text);
    if (value.at("version").to_number<std::uint64_t>() > kNoticeVersion) {
      return Error(ErrorCode::kUnsupported, "the active server is of a newer release; upgrade this one");
    }
    for (const auto& [name, target] : value.at("targets").as_object()) notice[name] = read_target(name, target);
    return notice;
  } catch (const std::exception&) {
    return Error(ErrorCode::kCorrupt, "the active server's list of LUNs makes no sense");
  }
}

}  // namespace coppice::server
