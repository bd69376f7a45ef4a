#include <fmt/core.h>

#include "config/units.h"
#include "server/cli/disks.h"

namespace coppice::cli {
namespace {

constexpr const char* kRetentions[] = {"last", "hourly", "daily", "weekly", "monthly"};

std::string limits_text(View volume) {
  const View limits = volume["limits"];
  std::vector<std::string> parts;
  if (limits["iops"].number() > 0) parts.push_back(fmt::format("{} IOPS", limits["iops"].number()));
  if (limits["bandwidth"].number() > 0) parts.push_back(size_text(limits["bandwidth"]) + "/s");
  return parts.empty() ? "none" : joined(parts);
}

std::string schedule_text(View volume) {
  const View schedule = volume["schedule"];
  if (schedule["every"].number() == 0) return "none";
  std::vector<std::string> kept;
  for (const auto& [kind, count] : schedule["keep"].members()) {
    if (count.number() > 0) kept.push_back(fmt::format("{} {}", kind, count.number()));
  }
  return fmt::format("every {}, keeping {}", config::format_duration(std::chrono::seconds(schedule["every"].number())),
                     kept.empty() ? "all" : joined(kept));
}

void create_volume(Invocation& in) {
  json::object body = new_volume(in, in.text("NAME"));
  body["size"] = in.size("SIZE");
  in.show(in.remote().send("POST", {"volumes"}, body), [](View volume) {
    print_line(fmt::format("Created volume {}, of {}.", volume["name"].text(), size_text(volume["size"])));
  });
}

void list_volumes(Invocation& in) {
  in.show(in.remote().list({"volumes"}), [](View volumes) {
    Table table({"NAME", ">SIZE", ">USED", ">SNAPSHOTS", ">LUNS", "PARENT", "CREATED", "NOTES", "LABELS"});
    for (const View volume : volumes.items()) {
      std::vector<std::string> notes;
      for (const char* note : {"thick", "declared", "replica", "deleted", "warning"}) {
        if (volume[note].flag()) notes.emplace_back(note);
      }
      table.add({volume["name"].text(), size_text(volume["size"]), size_text(volume["used"]),
                 std::to_string(volume["snapshots"].number()), std::to_string(volume["luns"].items().size()),
                 volume["parent"].text(), volume["created"].text(), joined(notes), labels_text(volume)});
    }
    table.print();
  });
}

void show_volume(Invocation& in) {
  in.show(in.remote().get({"volumes", in.text("NAME")}), [](View volume) {
    Table table = disk_details(volume);
    table.add({"snapshots", std::to_string(volume["snapshots"].number())});
    for (const char* state : {"thick", "declared", "replica", "deleted", "warning"})
      table.add({state, yes_or_no(volume[state])});
    table.add({"warn at", volume["warn_at"].real() > 0 ? fmt::format("{}%", volume["warn_at"].real()) : "never"});
    table.add({"write cache", volume["write_cache"].text()});
    table.add({"limits", limits_text(volume)});
    table.add({"schedule", schedule_text(volume)});
    for (const char* identity : {"naa", "serial"}) table.add({identity, volume[identity].text()});
    table.print();
  });
}

// Makes a change, and tells what `aspect` of the volume is now.
void update(Invocation& in, const json::object& change, const char* aspect, std::string (*describe)(View volume)) {
  if (change.empty()) throw Stop(Exit::kUsage, "say what to change; --help lists the choices");
  in.show(in.remote().send("PATCH", {"volumes", in.text("NAME")}, change),
          [&](View volume) { print_line(fmt::format("{} of {}: {}", aspect, in.text("NAME"), describe(volume))); });
}

void resize(Invocation& in) {
  update(in, {{"size", in.size("SIZE")}}, "Size", [](View volume) { return size_text(volume["size"]); });
}

void rename(Invocation& in) {
  update(in, {{"name", in.text("NEW")}}, "New name", [](View volume) { return volume["name"].text(); });
}

void label(Invocation& in) {
  json::object labels = parse_labels(in.all("KEY=VALUE"));
  for (const std::string& key : in.all("--remove")) labels[key] = nullptr;
  json::object change;
  if (!labels.empty()) change["labels"] = std::move(labels);
  update(in, change, "Labels", [](View volume) { return labels_text(volume).empty() ? "none" : labels_text(volume); });
}

void limit(Invocation& in) {
  json::object limits;
  if (in.has("--iops")) limits["iops"] = in.number("--iops");
  if (in.has("--bandwidth"))
    limits["bandwidth"] = or_stop(config::parse_bandwidth(in.text("--bandwidth")), Exit::kUsage);
  json::object change;
  if (!limits.empty()) change["limits"] = std::move(limits);
  update(in, change, "Limits", limits_text);
}

void schedule(Invocation& in) {
  json::object keep;
  for (const char* kind : kRetentions) {
    const std::string name = fmt::format("--keep-{}", kind);
    if (in.has(name.c_str())) keep[kind] = in.number(name.c_str(), UINT32_MAX);
  }
  std::chrono::seconds every{0};
  if (in.text("INTERVAL") != "off") every = or_stop(config::parse_duration(in.text("INTERVAL")), Exit::kUsage);
  update(in, {{"schedule", json::object{{"every", every.count()}, {"keep", keep}}}}, "Schedule", schedule_text);
}

void set(Invocation& in) {
  in.refuse_both("--thick", "--thin");
  json::object change;
  if (in.has("--thick") || in.has("--thin")) change["thick"] = in.has("--thick");
  if (in.has("--write-cache")) {
    const std::string mode = in.text("--write-cache");
    if (mode != "auto" && mode != "on" && mode != "off") throw Stop(Exit::kUsage, "--write-cache is auto, on or off");
    change["write_cache"] = mode;
  }
  if (in.has("--warn-at"))
    change["warn_at"] = api::percent_value(or_stop(config::parse_percent(in.text("--warn-at")), Exit::kUsage));
  if (in.has("--naa")) change["naa"] = in.text("--naa");
  if (in.has("--serial")) change["serial"] = in.text("--serial");
  update(in, change, "Settings", [](View) { return std::string("changed"); });
}

void remove_volume(Invocation& in) {
  in.refuse_both("--with-snapshots", "--keep-snapshots");
  Path path{"volumes", in.text("NAME")};
  if (in.has("--with-snapshots")) path = path.with("snapshots", "delete");
  if (in.has("--keep-snapshots")) path = path.with("snapshots", "keep");
  in.show(in.remote().send("DELETE", path), fmt::format("Deleted volume {}.", in.text("NAME")));
}

}  // namespace

Commands volume_commands() {
  const Argument volume = positional("NAME", "The volume", Offer::kVolume);
  return {
      {.name = "volume create",
       .summary = "Create an empty volume",
       .arguments = {positional("NAME", "Letters, digits and ._-:+, starting with a letter or digit"),
                     positional("SIZE", "Rounded up to whole sectors"), thick_flag(), sector_size_option(),
                     label_option()},
       .examples = {"volume create db 50GiB --label owner=billing",
                    "volume create logs 16M --thick --sector-size 4096"},
       .run = create_volume},
      {.name = "volume list",
       .summary = "List the volumes",
       .details = "USED is the data that a volume can read, shared or not.",
       .examples = {"volume list", "volume list --json"},
       .run = list_volumes},
      {.name = "volume show",
       .summary = "Show a volume",
       .details = "Its exclusive size is what deleting it would free.",
       .arguments = {volume},
       .examples = {"volume show db"},
       .run = show_volume},
      {.name = "volume resize",
       .summary = "Grow a volume, also while it is in use",
       .arguments = {volume, positional("SIZE", "Its new size, which is never smaller")},
       .examples = {"volume resize db 80GiB"},
       .run = resize},
      {.name = "volume rename",
       .summary = "Rename a volume",
       .details = "Its snapshots, LUNs and identity go with it.",
       .arguments = {volume, positional("NEW", "Its new name")},
       .examples = {"volume rename logs archive"},
       .run = rename},
      {.name = "volume label",
       .summary = "Set or remove a volume's labels",
       .arguments = {volume, positional("KEY=VALUE", "A label to set", Offer::kNothing, Count::kAny),
                     option("--remove", "KEY", "A label to remove", Count::kAny)},
       .examples = {"volume label db tier=gold --remove owner"},
       .run = label},
      {.name = "volume limit",
       .summary = "Limit a volume's IOPS and bandwidth",
       .details = "Limits delay commands, and never fail them. One that is not given stays as it is.",
       .arguments = {volume, option("--iops", "N", "Commands a second; 0 lifts the limit"),
                     option("--bandwidth", "SIZE", "Bytes a second; 0 lifts the limit")},
       .examples = {"volume limit db --iops 5000 --bandwidth 200MiB"},
       .run = limit},
      {.name = "volume schedule",
       .summary = "Take snapshots of a volume at intervals",
       .details = "This replaces its schedule. With no --keep option, every snapshot is kept.",
       .arguments = {volume, positional("INTERVAL", "Such as 15m, 1h or 1d; or off"),
                     option("--keep-last", "N", "Keep the N newest"),
                     option("--keep-hourly", "N", "Keep the newest of each of N hours"),
                     option("--keep-daily", "N", "Keep the newest of each of N days"),
                     option("--keep-weekly", "N", "Keep the newest of each of N weeks"),
                     option("--keep-monthly", "N", "Keep the newest of each of N months")},
       .examples = {"volume schedule db 1h --keep-last 24 --keep-daily 7", "volume schedule db off"},
       .run = schedule},
      {.name = "volume set",
       .summary = "Change how a volume is stored, served and watched",
       .arguments = {volume, thick_flag(), flag("--thin", "Give up its reservation"),
                     option("--write-cache", "MODE", "auto (for loopback clients only), on or off"),
                     option("--warn-at", "PERCENT", "Warn when it is this full; 0% for never"),
                     option("--naa", "HEX", "Its SCSI identifier, to keep that of a LUN that moves here"),
                     option("--serial", "TEXT", "Its SCSI serial number")},
       .examples = {"volume set db --warn-at 90% --write-cache off"},
       .run = set},
      {.name = "volume delete",
       .summary = "Delete a volume",
       .details = "It must not be a LUN. Clones never stand in the way. Its space comes back in the background.",
       .arguments = {volume, flag("--with-snapshots", "Delete its snapshots too"),
                     flag("--keep-snapshots", "Keep its snapshots, and with them its name")},
       .examples = {"volume delete archive --with-snapshots"},
       .run = remove_volume},
  };
}

}  // namespace coppice::cli
