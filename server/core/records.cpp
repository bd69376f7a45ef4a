#include "server/core/records.h"

#include <boost/json/parse.hpp>
#include <boost/json/serialize.hpp>
#include <boost/json/value.hpp>
#include <cmath>
#include <stdexcept>

namespace coppice::server {
namespace {

namespace json = boost::json;

constexpr std::uint64_t kVersion = 1;
constexpr std::chrono::seconds kLatestTime{9'000'000'000};  // The system's clock can still count it in nanoseconds.
constexpr std::array<const char*, 3> kWriteCacheNames{"auto", "on", "off"};

std::string text_of(const json::value& value) { return std::string(value.as_string()); }

template <class Number>
void read_number(const json::value& object, const char* key, Number& number) {
  if (const json::value* value = object.as_object().if_contains(key)) number = value->to_number<Number>();
}

// Counted from 1970, in the type's own unit.
template <class Time>
Time time_of(const json::value& value) {
  const typename Time::duration since(value.as_int64());
  if (since.count() < 0 || since > kLatestTime) throw std::invalid_argument("time");
  return Time(since);
}

json::object to_json(const config::VolumeOptions& options) {
  json::object object;
  if (options.write_cache) object["write_cache"] = kWriteCacheNames[static_cast<std::size_t>(*options.write_cache)];
  if (options.limits) object["limits"] = {{"iops", options.limits->iops}, {"bandwidth", options.limits->bandwidth}};
  if (options.snapshots) {
    const config::Retention& keep = options.snapshots->keep;
    object["snapshots"] = {{"every", options.snapshots->every.count()},
                           {"last", keep.last},
                           {"hourly", keep.hourly},
                           {"daily", keep.daily},
                           {"weekly", keep.weekly},
                           {"monthly", keep.monthly}};
  }
  if (options.warn_at) object["warn_at"] = std::llround(*options.warn_at * 1000);  // Thousandths of a percent.
  if (options.naa) object["naa"] = *options.naa;
  if (options.serial) object["serial"] = *options.serial;
  return object;
}

config::Schedule schedule_of(const json::value& value) {
  config::Schedule schedule{.every = std::chrono::seconds(value.at("every").to_number<std::uint32_t>())};
  read_number(value, "last", schedule.keep.last);
  read_number(value, "hourly", schedule.keep.hourly);
  read_number(value, "daily", schedule.keep.daily);
  read_number(value, "weekly", schedule.keep.weekly);
  read_number(value, "monthly", schedule.keep.monthly);
  return schedule;
}

config::VolumeOptions options_of(const json::object& object) {
  config::VolumeOptions options;
  if (const json::value* value = object.if_contains("write_cache")) {
    const auto* name = std::ranges::find(kWriteCacheNames, text_of(*value));
    if (name == kWriteCacheNames.end()) throw std::invalid_argument("write_cache");
    options.write_cache = static_cast<config::WriteCache>(name - kWriteCacheNames.begin());
  }
  if (const json::value* value = object.if_contains("limits")) {
    read_number(*value, "iops", options.limits.emplace().iops);
    read_number(*value, "bandwidth", options.limits->bandwidth);
  }
  if (const json::value* value = object.if_contains("snapshots")) options.snapshots = schedule_of(*value);
  if (const json::value* value = object.if_contains("warn_at")) options.warn_at = value->to_number<double>() / 1000;
  if (const json::value* value = object.if_contains("serial")) options.serial = text_of(*value);
  if (const json::value* value = object.if_contains("naa")) {
    if (!config::parse_naa(text_of(*value))) throw std::invalid_argument("naa");
    options.naa = *config::parse_naa(text_of(*value));
  }
  return options;
}

template <class Texts>
json::array to_array(const Texts& texts) {
  json::array array;
  for (const std::string& text : texts) array.emplace_back(text);
  return array;
}

// Boost.JSON throws at whatever has the wrong shape.
template <class Record, class Read>
Result<Record> decode(const std::string& stored, const std::string& owner, Read read) {
  try {
    const json::value value = json::parse(stored);
    if (value.at("version").to_number<std::uint64_t>() > kVersion) {
      return Error(ErrorCode::kUnsupported,
                   "a newer release of Coppice wrote the pool's record of " + owner + "; upgrade Coppice");
    }
    return read(value);
  } catch (const std::exception&) {
    return Error(ErrorCode::kCorrupt, "the pool's record of " + owner + " makes no sense");
  }
}

}  // namespace

config::VolumeOptions overlay(config::VolumeOptions base, const config::VolumeOptions& change) {
  if (change.write_cache) base.write_cache = change.write_cache;
  if (change.limits) base.limits = change.limits;
  if (change.snapshots) base.snapshots = change.snapshots;
  if (change.warn_at) base.warn_at = std::round(*change.warn_at * 1000) / 1000;
  if (change.naa) base.naa = change.naa;
  if (change.serial) base.serial = change.serial;
  return base;
}

config::VolumeOptions VolumeRecord::effective() const { return overlay(own, declared); }

std::optional<std::string> encode(const VolumeRecord& record) {
  if (record == VolumeRecord{}) return std::nullopt;
  return json::serialize(json::object{{"version", kVersion},
                                      {"own", to_json(record.own)},
                                      {"declared", to_json(record.declared)},
                                      {"declared_labels", to_array(record.declared_labels)}});
}

Result<VolumeRecord> read_record(const engine::DiskInfo& disk) {
  const auto stored = disk.attributes.find(kVolumeAttribute);
  if (stored == disk.attributes.end()) return VolumeRecord{};
  return decode<VolumeRecord>(stored->second, "volume " + disk.name, [](const json::value& value) {
    VolumeRecord record;
    record.own = options_of(value.at("own").as_object());
    record.declared = options_of(value.at("declared").as_object());
    for (const json::value& key : value.at("declared_labels").as_array()) record.declared_labels.insert(text_of(key));
    return record;
  });
}

std::optional<std::string> encode(const TargetRecord& record) {
  if (record == TargetRecord{}) return std::nullopt;
  json::array chap;
  for (const config::Chap& account : record.chap) {
    chap.push_back(json::object{{"user", account.user},
                                {"secret", account.secret},
                                {"mutual_user", account.mutual_user},
                                {"mutual_secret", account.mutual_secret}});
  }
  json::array luns;  // Rows rather than objects, so that thousands fit in one property.
  for (const auto& [number, lun] : record.luns) {
    luns.push_back(json::array{number, static_cast<std::uint64_t>(lun.disk), lun.read_only ? 1 : 0});
  }
  return json::serialize(json::object{
      {"version", kVersion}, {"own", record.own}, {"allow", to_array(record.allow)}, {"chap", chap}, {"luns", luns}});
}

Result<TargetRecord> decode_target(const std::string& name, const std::string& stored) {
  return decode<TargetRecord>(stored, "target " + name, [](const json::value& value) {
    TargetRecord record{.own = value.at("own").as_bool()};
    for (const json::value& entry : value.at("allow").as_array()) record.allow.push_back(text_of(entry));
    for (const json::value& account : value.at("chap").as_array()) {
      config::Chap& chap = record.chap.emplace_back();
      chap.user = text_of(account.at("user"));
      chap.secret = text_of(account.at("secret"));
      chap.mutual_user = text_of(account.at("mutual_user"));
      chap.mutual_secret = text_of(account.at("mutual_secret"));
    }
    for (const json::value& row : value.at("luns").as_array()) {
      const auto number = row.at(0).to_number<std::uint16_t>();
      if (number > config::kMaxLun) throw std::invalid_argument("lun");
      record.luns[number] = {engine::DiskId{row.at(1).to_number<std::uint64_t>()}, row.at(2).to_number<int>() != 0};
    }
    return record;
  });
}

std::string encode(const LinkRecord& record) {
  json::object object{{"version", kVersion},
                      {"common", static_cast<std::uint64_t>(record.common)},
                      {"sending", static_cast<std::uint64_t>(record.sending)}};
  if (record.created) object["created"] = record.created->time_since_epoch().count();
  return json::serialize(object);
}

Result<LinkRecord> decode_link(const std::string& link, const std::string& stored) {
  return decode<LinkRecord>(stored, "link " + link, [](const json::value& value) {
    LinkRecord record{.common = engine::DiskId{value.at("common").to_number<std::uint64_t>()},
                      .sending = engine::DiskId{value.at("sending").to_number<std::uint64_t>()}};
    if (const json::value* created = value.as_object().if_contains("created")) {
      record.created = time_of<engine::Time>(*created);
    }
    return record;
  });
}

Result<LinkRecord> read_link(const engine::Pool& pool, engine::DiskId volume, const std::string& link) {
  const std::optional<std::string> stored = pool.property(volume, kLinkPropertyPrefix + link);
  return stored ? decode_link(link, *stored) : LinkRecord{};
}

std::string encode(const ScrubSummary& summary) {
  return json::serialize(json::object{{"version", kVersion},
                                      {"started", summary.started.time_since_epoch().count()},
                                      {"finished", summary.finished.time_since_epoch().count()},
                                      {"verified_bytes", summary.verified_bytes},
                                      {"damaged_bytes", summary.damaged_bytes},
                                      {"damaged_disks", summary.damaged_disks},
                                      {"problems", summary.problems},
                                      {"mended", summary.mended}});
}

Result<ScrubSummary> decode_scrub(const std::string& stored) {
  return decode<ScrubSummary>(stored, "the last scrub", [](const json::value& value) {
    const auto count = [&](const char* key) { return value.at(key).to_number<std::uint64_t>(); };
    return ScrubSummary{.started = time_of<std::chrono::sys_seconds>(value.at("started")),
                        .finished = time_of<std::chrono::sys_seconds>(value.at("finished")),
                        .verified_bytes = count("verified_bytes"),
                        .damaged_bytes = count("damaged_bytes"),
                        .damaged_disks = count("damaged_disks"),
                        .problems = count("problems"),
                        .mended = count("mended")};
  });
}

}  // namespace coppice::server
