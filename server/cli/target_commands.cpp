// What initiators see: targets, LUNs, sessions and reservations.
#include <fmt/core.h>

#include <map>

#include "config/settings.h"
#include "server/cli/invocation.h"

namespace coppice::cli {
namespace {

json::object account(const Invocation& in, const char* user, const char* secret_file) {
  if (!in.has(user) || !in.has(secret_file)) {
    throw Stop(Exit::kUsage, fmt::format("give both {} and {}", user, secret_file));
  }
  return {{"user", in.text(user)}, {"secret", or_stop(config::read_secret_file(in.text(secret_file)), Exit::kUsage)}};
}

json::object access_of(const Invocation& in) {
  in.refuse_both("--allow", "--no-allow");
  in.refuse_both("--chap-user", "--no-chap");
  json::object access;
  if (in.has("--allow") || in.has("--no-allow")) access["allow"] = api::to_array(in.all("--allow"));
  if (in.has("--no-chap")) access["chap"].emplace_array();
  const bool mutual = in.has("--mutual-user") || in.has("--mutual-secret-file");
  if (mutual || in.has("--chap-user") || in.has("--chap-secret-file")) {
    json::object chap = account(in, "--chap-user", "--chap-secret-file");
    if (mutual) chap["mutual"] = account(in, "--mutual-user", "--mutual-secret-file");
    access["chap"].emplace_array().push_back(std::move(chap));
  }
  return access;
}

std::string allow_text(View target) {
  if (!target["allow"].items().empty()) return joined(target["allow"].texts());
  return target["chap_users"].items().empty() ? "(loopback)" : "(any, with CHAP)";
}

std::string chap_text(View target) {
  return joined(target["chap_users"].texts()) + (target["mutual_chap"].flag() ? " (mutual)" : "");
}

void print_access(const char* verb, View target) {
  print_line(fmt::format("{} target {}. Allowed: {}.", verb, target["name"].text(), allow_text(target)));
}

void create_target(Invocation& in) {
  json::object body = access_of(in);
  body["name"] = in.text("TARGET");
  in.show(in.remote().send("POST", {"targets"}, body), [](View target) { print_access("Created", target); });
}

void update_target(Invocation& in) {
  const json::object body = access_of(in);
  if (body.empty()) throw Stop(Exit::kUsage, "say what to change; --help lists the choices");
  in.show(in.remote().send("PATCH", {"targets", in.text("TARGET")}, body),
          [](View target) { print_access("Updated", target); });
}

void list_targets(Invocation& in) {
  in.show(in.remote().list({"targets"}), [](View targets) {
    Table table({"NAME", ">LUNS", "OWNER", "CHAP", "ALLOW"});
    for (const View target : targets.items()) {
      table.add({target["name"].text(), std::to_string(target["luns"].items().size()), target["owner"].text(),
                 chap_text(target), allow_text(target)});
    }
    table.print();
  });
}

void delete_target(Invocation& in) {
  const Path path = Path{"targets", in.text("TARGET")}.with("force", in.has("--force") ? "true" : "false");
  in.show(in.remote().send("DELETE", path), fmt::format("Deleted target {}.", in.text("TARGET")));
}

Path lun_path(const Invocation& in) {
  return {"targets", in.text("TARGET"), "luns", std::to_string(in.number("LUN", config::kMaxLun))};
}

void map_lun(Invocation& in) {
  const json::object body{{"volume", in.text("VOL[@SNAP]")}, {"read_only", in.has("--read-only")}};
  const bool any = in.text("LUN") == "auto";
  const Path path = any ? Path{"targets", in.text("TARGET"), "luns"} : lun_path(in);
  in.show(in.remote().send(any ? "POST" : "PUT", path, body), [](View lun) {
    print_line(fmt::format("{} is LUN {} of {}{}.", lun["volume"].text(), lun["lun"].number(), lun["target"].text(),
                           lun["read_only"].flag() ? ", read-only" : ""));
  });
}

void unmap_lun(Invocation& in) {
  const Path path = lun_path(in);
  in.show(in.remote().send("DELETE", path), fmt::format("Unmapped LUN {} of {}.", in.text("LUN"), in.text("TARGET")));
}

void list_luns(Invocation& in) {
  in.show(in.remote().list({"luns"}), [](View luns) {
    Table table({"TARGET", ">LUN", "VOLUME", "READ-ONLY", "OWNER", ">READ", ">WRITTEN"});
    for (const View lun : luns.items()) {
      table.add({lun["target"].text(), std::to_string(lun["lun"].number()), lun["volume"].text(),
                 yes_or_no(lun["read_only"]), lun["owner"].text(), size_text(lun["operations"]["read"]["bytes"]),
                 size_text(lun["operations"]["write"]["bytes"])});
    }
    table.print();
  });
}

void list_sessions(Invocation& in) {
  in.show(in.remote().list({"sessions"}), [](View sessions) {
    Table table({">ID", "INITIATOR", "ADDRESS", "TARGET", "CHAP", "STARTED"});
    for (const View session : sessions.items()) {
      table.add({std::to_string(session["id"].number()), session["initiator"].text(), session["address"].text(),
                 session["target"] ? session["target"].text() : "(discovery)", session["chap_user"].text(),
                 session["started"].text()});
    }
    table.print();
  });
}

void drop_session(Invocation& in) {
  const std::string id = std::to_string(in.number("ID"));
  in.show(in.remote().send("DELETE", {"sessions", id}), fmt::format("Ended session {}.", id));
}

std::string reservation_type(std::uint64_t type) {
  static const std::map<std::uint64_t, const char*> names{{0, "none"},
                                                          {1, "write exclusive"},
                                                          {3, "exclusive access"},
                                                          {5, "write exclusive, registrants only"},
                                                          {6, "exclusive access, registrants only"},
                                                          {7, "write exclusive, all registrants"},
                                                          {8, "exclusive access, all registrants"}};
  return names.contains(type) ? names.at(type) : fmt::format("type {}", type);
}

void show_reservations(Invocation& in) {
  in.show(in.remote().get({"volumes", in.text("VOL"), "reservations"}), [](View report) {
    if (report["unreadable"].flag()) {
      print_line("The saved reservations are damaged, or from a newer release, so every host is fenced.");
      return;
    }
    Table summary;
    summary.add({"reservation", reservation_type(report["type"].number())});
    summary.add({"generation", std::to_string(report["generation"].number())});
    summary.add({"survives a power cut", yes_or_no(report["aptpl"])});
    summary.add({"RESERVE held by", report["reserved_by"].text()});
    summary.print();
    if (report["registrations"].items().empty()) return;
    print_line("");
    Table keys({"KEY", "HOLDER", "INITIATOR PORT", "TARGET PORT"});
    for (const View key : report["registrations"].items()) {
      keys.add({key["key"].text(), yes_or_no(key["holder"]), key["initiator_port"].text(), key["target_port"].text()});
    }
    keys.print();
  });
}

void clear_reservations(Invocation& in) {
  in.show(in.remote().send("DELETE", {"volumes", in.text("VOL"), "reservations"}),
          fmt::format("Cleared the reservations of {}.", in.text("VOL")));
}

}  // namespace

Commands target_commands() {
  const Argument target = positional("TARGET", "The target", Offer::kTarget);
  const Argument disk = positional("VOL", "The volume, or VOL@SNAP", Offer::kDisk);
  const Argument allow = option("--allow", "WHO", "An initiator's name, an address, a network, or any", Count::kAny);
  const Argument user = option("--chap-user", "USER", "Demand CHAP, with this name");
  const Argument secret = option("--chap-secret-file", "FILE", "And the secret in this file");
  const Argument mutual_user = option("--mutual-user", "USER", "Prove the target too, with this name");
  const Argument mutual_secret = option("--mutual-secret-file", "FILE", "And the secret in this file");
  return {
      {.name = "target create",
       .summary = "Create a target",
       .details = "With neither --allow nor CHAP it admits loopback clients only. If names and networks are both "
                  "allowed, an initiator must match one of each.",
       .arguments = {positional("TARGET", "An iqn., eui. or naa. name"), allow, user, secret, mutual_user,
                     mutual_secret},
       .examples = {"target create iqn.2026-12.com.example:vms --allow 192.0.2.0/24"},
       .run = create_target},
      {.name = "target update",
       .summary = "Replace a target's allow list or CHAP account",
       .details = "An initiator that loses access loses its session.",
       .arguments = {target, allow, flag("--no-allow", "Empty the allow list"), user, secret, mutual_user,
                     mutual_secret, flag("--no-chap", "Stop demanding CHAP")},
       .examples = {"target update iqn.2026-12.com.example:vms --chap-user esx --chap-secret-file esx.secret"},
       .run = update_target},
      {.name = "target list", .summary = "List the targets", .examples = {"target list"}, .run = list_targets},
      {.name = "lun map",
       .summary = "Serve a volume or snapshot through a target",
       .arguments = {target, positional("LUN", "Its number, from 0 to 16383; or auto for the lowest free one"),
                     positional("VOL[@SNAP]", "What to serve", Offer::kDisk),
                     flag("--read-only", "Refuse writes, as a snapshot always does")},
       .examples = {"lun map iqn.2026-12.com.example:vms 0 vm1",
                    "lun map iqn.2026-12.com.example:vms auto db --read-only"},
       .run = map_lun},
      {.name = "lun unmap",
       .summary = "Stop serving a LUN",
       .details = "Its volume lies dormant in the pool.",
       .arguments = {target, positional("LUN", "Its number")},
       .examples = {"lun unmap iqn.2026-12.com.example:vms 0"},
       .run = unmap_lun},
      {.name = "lun list",
       .summary = "List the LUNs, with what each has read and written",
       .examples = {"lun list"},
       .run = list_luns},
      {.name = "target delete",
       .summary = "Delete a target and its LUNs",
       .details = "Their volumes stay in the pool.",
       .arguments = {target, flag("--force", "End its sessions, instead of refusing")},
       .examples = {"target delete iqn.2026-12.com.example:vms"},
       .run = delete_target},
      {.name = "session list", .summary = "List the sessions", .examples = {"session list"}, .run = list_sessions},
      {.name = "session drop",
       .summary = "End a session",
       .details = "Its initiator may log in again, unless 'target update' has shut it out.",
       .arguments = {positional("ID", "As 'session list' shows it")},
       .examples = {"session drop 7"},
       .run = drop_session},
      {.name = "reservation show",
       .summary = "Show a disk's SCSI reservations",
       .arguments = {disk},
       .examples = {"reservation show db"},
       .run = show_reservations},
      {.name = "reservation clear",
       .summary = "Clear a disk's reservations and registered keys",
       .details = "A host that a cluster has fenced can then write again.",
       .arguments = {disk},
       .examples = {"reservation clear db"},
       .run = clear_reservations},
  };
}

}  // namespace coppice::cli
