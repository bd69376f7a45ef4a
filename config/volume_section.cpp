#include <fmt/format.h>

#include <algorithm>
#include <set>

#include "config/sections.h"

namespace coppice::config {
namespace {

constexpr std::uint64_t kMaxVolumeSize = 16 * kPiB;
constexpr std::uint64_t kMostKept = 1'000'000;

void read_size(const Field& field, VolumeSettings& volume) {
  const std::optional<std::uint64_t> size = field.size(kMiB);
  if (size && (*size == 0 || *size > kMaxVolumeSize)) return field.fail("must be more than zero and at most 16PiB");
  assign(volume.size, size);
}

void read_sector_size(const Field& field, VolumeSettings& volume) {
  const std::optional<std::uint64_t> size = field.size(0);
  if (!size) return;
  if (*size != 512 && *size != 4096) return field.fail("must be 512 or 4096");
  volume.sector_size = static_cast<std::uint32_t>(*size);
}

Result<WriteCache> parse_write_cache(const std::string& typed) {
  if (to_lower(typed) == "auto") return WriteCache::kAuto;
  if (const std::optional<bool> on = parse_flag(typed)) return *on ? WriteCache::kOn : WriteCache::kOff;
  return Error(ErrorCode::kInvalid, fmt::format("\"{}\" is none of auto, true, false", typed));
}

Result<std::string> parse_serial(const std::string& typed) {
  TRY(check_serial(typed));
  return typed;
}

void read_labels(const Field& field, VolumeSettings& volume) {
  for (const Field& label : field.entries()) {
    const std::optional<std::string> value = label.text();
    if (value && label.check(check_label(label.key(), *value))) volume.labels[label.key()] = *value;
  }
}

Limits read_limits(const Field& field) {
  Limits limits;
  field.read_keys({
      {"iops", [&](const Field& value) { assign(limits.iops, value.number(0, 1'000'000'000)); }},
      {"bandwidth", [&](const Field& value) { assign(limits.bandwidth, read_bandwidth(value)); }},
  });
  return limits;
}

Schedule read_schedule(const Field& field) {
  Schedule schedule;
  field.read_keys({
      {"every", [&](const Field& value) { assign(schedule.every, read_period(value)); }},
      {"keep", [&](const Field& value) { schedule.keep = read_retention(value); }},
  });
  if (!field.has("every")) field.fail("needs to know how often, as in {every: 1h, keep: {last: 24}}");
  return schedule;
}

VolumeSettings read_volume(const Field& field, const Rules& rules) {
  VolumeSettings volume{.name = field.key(), .line = field.line()};
  VolumeOptions& options = volume.options;
  field.check(rules.volume_name(volume.name));
  if (!field.is_map()) {
    field.fail("expected its settings, as in {size: 10GiB}");
    return volume;
  }
  field.read_keys({
      {"size", [&](const Field& value) { read_size(value, volume); }},
      {"from", [&](const Field& value) { assign(volume.from, read_disk_name(value, rules)); }},
      {"image", [&](const Field& value) { assign(volume.image, value.path()); }},
      {"thick", [&](const Field& value) { volume.thick = value.flag(); }},
      {"sector_size", [&](const Field& value) { read_sector_size(value, volume); }},
      {"write_cache", [&](const Field& value) { options.write_cache = value.parsed(parse_write_cache); }},
      {"naa", [&](const Field& value) { options.naa = value.parsed(parse_naa); }},
      {"serial", [&](const Field& value) { options.serial = value.parsed(parse_serial); }},
      {"labels", [&](const Field& value) { read_labels(value, volume); }},
      {"limits", [&](const Field& value) { options.limits = read_limits(value); }},
      {"snapshots", [&](const Field& value) { options.snapshots = read_schedule(value); }},
      {"warn_at", [&](const Field& value) { options.warn_at = read_threshold(value); }},
  });
  if (field.has("from") && field.has("image")) field.fail("has both from and image; keep one");
  if (!field.has("size") && !field.has("from") && !field.has("image")) field.fail("needs a size, a from or an image");
  volume.size = round_up(volume.size, volume.sector_size.value_or(512));
  return volume;
}

// Puts each volume after the one that it is cloned from, and otherwise keeps the file's order.
std::vector<VolumeSettings> sources_first(const std::vector<VolumeSettings>& volumes,
                                          const std::vector<Field>& fields) {
  std::map<std::string, std::size_t> unplaced;
  for (std::size_t index = 0; index < volumes.size(); ++index) unplaced[volumes[index].name] = index;
  std::vector<VolumeSettings> ordered;
  for (const VolumeSettings& start : volumes) {
    std::vector<std::size_t> chain;
    std::string name = start.name;
    for (auto next = unplaced.extract(name); next; next = unplaced.extract(name)) {
      chain.push_back(next.mapped());
      const std::string& from = volumes[chain.back()].from;
      name = from.substr(0, from.find('@'));
    }
    if (std::ranges::any_of(chain, [&](std::size_t index) { return volumes[index].name == name; })) {
      fields[chain.back()].fail("is cloned from itself, directly or through others; point from at another volume");
    }
    for (; !chain.empty(); chain.pop_back()) ordered.push_back(volumes[chain.back()]);
  }
  return ordered;
}

}  // namespace

Retention read_retention(const Field& field) {
  Retention keep;
  bool readable = true;
  const auto into = [&readable](std::uint32_t& count) {
    return [&count, &readable](const Field& value) {
      const std::optional<std::uint64_t> number = value.number(0, kMostKept);
      readable = readable && number;
      assign(count, number);
    };
  };
  if (field.is_map()) {
    field.read_keys({
        {"last", into(keep.last)},
        {"hourly", into(keep.hourly)},
        {"daily", into(keep.daily)},
        {"weekly", into(keep.weekly)},
        {"monthly", into(keep.monthly)},
    });
  } else {
    into(keep.last)(field);
  }
  if (readable && keep == Retention{}) field.fail("keeps nothing; give a count, or remove the key to keep everything");
  return keep;
}

std::optional<std::string> read_disk_name(const Field& field, const Rules& rules) {
  return field.parsed([&](const std::string& typed) -> Result<std::string> {
    const std::size_t at = typed.find('@');
    TRY(rules.volume_name(typed.substr(0, at)));
    if (at != std::string::npos) TRY(rules.volume_name(typed.substr(at + 1)));
    return typed;
  });
}

std::vector<VolumeSettings> read_volumes(const Field& field, const Rules& rules) {
  const std::vector<Field> fields = field.entries();
  std::vector<VolumeSettings> volumes;
  std::set<std::string> naas;
  std::set<std::string> serials;
  for (const Field& entry : fields) {
    const VolumeOptions& options = volumes.emplace_back(read_volume(entry, rules)).options;
    if ((options.naa && !naas.insert(*options.naa).second) ||
        (options.serial && !serials.insert(*options.serial).second)) {
      entry.fail(
          "has the naa or serial of another volume, so hosts would take the two for one disk; give each its own");
    }
  }
  return sources_first(volumes, fields);
}

}  // namespace coppice::config
