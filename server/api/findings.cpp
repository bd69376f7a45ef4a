#include "server/api/findings.h"

#include "server/api/text.h"

namespace coppice::api {
namespace {

json::array damage_view(const std::vector<engine::DamagedDisk>& disks) {
  json::array list;
  for (const engine::DamagedDisk& disk : disks) {
    json::array ranges;
    for (const engine::Range& range : disk.ranges)
      ranges.push_back({{"offset", range.offset}, {"length", range.length}});
    list.push_back({{"name", disk.name}, {"bytes", disk.bytes}, {"ranges", std::move(ranges)}});
  }
  return list;
}

}  // namespace

json::object scrub_report_view(const engine::CheckReport& report) {
  return {{"sound", report.sound()},
          {"data_blocks", report.data_blocks},
          {"metadata_blocks", report.metadata_blocks},
          {"damaged", damage_view(report.damaged)},
          {"problem_count", report.problem_count},
          {"problems", to_array(report.problems)},
          {"mended_count", report.mended_count},
          {"mended", to_array(report.mended)}};
}

json::object check_report_view(const engine::CheckReport& report) {
  json::object view = scrub_report_view(report);
  view["leaked_blocks"] = report.leaked_blocks;
  view["reverted"] = damage_view(report.reverted);
  return view;
}

json::object scrub_status_view(const server::Scrubber& scrubber) {
  json::object view{{"running", scrubber.running()}, {"next", nullptr}, {"last", nullptr}};
  if (const auto due = scrubber.due()) view["next"] = format_time(*due);
  if (const auto& last = scrubber.last()) {
    view["last"] = {{"started", format_time(last->started)},
                    {"finished", format_time(last->finished)},
                    {"sound", last->sound()},
                    {"verified_bytes", last->verified_bytes},
                    {"damaged_bytes", last->damaged_bytes},
                    {"damaged_disks", last->damaged_disks},
                    {"problem_count", last->problems},
                    {"mended_count", last->mended}};
  }
  return view;
}

Schema scrub_status_schema() {
  using namespace schema;
  const Schema last = object({field("started", text(), "RFC 3339."), field("finished", text(), "RFC 3339."),
                              field("sound", boolean(), "It left nothing wrong."),
                              field("verified_bytes", integer(), "What it found sound."),
                              field("damaged_bytes", integer(), "Summed over volumes and snapshots."),
                              field("damaged_disks", integer(), "The volumes and snapshots that are hit."),
                              field("problem_count", integer(), "Of anything else that is wrong."),
                              field("mended_count", integer(), "Of what it wrote anew from a sound copy.")});
  return object({field("running", boolean(), "One is under way."),
                 field("next", nullable(text()), "RFC 3339: when the schedule starts one."),
                 field("last", nullable(last), "The last that ran to its end.")});
}

}  // namespace coppice::api
