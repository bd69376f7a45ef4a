// What initiators see: targets, LUNs, sessions and reservations.
#include <fmt/core.h>

#include "server/api/disks.h"
#include "server/api/text.h"

namespace coppice::api {
namespace {

using namespace schema;

constexpr std::uint64_t kMaxAllowEntries = 1024;
constexpr std::uint64_t kMaxChapAccounts = 128;  // What config::check_accounts() admits.

json::object target_view(const server::TargetInfo& target) {
  json::array luns;
  for (const server::LunInfo& lun : target.luns) luns.push_back(lun_view(lun));
  return {{"name", target.name},
          {"owner", owner_name(target.owner)},
          {"allow", to_array(target.allow)},
          {"chap_users", to_array(target.chap_users)},
          {"mutual_chap", target.mutual_chap},
          {"luns", std::move(luns)}};
}

Schema target_schema() {
  return object({field("name", text(), "In lower case."),
                 field("owner", one_of({"file", "api"}), "What the file owns, the API does not change."),
                 field("allow", list_of(text()), "With neither this nor CHAP, only loopback clients are admitted."),
                 field("chap_users", list_of(text()), "Their secrets are never shown."),
                 field("mutual_chap", boolean(), "Whether the target can prove itself too."),
                 field("luns", list_of(object(lun_fields(), "Lun")), "By number.")},
                "Target");
}

Fields access_fields() {
  const Fields account{field("user", text(), "The CHAP name."), field("secret", secret(), "The CHAP secret.")};
  const Schema chap =
      object(account + Fields{optional("mutual", object(account), "With which the target proves itself.")});
  return {optional("allow", list_of(text(), 0, kMaxAllowEntries), "Initiator names, addresses, networks, or any."),
          optional("chap", list_of(chap, 0, kMaxChapAccounts), "The accounts that may log in.")};
}

server::TargetChange access_of(const Call& call) {
  server::TargetChange change;
  if (call["allow"]) change.allow = call["allow"].texts();
  if (call["chap"]) change.chap.emplace();
  for (const View account : call["chap"].items()) {
    change.chap->emplace_back(account["user"].text(), account["secret"].text(), account["mutual"]["user"].text(),
                              account["mutual"]["secret"].text());
  }
  return change;
}

Result<Reply> target_reply(const Result<server::TargetInfo>& target) {
  TRY(target);
  return target_view(*target);
}

Answer list_targets(Call& call) {
  co_return page_of_all(call, call.service.targets(), target_view, std::mem_fn(&server::TargetInfo::name));
}

Answer create_target(Call& call) {
  const server::TargetChange access = access_of(call);
  co_return target_reply(co_await call.service.create_target(call["name"].text(), access));
}

Answer show_target(Call& call) { co_return target_reply(call.service.target(call["target"].text())); }

Answer update_target(Call& call) {
  const server::TargetChange access = access_of(call);
  co_return target_reply(co_await call.service.update_target(call["target"].text(), access));
}

Answer delete_target(Call& call) {
  CO_TRY(co_await call.service.delete_target(call["target"].text(), call["force"].flag()));
  co_return json::object();
}

json::object counted_lun_view(const server::LunMetrics& metrics) {
  json::object operations;
  for (std::size_t at = 0; at < metrics.operations.size(); ++at) {
    const server::OperationMetrics& operation = metrics.operations[at];
    operations[server::kOperationNames[at]] = json::object{{"count", operation.count},
                                                           {"errors", operation.errors},
                                                           {"bytes", operation.bytes},
                                                           {"microseconds", operation.time.count() / 1000}};
  }
  json::object view = lun_view(metrics.lun);
  view["operations"] = std::move(operations);
  view["throttled_microseconds"] = metrics.throttled.count() / 1000;
  return view;
}

Schema counted_lun_schema() {
  const Schema counters =
      object({field("count", integer(), "Commands."), field("errors", integer(), "Those that failed."),
              field("bytes", integer(), "What they moved."),
              field("microseconds", integer(), "How long they took, together.")});
  const Fields own{field("operations", map_of(counters), "read, write, flush, unmap and other, since it was mapped."),
                   field("throttled_microseconds", integer(), "How long limits have delayed its commands.")};
  return object(lun_fields() + own, "CountedLun");
}

Answer list_luns(Call& call) {
  const auto key = [](const server::LunMetrics& of) { return fmt::format("{} {:05}", of.lun.target, of.lun.lun); };
  co_return page_of_all(call, call.service.lun_metrics(), counted_lun_view, key);
}

Answer map_lun(Call& call) {
  std::optional<std::uint16_t> number;
  if (call["lun"]) number = static_cast<std::uint16_t>(call["lun"].number());
  const Result<server::LunInfo> lun =
      co_await call.service.map_lun(call["target"].text(), number, call["volume"].text(), call["read_only"].flag());
  CO_TRY(lun);
  co_return lun_view(*lun);
}

Answer unmap_lun(Call& call) {
  CO_TRY(co_await call.service.unmap_lun(call["target"].text(), static_cast<std::uint16_t>(call["lun"].number())));
  co_return json::object();
}

json::object session_view(const server::SessionInfo& session) {
  return {{"id", session.id},
          {"initiator", session.initiator},
          {"isid", session.isid},
          {"address", session.address},
          {"portal", session.portal},
          {"target", text_or_null(session.target)},
          {"chap_user", text_or_null(session.chap_user)},
          {"started", format_time(session.started)}};
}

Schema session_schema() {
  return object({field("id", integer(), "Valid until the server stops."), field("initiator", text(), "Its name."),
                 field("isid", text(), "The initiator's part of the session's identity."),
                 field("address", text(), "Where it came from."), field("portal", text(), "Where it came to."),
                 field("target", nullable(text()), "Null for discovery."),
                 field("chap_user", nullable(text()), "Who it proved to be."), field("started", text(), "RFC 3339.")},
                "Session");
}

Answer list_sessions(Call& call) {
  const auto key = [](const server::SessionInfo& session) { return fmt::format("{:020}", session.id); };
  co_return page_of_all(call, call.service.iscsi().sessions(), session_view, key);
}

Answer drop_session(Call& call) {
  const std::uint64_t id = call["id"].number();
  const bool dropped = co_await call.service.iscsi().drop(id);
  if (!dropped) co_return Error(ErrorCode::kNotFound, fmt::format("there is no session {}", id));
  co_return json::object();
}

json::object reservations_view(const scsi::ReservationReport& report) {
  json::array registrations;
  for (const scsi::Registration& registration : report.registrations) {
    registrations.push_back({{"key", fmt::format("{:#018x}", registration.key)},
                             {"initiator_port", registration.initiator_port},
                             {"target_port", registration.target_port},
                             {"holder", registration.holder}});
  }
  return {{"generation", report.generation},
          {"type", report.type == 0 ? json::value() : json::value(report.type)},
          {"aptpl", report.aptpl},
          {"registrations", std::move(registrations)},
          {"reserved_by", text_or_null(report.reserved_by)},
          {"unreadable", report.unreadable}};
}

Schema reservations_schema() {
  const Schema registration =
      object({field("key", text(), "In hexadecimal."), field("initiator_port", text(), "Who registered."),
              field("target_port", text(), "Through where."), field("holder", boolean(), "It holds the reservation.")});
  return object(
      {field("generation", integer(), "Counts changes to the registrations."),
       field("type", nullable(integer()), "Of the persistent reservation, as SPC numbers it."),
       field("aptpl", boolean(), "Whether all this survives a power cut."),
       field("registrations", list_of(registration), "Every registered key."),
       field("reserved_by", nullable(text()), "The initiator port that holds a RESERVE (6 or 10)."),
       field("unreadable", boolean(), "What was saved is damaged or of a newer release, so every host is fenced.")},
      "Reservations");
}

Answer show_reservations(Call& call) {
  const Result<scsi::ReservationReport> report = call.service.reservations(call["volume"].text());
  CO_TRY(report);
  co_return reservations_view(*report);
}

Answer clear_reservations(Call& call) {
  CO_TRY(co_await call.service.clear_reservations(call["volume"].text()));
  co_return json::object();
}

}  // namespace

Routes target_routes() {
  const Field target = field("target", text(), "The target's name, in any letter case.");
  const Field lun = field("lun", integer(0, config::kMaxLun), "The LUN's number.");
  const Field disk = field("volume", text(), "VOLUME, or VOLUME@SNAPSHOT.");
  const Fields mapping{disk, optional("read_only", boolean(), "Refuse writes.")};
  return {
      {.method = "GET",
       .path = "/v1/targets",
       .id = "listTargets",
       .summary = "List the targets, by name.",
       .run = list_targets,
       .parameters = paging(text()),
       .answer = list_of(target_schema())},
      {.method = "POST",
       .path = "/v1/targets",
       .id = "createTarget",
       .summary = "Create a target.",
       .run = create_target,
       .body = Fields{field("name", text(), "An iqn., eui. or naa. name.")} + access_fields(),
       .answer = target_schema(),
       .status = http::Code::kCreated},
      {.method = "GET",
       .path = "/v1/targets/{target}",
       .id = "showTarget",
       .summary = "Show a target.",
       .run = show_target,
       .parameters = {target},
       .answer = target_schema()},
      {.method = "PATCH",
       .path = "/v1/targets/{target}",
       .id = "updateTarget",
       .summary = "Replace a target's allow list, its CHAP accounts or both. Whoever loses access loses their session.",
       .run = update_target,
       .parameters = {target},
       .body = access_fields(),
       .answer = target_schema()},
      {.method = "DELETE",
       .path = "/v1/targets/{target}",
       .id = "deleteTarget",
       .summary = "Delete a target and its LUNs. Their volumes stay.",
       .run = delete_target,
       .parameters = {target, optional("force", boolean(), "End its sessions, instead of refusing.")},
       .answer = object({})},
      {.method = "GET",
       .path = "/v1/luns",
       .id = "listLuns",
       .summary = "List the LUNs of every target, with their counters.",
       .run = list_luns,
       .parameters = paging(text()),
       .answer = list_of(counted_lun_schema())},
      {.method = "POST",
       .path = "/v1/targets/{target}/luns",
       .id = "mapFreeLun",
       .summary = "Serve a volume or snapshot as the target's lowest free LUN.",
       .run = map_lun,
       .parameters = {target},
       .body = mapping,
       .answer = object(lun_fields(), "Lun"),
       .status = http::Code::kCreated},
      {.method = "PUT",
       .path = "/v1/targets/{target}/luns/{lun}",
       .id = "mapLun",
       .summary = "Serve a volume or snapshot as this LUN.",
       .run = map_lun,
       .parameters = {target, lun},
       .body = mapping,
       .answer = object(lun_fields(), "Lun")},
      {.method = "DELETE",
       .path = "/v1/targets/{target}/luns/{lun}",
       .id = "unmapLun",
       .summary = "Stop serving a LUN. Its volume stays.",
       .run = unmap_lun,
       .parameters = {target, lun},
       .answer = object({})},
      {.method = "GET",
       .path = "/v1/sessions",
       .id = "listSessions",
       .summary = "List the iSCSI sessions, oldest first.",
       .run = list_sessions,
       .parameters = paging(text()),
       .answer = list_of(session_schema())},
      {.method = "DELETE",
       .path = "/v1/sessions/{id}",
       .id = "dropSession",
       .summary = "End a session. Its initiator may log in again.",
       .run = drop_session,
       .parameters = {field("id", integer(), "The session's id.")},
       .answer = object({})},
      {.method = "GET",
       .path = "/v1/volumes/{volume}/reservations",
       .id = "showReservations",
       .summary = "Show a disk's SCSI reservations.",
       .run = show_reservations,
       .parameters = {disk},
       .answer = reservations_schema()},
      {.method = "DELETE",
       .path = "/v1/volumes/{volume}/reservations",
       .id = "clearReservations",
       .summary = "Clear a disk's reservations and registrations, which lets fenced hosts write again.",
       .run = clear_reservations,
       .parameters = {disk},
       .answer = object({})},
  };
}

}  // namespace coppice::api
