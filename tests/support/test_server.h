#pragma once

#include <boost/json/value.hpp>
#include <memory>
#include <string>

#include "tests/support/process.h"

namespace coppice::testing {

inline constexpr const char* kTestTarget = "iqn.2026-12.com.example:test";

// A loopback port that nothing else is given while this lives, but that a server may listen on.
class ReservedPort {
 public:
  ReservedPort();
  ReservedPort(const ReservedPort&) = delete;
  ReservedPort& operator=(const ReservedPort&) = delete;
  ~ReservedPort();

  const std::string& address() const { return address_; }

 private:
  int socket_;
  std::string address_;
};

// The real program, in a folder and on ports of its own. The test fails if it crashes or a sanitizer speaks.
class TestServer {
 public:
  TestServer();
  ~TestServer();

  // Writes coppice.yaml. The sections `pool` (256 MiB in pool.img), `iscsi` and `management` are added if they are
  // missing, and $PORTAL, $MANAGEMENT and $TARGET are replaced.
  void configure(std::string yaml);
  // Returns once it is serving; throws if it exits instead.
  void start();
  void start(const std::string& yaml);
  // Starts it, and does not wait.
  void launch(const std::string& command = "serve");
  // SIGTERM, which must end it with status 0.
  void stop();
  // For one that is to end by itself.
  Output wait_for_exit();
  // SIGKILL.
  void kill();

  // Runs `coppice` in the folder, with this configuration and the words of `command`.
  Output cli(const std::string& command) const;
  // The same, for a command that must succeed. Returns what it printed.
  std::string ok(const std::string& command) const;
  // For one that must fail with `status`. Returns its complaint.
  std::string refused(const std::string& command, int status = 1) const;
  boost::json::value json(const std::string& command) const;
  std::uint64_t number(const std::string& command, const char* field) const;
  // The `field` of each item that a command lists.
  std::vector<std::string> column(const std::string& command, const char* field = "name") const;

  const std::string& portal() const { return portal_.address(); }
  const std::string& management() const { return management_.address(); }
  std::string url(int lun = 0, const std::string& target = kTestTarget) const;
  Process& process() const { return *process_; }
  // The standard error of the latest start.
  std::string log() const;
  [[nodiscard]] bool wait_for_log(const std::string& text) const;

  const TempFolder folder;
  // How the server and its commands are run.
  Launch how;

 private:
  Launch launch_of(const std::string& command) const;
  void end(int signal, int expected_status);

  ReservedPort portal_;
  ReservedPort management_;
  std::unique_ptr<Process> process_;
  bool started_ = false;
};

}  // namespace coppice::testing
