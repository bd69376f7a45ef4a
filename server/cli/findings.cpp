#include "server/cli/findings.h"

#include <fmt/core.h>

namespace coppice::cli {
namespace {

void print_ranges(View disks, const char* heading) {
  if (disks.items().empty()) return;
  Table table({heading, ">OFFSET", ">LENGTH"});
  for (const View disk : disks.items()) {
    std::uint64_t unlisted = disk["bytes"].number();
    for (const View range : disk["ranges"].items()) {
      table.add(
          {disk["name"].text(), std::to_string(range["offset"].number()), std::to_string(range["length"].number())});
      unlisted -= range["length"].number();
    }
    if (unlisted > 0) table.add({disk["name"].text(), "further on", std::to_string(unlisted)});
  }
  table.print();
}

void print_listed(const char* kind, View lines, View count) {
  for (const std::string& line : lines.texts()) print_line(fmt::format("{}: {}", kind, line));
  if (const std::uint64_t more = count.number() - lines.items().size(); more > 0)
    print_line(fmt::format("{}: and {} more", kind, more));
}

}  // namespace

void print_findings(View report) {
  print_listed("mended", report["mended"], report["mended_count"]);
  print_listed("problem", report["problems"], report["problem_count"]);
  print_ranges(report["reverted"], "REVERTED");
  print_ranges(report["damaged"], "DAMAGED");
  const View leaked = report["leaked_blocks"];
  print_line(fmt::format("Checked {} data blocks and {} metadata blocks{}.", report["data_blocks"].number(),
                         report["metadata_blocks"].number(),
                         leaked ? fmt::format("; {} leaked", leaked.number()) : ""));
  if (report["sound"].flag()) print_line("The pool is sound.");
}

std::string advice_for(View report, bool repaired) {
  std::string text = repaired ? "the pool is repaired, but not all was saved" : "the pool is not sound";
  if (!report["damaged"].items().empty()) {
    text +=
        "\nthe damaged ranges read as errors until they are written again, or their volumes and snapshots are deleted";
  }
  if (!repaired) {
    text +=
        "\nto copy data out, serve the pool with pool.read_only set; to mend its structure and free what is leaked, "
        "stop the server and run 'coppice pool check --repair'";
  }
  return text;
}

std::string scrub_status_text(View scrub) {
  std::string text = "none yet";
  if (const View last = scrub["last"]) {
    text = last["sound"].flag() ? "sound"
                                : fmt::format("{} damaged in {} volumes and snapshots, {} other problems",
                                              size_text(last["damaged_bytes"]), last["damaged_disks"].number(),
                                              last["problem_count"].number());
    text += " at " + last["finished"].text();
  }
  if (scrub["running"].flag()) return text + "; one is running";
  return scrub["next"] ? text + "; next at " + scrub["next"].text() : text;
}

}  // namespace coppice::cli
