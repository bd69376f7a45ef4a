#include "server/cli/disks.h"

#include <fmt/core.h>

namespace coppice::cli {

Argument thick_flag() { return flag("--thick", "Reserve all its space, so that writes never fail for lack of it"); }
Argument sector_size_option() { return option("--sector-size", "N", "512, the default, or 4096"); }
Argument label_option() { return option("--label", "KEY=VALUE", "Give it a label", Count::kAny); }

json::object new_volume(const Invocation& in, const std::string& name) {
  json::object body{{"name", name}, {"thick", in.has("--thick")}, {"labels", parse_labels(in.all("--label"))}};
  if (in.has("--size")) body["size"] = in.size("--size");
  if (in.has("--sector-size")) body["sector_size"] = in.size("--sector-size");
  return body;
}

std::string labels_text(View disk) {
  std::vector<std::string> labels;
  for (const auto& [key, value] : disk["labels"].members()) labels.push_back(key + "=" + value.text());
  return joined(labels);
}

std::string luns_text(View disk) {
  std::vector<std::string> luns;
  for (const View lun : disk["luns"].items())
    luns.push_back(fmt::format("{}/{}", lun["target"].text(), lun["lun"].number()));
  return joined(luns);
}

Table disk_details(View disk) {
  std::vector<std::string> masks;
  for (const View mask : disk["masks"].items()) {
    masks.push_back(fmt::format("{}:{}", mask["offset"].number(), mask["length"].number()));
  }
  Table table;
  table.add({"name", disk["name"].text()});
  table.add({"id", std::to_string(disk["id"].number())});
  for (const char* size : {"size", "used", "exclusive"}) table.add({size, size_text(disk[size])});
  table.add({"parent", disk["parent"].text()});
  table.add({"created", disk["created"].text()});
  table.add({"labels", labels_text(disk)});
  table.add({"luns", luns_text(disk)});
  table.add({"masks", joined(masks)});
  table.add({"sector size", std::to_string(disk["sector_size"].number())});
  return table;
}

}  // namespace coppice::cli
