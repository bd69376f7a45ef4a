// Snapshots, and what is made of them: clones, rollbacks and comparisons.
#include <fmt/core.h>

#include "server/cli/disks.h"
#include "server/cli/tree.h"

namespace coppice::cli {
namespace {

void create_snapshot(Invocation& in) {
  in.show(in.remote().send("POST", {"snapshots"}, {{"names", api::to_array(in.all("VOL[@SNAP]"))}}), [](View taken) {
    for (const View snapshot : taken.items()) print_line(fmt::format("Created snapshot {}", snapshot["name"].text()));
  });
}

void list_snapshots(Invocation& in) {
  const Path all{"snapshots"};
  in.show(in.remote().list(in.has("VOL") ? all.with("volume", in.text("VOL")) : all), [](View snapshots) {
    Table table({"NAME", ">SIZE", ">USED", "PARENT", "CREATED", "LUNS"});
    for (const View snapshot : snapshots.items()) {
      table.add({snapshot["name"].text(), size_text(snapshot["size"]), size_text(snapshot["used"]),
                 snapshot["parent"].text(), snapshot["created"].text(), luns_text(snapshot)});
    }
    table.print();
  });
}

void show_snapshot(Invocation& in) {
  in.show(in.remote().get({"snapshots", in.text("VOL@SNAP")}), [](View snapshot) {
    Table table = disk_details(snapshot);
    table.add({"scheduled", yes_or_no(snapshot["scheduled"])});
    table.print();
  });
}

void remove_snapshot(Invocation& in) {
  const std::string name = in.text("VOL@SNAP");
  if (!in.has("--erase")) {
    in.show(in.remote().send("DELETE", {"snapshots", name}), fmt::format("Deleted snapshot {}.", name));
    return;
  }
  in.follow(in.remote().send("POST", {"snapshots", name, "erase"}), [&](View report) {
    print_line(fmt::format("Deleted snapshot {} and erased {}. Other volumes and snapshots still hold {} of it.", name,
                           size_text(report["erased"]), size_text(report["still_held"])));
  });
}

void clone(Invocation& in) {
  json::object body = new_volume(in, in.text("NEW"));
  body["source"] = in.text("VOL[@SNAP]");
  json::array& masks = body["masks"].emplace_array();
  for (const std::string& mask : in.all("--mask")) masks.push_back(parse_range(mask));
  in.show(in.remote().send("POST", {"clones"}, body), [&](View volume) {
    print_line(fmt::format("Cloned {} as {}, of {}.", in.text("VOL[@SNAP]"), volume["name"].text(),
                           size_text(volume["size"])));
  });
}

void roll_back(Invocation& in) {
  const json::object body{{"discard", in.has("--discard")}, {"force", in.has("--force")}};
  in.show(in.remote().send("POST", {"snapshots", in.text("VOL@SNAP"), "rollback"}, body), [&](View report) {
    print_line(fmt::format("Rolled {} back to {}.", report["volume"]["name"].text(), in.text("VOL@SNAP")));
    if (report["kept"]) print_line(fmt::format("What it held is kept as {}", report["kept"].text()));
  });
}

void diff(Invocation& in) {
  in.show(in.remote().list(Path{"diff"}.with("from", in.text("FROM")).with("to", in.text("TO"))), [](View extents) {
    Table table({">OFFSET", ">LENGTH", ">SIZE", "NOW"});
    for (const View extent : extents.items()) {
      table.add({std::to_string(extent["offset"].number()), std::to_string(extent["length"].number()),
                 size_text(extent["length"]), extent["zero"].flag() ? "zero" : "data"});
    }
    table.print();
  });
}

void history(Invocation& in) {
  const json::value range = parse_range(in.text("OFFSET:LENGTH"));
  const Path path = Path{"volumes", in.text("VOL"), "history"}
                        .with("offset", View(range)["offset"].number())
                        .with("length", View(range)["length"].number());
  in.show(in.remote().list(path), [](View changes) {
    Table table({"SNAPSHOT", "CREATED", "CHANGED SINCE"});
    for (const View change : changes.items()) {
      table.add({change["name"].text(), change["created"].text(), change["since"].text()});
    }
    table.print();
  });
}

void tree(Invocation& in) { in.show(in.remote().list({"tree"}), print_tree); }

}  // namespace

Commands snapshot_commands() {
  const Argument snapshot = positional("VOL@SNAP", "The snapshot", Offer::kSnapshot);
  return {
      {.name = "snapshot create",
       .summary = "Take snapshots of one or more volumes, at one instant",
       .arguments = {positional("VOL[@SNAP]", "A volume, and a name for its snapshot unless that is to be dated",
                                Offer::kVolume, Count::kAtLeastOnce)},
       .examples = {"snapshot create db@monday", "snapshot create db@tuesday golden@tuesday", "snapshot create db"},
       .run = create_snapshot},
      {.name = "snapshot list",
       .summary = "List the snapshots, oldest first",
       .arguments = {positional("VOL", "Only this volume's", Offer::kVolume, Count::kAtMostOnce)},
       .examples = {"snapshot list db"},
       .run = list_snapshots},
      {.name = "snapshot show",
       .summary = "Show a snapshot",
       .details = "Its exclusive size is what deleting it would free.",
       .arguments = {snapshot},
       .examples = {"snapshot show db@monday"},
       .run = show_snapshot},
      {.name = "clone",
       .summary = "Make a new volume from a snapshot, or from a volume as it is now",
       .details = "It takes no time and no space. Cloning a volume leaves no snapshot behind.",
       .arguments = {positional("VOL[@SNAP]", "The source", Offer::kDisk), positional("NEW", "The new volume"),
                     option("--size", "SIZE", "Make it larger than its source"),
                     option("--mask", "OFFSET:LENGTH", "Hide these sectors from it and its descendants", Count::kAny),
                     thick_flag(), label_option()},
       .examples = {"clone golden vm1 --size 40GiB", "clone db@monday scratch --mask 1GiB:16MiB"},
       .run = clone},
      {.name = "rollback",
       .summary = "Give a volume the contents of one of its snapshots",
       .details = "Newer snapshots are kept, and what the volume holds now becomes one more.",
       .arguments = {snapshot, flag("--discard", "Delete what the volume holds now, instead of keeping it"),
                     flag("--force", "Go ahead although an initiator is logged in; it must have unmounted the disk")},
       .examples = {"rollback db@monday"},
       .run = roll_back},
      {.name = "diff",
       .summary = "List where two versions of one family differ",
       .arguments = {positional("FROM", "VOL@SNAP, or VOL", Offer::kDisk),
                     positional("TO", "VOL@SNAP, or VOL", Offer::kDisk)},
       .examples = {"diff db@monday db"},
       .run = diff},
      {.name = "history",
       .summary = "List the snapshots in which a range of a volume changed",
       .arguments = {positional("VOL", "The volume", Offer::kVolume), positional("OFFSET:LENGTH", "The range")},
       .examples = {"history db 1MiB:64KiB"},
       .run = history},
      {.name = "tree", .summary = "Draw the family tree of volumes and snapshots", .examples = {"tree"}, .run = tree},
      {.name = "snapshot delete",
       .summary = "Delete a snapshot",
       .details = "It must not be a LUN. Clones never stand in the way. Its space comes back in the background.",
       .arguments = {snapshot, flag("--erase", "Also overwrite the blocks that this frees, and wait for that"),
                     detach_flag()},
       .examples = {"snapshot delete golden@tuesday --erase"},
       .run = remove_snapshot},
  };
}

}  // namespace coppice::cli
