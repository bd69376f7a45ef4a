// Running the server, and its configuration.
#include <fmt/core.h>

#include "server/api/management.h"
#include "server/cli/invocation.h"
#include "server/core/offline.h"

namespace coppice::cli {
namespace {

void serve(Invocation& in) {
  config::Settings settings = or_stop(server::load_configuration(in.config_file()), Exit::kUsage);
  const server::Role role = in.has("--standby") ? server::Role::kStandby : server::Role::kActive;
  if (role == server::Role::kStandby && !server::is_on_ceph(settings)) {
    throw Stop(Exit::kUsage,
               "--standby needs a pool on Ceph, as in devices: [{rbd: POOL/IMAGE, ceph_conf: ceph.conf}]");
  }
  const int status = server::serve(std::move(settings), role, api::start_management);
  if (status != 0) throw Stop(static_cast<Exit>(status), "");
}

void check_config(Invocation& in) {
  if (in.config_file().empty()) throw Stop(Exit::kUsage, "name the file to check with -c FILE");
  const config::Settings settings = or_stop(server::load_configuration(in.config_file()), Exit::kUsage);
  in.show(
      json::object{{"file", settings.file}, {"volumes", settings.volumes.size()}, {"targets", settings.targets.size()}},
      fmt::format("{} is valid. Volumes: {}. Targets: {}.", settings.file, settings.volumes.size(),
                  settings.targets.size()));
}

void print_plan(View plan) {
  Table table({"ACTION", "SUBJECT", "DETAIL"});
  for (const View change : plan["changes"].items()) {
    table.add({change["action"].text(), change["subject"].text(), change["detail"].text()});
  }
  if (plan["changes"].items().empty()) {
    print_line("No changes: the server matches its configuration file.");
  } else {
    table.print();
  }
  if (plan["needs_restart"].flag()) print_line("What is marked 'restart' takes effect only when the server restarts.");
}

void plan(Invocation& in) { in.show(in.remote().get({"config", "plan"}), print_plan); }

void reload(Invocation& in) { in.follow(in.remote().send("POST", {"config", "reload"}), print_plan); }

}  // namespace

Commands server_commands() {
  return {
      {.name = "serve",
       .summary = "Run the server",
       .details = "Without a configuration it keeps a pool and its token in ./coppice-data/, and serves one 10 GiB "
                  "volume on loopback. SIGHUP reloads the configuration; SIGTERM flushes and stops.",
       .arguments = {flag("--standby",
                          "Wait beside the server that has this pool on Ceph, and take over when it is gone")},
       .examples = {"serve", "serve -c coppice.yaml", "serve -c coppice.yaml --standby"},
       .run = serve,
       .local = true},
      {.name = "config check",
       .summary = "Report every fault in a configuration file",
       .details = "It needs no server.",
       .examples = {"config check -c coppice.yaml"},
       .run = check_config,
       .local = true},
      {.name = "config plan",
       .summary = "Show what a reload would change",
       .details = "The server reads the file that it was started with.",
       .examples = {"config plan"},
       .run = plan},
      {.name = "config reload",
       .summary = "Apply the configuration file",
       .details = "Only the difference is applied, and a file with any fault changes nothing.",
       .arguments = {detach_flag()},
       .examples = {"config reload"},
       .run = reload},
  };
}

}  // namespace coppice::cli
