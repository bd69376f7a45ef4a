#include "server/cli/transfer.h"

#include <csignal>

#include "server/cli/stop.h"

namespace coppice::cli {
namespace {

volatile std::sig_atomic_t interrupted = 0;

void catch_interruptions() {
  struct sigaction action{};
  action.sa_handler = [](int) { interrupted = 1; };
  action.sa_flags = static_cast<int>(SA_RESETHAND | SA_RESTART);
  for (const int signal : {SIGINT, SIGTERM}) ::sigaction(signal, &action, nullptr);
}

}  // namespace

void stop_if_interrupted() {
  if (interrupted != 0) throw Stop(Exit::kFailed, "interrupted");
}

Transfer::Transfer(Remote& remote, const char* kind, const json::object& request) : remote_(remote), kind_(kind) {
  catch_interruptions();
  const json::value begun = remote.send("POST", {kind}, request);
  id_ = api::View(begun)["id"].text();
  size_ = api::View(begun)["size"].number();
}

Transfer::~Transfer() {
  try {
    if (!finished_) remote_.send("DELETE", {kind_, id_});
  } catch (const Stop&) {
    return;  // The server drops it in time by itself.
  }
}

json::value Transfer::finish() {
  json::value made = remote_.send("POST", path("finish"));
  finished_ = true;
  return made;
}

}  // namespace coppice::cli
