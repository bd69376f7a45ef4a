#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "tests/support/test_server.h"

struct iscsi_context;

namespace coppice::testing {

// A SCSI command. Offsets and lengths are bytes, on a disk with 512-byte sectors.
struct Request {
  static Request test_unit_ready() { return {std::vector<std::uint8_t>(6)}; }
  static Request read(std::uint64_t offset, std::size_t length);
  static Request write(std::uint64_t offset, std::string data, bool fua = false);
  static Request unmap(std::uint64_t offset, std::uint64_t length);
  static Request flush();
  static Request vpd_page(std::uint8_t page);

  std::vector<std::uint8_t> cdb;
  std::string data_out;
  std::size_t data_in = 0;
};

struct Answer {
  bool good() const { return outcome == "good"; }

  // "good"; sense as in "07/27/00"; "status 18"; or "lost", if the connection ended first.
  std::string outcome = "lost";
  std::string data;
};

struct Login {
  int lun = 0;
  std::string target = kTestTarget;
  std::string name = "iqn.2026-12.com.example:host";
  std::string user;
  std::string secret;
  std::uint32_t isid = 0;  // Zero for a fresh one. A login that repeats one ends the session that had it.
};

// One libiscsi session, which never reconnects. Use it on one thread at a time.
class LunClient {
 public:
  // Logs in and clears the opening unit attention, unless the target refuses.
  explicit LunClient(const TestServer& server, const Login& login = {});
  LunClient(const LunClient&) = delete;
  LunClient& operator=(const LunClient&) = delete;
  ~LunClient() { disconnect(); }

  bool connected() const { return context_ != nullptr; }
  void disconnect();

  // Has them all in flight at once. Hangs up on the rest once `enough` are answered.
  std::vector<Answer> send_all(std::vector<Request> requests, std::size_t enough = SIZE_MAX);
  Answer send(const Request& request) { return send_all({request}).front(); }
  // Sends it again after a unit attention.
  Answer insist(const Request& request);
  // Takes the unit attentions that are waiting.
  std::vector<std::string> attentions();

  // These fail the test unless the command succeeds, and take any length.
  std::string read(std::uint64_t offset, std::size_t length);
  void write(std::uint64_t offset, const std::string& data);
  std::uint64_t capacity();
  std::vector<int> luns();

 private:
  std::string must(const Request& request);

  iscsi_context* context_;
  int lun_;
};

}  // namespace coppice::testing
