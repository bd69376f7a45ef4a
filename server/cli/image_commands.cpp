// Import and export. The file is on this machine, and its data travels through the API.
#include <fmt/core.h>

#include "config/units.h"
#include "server/api/route.h"
#include "server/cli/disks.h"
#include "server/cli/image_file.h"
#include "server/cli/transfer.h"
#include "server/core/raw_image.h"

namespace coppice::cli {
namespace {

constexpr std::uint64_t kPiece = api::kMaxDataBody;
// The server drops a transfer that falls silent, as one would while it passes over a long stretch of zeros.
constexpr auto kLongestSilence = std::chrono::seconds(10);

void upload(Remote& remote, const server::RawImage& image, const Transfer& transfer) {
  ProgressBar bar("import");
  auto last_sent = std::chrono::steady_clock::now();
  for (engine::Range data = image.next_data(0); data.length > 0;) {
    stop_if_interrupted();
    bar.show(data.offset, image.size());
    // A piece takes in small holes, so that a file with many costs no more requests than one with none.
    std::string piece(std::min(kPiece, image.size() - data.offset), '\0');
    or_stop(image.read(data.offset, std::as_writable_bytes(std::span(piece))));
    const std::uint64_t end = data.offset + piece.size();
    if (all_zero(to_bytes(piece))) piece.clear();
    if (!piece.empty() || std::chrono::steady_clock::now() - last_sent > kLongestSilence) {
      remote.put_data(transfer.path("data").with("offset", data.offset), std::move(piece));
      last_sent = std::chrono::steady_clock::now();
    }
    data = image.next_data(end);
  }
  stop_if_interrupted();
}

void import_image(Invocation& in) {
  json::object request = new_volume(in, in.text("NAME"));
  const std::unique_ptr<server::RawImage> image = or_stop(server::RawImage::open(in.text("FILE")));
  request["size"] = std::max(image->size(), in.has("--size") ? in.size("--size") : 0);
  Transfer transfer(in.remote(), "imports", request);
  upload(in.remote(), *image, transfer);
  in.show(transfer.finish(), [](View volume) {
    print_line(fmt::format("Imported volume {}, of {}, with {} of data.", volume["name"].text(),
                           size_text(volume["size"]), size_text(volume["used"])));
  });
}

// Returns how much of the disk is data.
std::uint64_t download(Remote& remote, const Transfer& transfer, ImageFile& file) {
  ProgressBar bar("export");
  engine::Range piece;  // Gathers neighbouring extents, with the holes between them.
  const auto copy_piece = [&] {
    stop_if_interrupted();
    bar.show(piece.offset, transfer.size());
    if (piece.length == 0) return;
    const std::string bytes =
        remote.get_data(transfer.path("data").with("offset", piece.offset).with("length", piece.length));
    if (bytes.size() != piece.length) throw Stop(Exit::kFailed, "the server sent a piece of the wrong length");
    file.write(piece.offset, to_bytes(bytes));
    piece.length = 0;
  };
  std::uint64_t data = 0;
  remote.each_page(transfer.path("extents"), [&](json::array& extents) {
    for (const json::value& extent : extents) {
      std::uint64_t offset = View(extent)["offset"].number();
      const std::uint64_t end = std::min(transfer.size(), offset + View(extent)["length"].number());
      data += end - offset;
      for (; offset < end; offset = piece.end()) {
        if (offset >= piece.offset + kPiece) copy_piece();
        if (piece.length == 0) piece.offset = offset;
        piece.length = std::min(kPiece, end - piece.offset);
      }
    }
  });
  copy_piece();
  return data;
}

void export_image(Invocation& in) {
  const std::string source = in.text("NAME[@SNAP]");
  const std::string path = in.text("FILE");
  const Transfer transfer(in.remote(), "exports", {{"source", source}});
  ImageFile file(path, transfer.size(), in.has("--force"));
  const std::uint64_t data = download(in.remote(), transfer, file);
  file.finish();
  in.show(json::object{{"name", source}, {"file", path}, {"size", transfer.size()}, {"data", data}},
          fmt::format("Exported {} to {}: {}, with {} of data.", source, path, config::format_size(transfer.size()),
                      config::format_size(data)));
}

}  // namespace

Commands image_commands() {
  const Argument file = positional("FILE", "A raw image or block device on this machine, also with --server");
  return {
      {.name = "volume import",
       .summary = "Make a volume from a raw image or block device",
       .details = "Blocks of zeros take no space, and the volume appears only when it is whole. Convert qcow2, VMDK "
                  "and VHDX files with qemu-img first.",
       .arguments = {positional("NAME", "The new volume"), file,
                     option("--size", "SIZE", "Make it at least this large"), thick_flag(), sector_size_option(),
                     label_option()},
       .examples = {"volume import golden debian.raw"},
       .run = import_image},
      {.name = "volume export",
       .summary = "Copy a volume or snapshot to a raw image or block device",
       .details = "A volume is copied as it is at this instant, also while it is in use. Holes stay holes, and masked "
                  "ranges become holes.",
       .arguments = {positional("NAME[@SNAP]", "What to copy", Offer::kDisk), file,
                     flag("--force", "Overwrite a file or device that exists")},
       .examples = {"volume export golden copy.raw"},
       .run = export_image},
  };
}

}  // namespace coppice::cli
