// Streams of snapshots on standard input and output, replicas, and the links that feed them.
#include <fmt/core.h>
#include <poll.h>
#include <unistd.h>

#include <cerrno>

#include "config/units.h"
#include "server/cli/invocation.h"
#include "server/cli/transfer.h"

namespace coppice::cli {
namespace {

constexpr std::size_t kStreamPiece = 2 * kMiB;
constexpr std::chrono::milliseconds kInputPatience{10'000};  // The server drops a receive that falls silent.

void send_stream(Invocation& in) {
  if (in.has("--json")) throw Stop(Exit::kUsage, "send writes a stream, which has no JSON form; leave out --json");
  if (::isatty(STDOUT_FILENO) != 0) throw Stop(Exit::kUsage, "the stream is binary; send it into a pipe or a file");
  const std::string snapshot = in.text("VOL@SNAP");
  Path path{"snapshots", snapshot, "stream"};
  if (in.has("--since")) path = path.with("since", in.text("--since"));
  in.remote().each_piece(path, [](const std::string& piece) {
    print(piece);
    finish_output();
  });
}

struct InputPiece {
  std::size_t size = 0;
  bool last = false;
};

// Reads what comes in a short while, until `room` is full.
InputPiece read_input(std::string& room) {
  using Clock = std::chrono::steady_clock;
  const Clock::time_point deadline = Clock::now() + kInputPatience;
  InputPiece piece;
  while (!piece.last && piece.size < room.size() && Clock::now() < deadline) {
    stop_if_interrupted();
    pollfd input{.fd = STDIN_FILENO, .events = POLLIN};
    // What has come is passed on as soon as the input pauses.
    const int ready = ::poll(&input, 1, 200);
    if (ready == 0 && piece.size > 0) break;
    if (ready <= 0) continue;
    const ssize_t size = ::read(STDIN_FILENO, room.data() + piece.size, room.size() - piece.size);
    if (size < 0 && errno != EINTR && errno != EAGAIN) or_stop(system_error("cannot read standard input", errno));
    if (size > 0) piece.size += size;
    piece.last = size == 0;
  }
  return piece;
}

void receive_stream(Invocation& in) {
  if (::isatty(STDIN_FILENO) != 0) throw Stop(Exit::kUsage, "give the stream on standard input, from a pipe or a file");
  Transfer transfer(in.remote(), "receives", {{"volume", in.text("VOL")}});
  std::uint64_t offset = 0;
  std::string room(kStreamPiece, '\0');
  for (InputPiece piece; !piece.last; offset += piece.size) {
    piece = read_input(room);
    in.remote().put_data(transfer.path("data").with("offset", offset), room.substr(0, piece.size));
  }
  stop_if_interrupted();
  in.show(transfer.finish(), [&](View snapshot) {
    print_line(fmt::format("Received {}, from a stream of {}.", snapshot["name"].text(), config::format_size(offset)));
  });
}

void promote(Invocation& in) {
  in.show(in.remote().send("POST", {"volumes", in.text("NAME"), "promote"}),
          fmt::format("Promoted {}: it takes writes now, and no more streams.", in.text("NAME")));
}

void demote(Invocation& in) {
  in.show(in.remote().send("POST", {"volumes", in.text("NAME"), "demote"}), [&](View report) {
    print_line(fmt::format("{} is a replica now. What it held is kept as {}.", in.text("NAME"), report["kept"].text()));
  });
}

std::string link_state(View link) {
  if (const View sending = link["sending"]) {
    return fmt::format("sending {}, at {} of {}", sending["snapshot"].text(), size_text(sending["position"]),
                       size_text(sending["size"]));
  }
  if (link["error"]) return "failed: " + link["error"].text();
  return link["running"].flag() ? "running" : "idle";
}

void show_replication(Invocation& in) {
  in.show(in.remote().list({"replication"}), [](View links) {
    Table table({"LINK", "VOLUME", "TO", "REPLICA", "REPLICATED", ">LAG", ">SENT", "STATE"});
    for (const View link : links.items()) {
      table.add({link["link"].text(), link["volume"].text(), link["to"].text(), link["replica"].text(),
                 link["replicated"] ? link["replicated"].text() : "never",
                 config::format_duration(std::chrono::seconds(link["lag"].number())), size_text(link["sent"]),
                 link_state(link)});
    }
    table.print();
  });
}

void run_replication(Invocation& in) {
  in.show(in.remote().send("POST", {"replication", in.text("LINK"), "run"}),
          fmt::format("Started {}; `coppice replication status` follows it.", in.text("LINK")));
}

}  // namespace

Commands replication_commands() {
  return {
      {.name = "send",
       .summary = "Write a snapshot, or its difference from another, as a stream",
       .details = "The stream goes to standard output. It is compressed and checksummed, but not encrypted.",
       .arguments = {positional("VOL@SNAP", "What to send", Offer::kSnapshot),
                     {.name = "--since",
                      .value = "VOL@OLDER",
                      .help = "Send only what differs from this snapshot, which the receiver has",
                      .offer = Offer::kSnapshot}},
       .examples = {"send db@monday > monday.stream", "send db@tuesday --since db@monday > tuesday.stream"},
       .run = send_stream},
      {.name = "receive",
       .summary = "Make a snapshot from a stream",
       .details = "The stream comes from standard input. The snapshot appears under its own name, whole or not at all, "
                  "and the volume then shows it. The volume is read-only until it is promoted.",
       .arguments = {positional("VOL", "A replica, or the name for a new one", Offer::kVolume)},
       .examples = {"receive mirror < monday.stream", "receive mirror < tuesday.stream"},
       .run = receive_stream},
      {.name = "volume promote",
       .summary = "Make a replica an ordinary volume",
       .details = "It takes writes from then on, and refuses streams.",
       .arguments = {positional("NAME", "The replica", Offer::kVolume)},
       .examples = {"volume promote mirror"},
       .run = promote},
      {.name = "volume demote",
       .summary = "Make a volume a replica, to take changes back from its promoted copy",
       .details = "What it holds is kept as a snapshot. No initiator that could write to it may be logged in.",
       .arguments = {positional("NAME", "The volume", Offer::kVolume)},
       .examples = {"volume demote mirror"},
       .run = demote},
      {.name = "replication status",
       .summary = "Show how far each replica lags behind",
       .details = "LAG is the age of the newest snapshot that has arrived: what losing this server now would cost.",
       .examples = {"replication status"},
       .run = show_replication},
      {.name = "replication run",
       .summary = "Replicate now, without waiting for the schedule",
       .arguments = {positional("LINK", "Its name under replication in the configuration file")},
       .examples = {"replication run offsite"},
       .run = run_replication},
  };
}

}  // namespace coppice::cli
