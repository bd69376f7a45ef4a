#include "server/api/disks.h"
#include "server/api/transfers.h"

namespace coppice::api {
namespace {

using namespace schema;
using Direction = Transfers::Direction;

Result<Reply> transfer_view(const Result<Transfers::Transfer>& transfer) {
  TRY(transfer);
  return json::object{{"id", transfer->id}, {"name", transfer->name}, {"size", transfer->size}};
}

Answer begin_import(Call& call) {
  const Result<engine::VolumeSpec> spec = volume_spec(call);
  CO_TRY(spec);
  co_return transfer_view(co_await call.transfers.begin_import(*spec));
}

Answer write_import(Call& call) {
  CO_TRY(co_await call.transfers.write(call["id"].text(), call["offset"].number(), to_bytes(call.data)));
  co_return json::object();
}

Answer finish_import(Call& call) {
  const Result<engine::DiskInfo> volume = co_await call.transfers.finish_import(call["id"].text());
  CO_TRY(volume);
  co_return volume_view(call.service, *volume);
}

Answer begin_export(Call& call) {
  co_return transfer_view(co_await call.transfers.begin_export(call["source"].text()));
}

Answer list_export_extents(Call& call) {
  const Result<Transfers::Transfer> transfer = call.transfers.find(call["id"].text(), Direction::kExport);
  CO_TRY(transfer);
  co_return co_await page_of_extents(call, engine::DiskId::kNone, transfer->disk, transfer->size);
}

Answer read_export(Call& call) {
  const engine::Range range{call["offset"].number(), call["length"].number()};
  Result<std::string> data = co_await call.transfers.read(call["id"].text(), range);
  CO_TRY(data);
  co_return Reply::raw(std::move(*data));
}

template <Direction kDirection>
Answer drop(Call& call) {
  CO_TRY(co_await call.transfers.drop(call["id"].text(), kDirection));
  co_return json::object();
}

}  // namespace

Routes transfer_routes() {
  const Field id = field("id", text(), "Names the transfer until it ends, or lies idle for ten minutes.");
  const Field offset = field("offset", integer(), "From the start of the disk.");
  const Schema transfer =
      object({id, field("name", text(), "What is being made, or read."), field("size", integer(), "Of the disk.")},
             "Transfer");
  return {
      {.method = "POST",
       .path = "/v1/imports",
       .id = "beginImport",
       .summary = "Begin to import a raw image. The volume appears only when the import is finished.",
       .run = begin_import,
       .body = {field("name", text(), "Of the new volume."), field("size", size(), "Rounded up to whole sectors."),
                optional("sector_size", size(), "512, the default, or 4096."),
                optional("thick", boolean(), "Reserve all its space."),
                optional("labels", map_of(text()), "The user's own.")},
       .answer = transfer,
       .status = http::Code::kCreated},
      {.method = "PUT",
       .path = "/v1/imports/{id}/data",
       .id = "writeImport",
       .summary = "Write up to 4 MiB. Blocks of zeros take no space, and what is never written reads as zeros.",
       .run = write_import,
       .parameters = {id, offset},
       .answer = object({}),
       .takes = kDataType},
      {.method = "POST",
       .path = "/v1/imports/{id}/finish",
       .id = "finishImport",
       .summary = "Make the imported data durable, and the volume appear.",
       .run = finish_import,
       .parameters = {id},
       .answer = volume_schema(),
       .status = http::Code::kCreated},
      {.method = "DELETE",
       .path = "/v1/imports/{id}",
       .id = "abandonImport",
       .summary = "Abandon an import, and free what it wrote.",
       .run = drop<Direction::kImport>,
       .parameters = {id},
       .answer = object({})},
      {.method = "POST",
       .path = "/v1/exports",
       .id = "beginExport",
       .summary = "Begin to export a snapshot, or a volume as it is at this instant.",
       .run = begin_export,
       .body = {field("source", text(), "VOLUME, or VOLUME@SNAPSHOT.")},
       .answer = transfer,
       .status = http::Code::kCreated},
      {.method = "GET",
       .path = "/v1/exports/{id}/extents",
       .id = "listExportExtents",
       .summary = "List the ranges that hold data. Masked ranges are left out.",
       .run = list_export_extents,
       .parameters = Fields{id} + paging(integer()),
       .answer = extents_schema(),
       .access = Access::kAdmin},
      {.method = "GET",
       .path = "/v1/exports/{id}/data",
       .id = "readExport",
       .summary = "Read up to 4 MiB. Holes and masked ranges read as zeros.",
       .run = read_export,
       .parameters = {id, offset, field("length", integer(1, kMaxDataBody), "How much to read.")},
       .access = Access::kAdmin,
       .gives = kDataType},
      {.method = "DELETE",
       .path = "/v1/exports/{id}",
       .id = "endExport",
       .summary = "End an export.",
       .run = drop<Direction::kExport>,
       .parameters = {id},
       .answer = object({})},
  };
}

}  // namespace coppice::api
