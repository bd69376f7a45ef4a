#include "tests/support/initiator.h"

#include <fmt/core.h>
#include <gtest/gtest.h>
#include <iscsi/iscsi.h>
#include <iscsi/scsi-lowlevel.h>
#include <poll.h>

#include <atomic>
#include <csignal>

#include "base/bytes.h"

namespace coppice::testing {
namespace {

constexpr std::uint64_t kSector = 512;
constexpr int kPatienceMs = 120'000;

template <class Container>
void append(Container& bytes, std::uint64_t value, int width) {
  while (width-- > 0) bytes.push_back(static_cast<typename Container::value_type>(value >> (8 * width)));
}

std::uint64_t number_at(const std::string& bytes, std::size_t offset, std::size_t width) {
  std::uint64_t value = 0;
  for (const char byte : bytes.substr(offset, width)) value = value << 8 | static_cast<unsigned char>(byte);
  return value;
}

std::vector<std::uint8_t> cdb16(std::uint8_t opcode, std::uint8_t flags, std::uint64_t lba, std::uint64_t length) {
  std::vector<std::uint8_t> cdb{opcode, flags};
  append(cdb, lba, 8);
  append(cdb, length, 4);
  cdb.resize(16);
  return cdb;
}

struct Pending {
  scsi_task* task = nullptr;
  iscsi_data out{};
  Answer answer;
  bool done = false;
};

void complete(iscsi_context* /*context*/, int status, void* /*task*/, void* own) {
  Pending& pending = *static_cast<Pending*>(own);
  const scsi_task& task = *pending.task;
  pending.done = true;
  if (status == SCSI_STATUS_GOOD) {
    pending.answer.outcome = "good";
    pending.answer.data.assign(reinterpret_cast<const char*>(task.datain.data),
                               static_cast<std::size_t>(task.datain.size));
  } else if (status == SCSI_STATUS_CHECK_CONDITION) {
    pending.answer.outcome = fmt::format("{:02X}/{:02X}/{:02X}", static_cast<int>(task.sense.key), task.sense.ascq >> 8,
                                         task.sense.ascq & 0xff);
  } else if (status <= 0xff) {
    pending.answer.outcome = fmt::format("status {:02X}", status);
  }
}

}  // namespace

Request Request::read(std::uint64_t offset, std::size_t length) {
  return {cdb16(0x88, 0, offset / kSector, length / kSector), "", length};
}

Request Request::write(std::uint64_t offset, std::string data, bool fua) {
  return {cdb16(0x8a, fua ? 0x08 : 0, offset / kSector, data.size() / kSector), std::move(data)};
}

Request Request::unmap(std::uint64_t offset, std::uint64_t length) {
  std::string list{0, 22, 0, 16, 0, 0, 0, 0};
  append(list, offset / kSector, 8);
  append(list, length / kSector, 4);
  list.resize(24);
  return {{0x42, 0, 0, 0, 0, 0, 0, 0, 24, 0}, list};
}

Request Request::flush() { return {cdb16(0x91, 0, 0, 0)}; }
Request Request::vpd_page(std::uint8_t page) { return {{0x12, 1, page, 4, 0, 0}, "", 1024}; }

LunClient::LunClient(const TestServer& server, const Login& login)
    : context_(iscsi_create_context(login.name.c_str())), lun_(login.lun) {
  static std::atomic<std::uint32_t> sessions = 0;
  std::signal(SIGPIPE, SIG_IGN);  // libiscsi may write to a connection that the target has closed.
  iscsi_set_isid_random(context_, login.isid != 0 ? login.isid : ++sessions, login.isid != 0 ? 1 : 0);
  iscsi_set_targetname(context_, login.target.c_str());
  iscsi_set_session_type(context_, ISCSI_SESSION_NORMAL);
  iscsi_set_noautoreconnect(context_, 1);
  if (!login.user.empty()) iscsi_set_initiator_username_pwd(context_, login.user.c_str(), login.secret.c_str());
  if (iscsi_connect_sync(context_, server.portal().c_str()) != 0 || iscsi_login_sync(context_) != 0) disconnect();
  attentions();
}

void LunClient::disconnect() {
  if (context_ != nullptr) iscsi_destroy_context(std::exchange(context_, nullptr));
}

std::vector<Answer> LunClient::send_all(std::vector<Request> requests, std::size_t enough) {
  std::vector<Pending> pending(requests.size());
  for (std::size_t index = 0; index < requests.size() && connected(); ++index) {
    Request& request = requests[index];
    Pending& one = pending[index];
    const bool writes = !request.data_out.empty();
    const int direction = writes ? SCSI_XFER_WRITE : request.data_in > 0 ? SCSI_XFER_READ : SCSI_XFER_NONE;
    one.task = scsi_create_task(static_cast<int>(request.cdb.size()), request.cdb.data(), direction,
                                static_cast<int>(request.data_out.size() + request.data_in));
    one.out = {request.data_out.size(), reinterpret_cast<unsigned char*>(request.data_out.data())};
    if (iscsi_scsi_command_async(context_, lun_, one.task, complete, writes ? &one.out : nullptr, &one) != 0)
      disconnect();
  }
  while (connected() && !std::ranges::all_of(pending, &Pending::done)) {
    pollfd socket{iscsi_get_fd(context_), static_cast<short>(iscsi_which_events(context_)), 0};
    const int ready = poll(&socket, 1, kPatienceMs);
    EXPECT_NE(ready, 0) << "the target does not answer";
    if (ready == 0 || iscsi_service(context_, socket.revents) != 0) disconnect();
    if (std::cmp_greater_equal(std::ranges::count(pending, true, &Pending::done), enough)) disconnect();
  }
  std::vector<Answer> answers;
  for (Pending& one : pending) {
    if (one.answer.outcome == "lost") disconnect();
    answers.push_back(std::move(one.answer));
  }
  for (const Pending& one : pending) {
    if (one.task != nullptr) scsi_free_scsi_task(one.task);
  }
  return answers;
}

Answer LunClient::insist(const Request& request) {
  Answer answer = send(request);
  for (int tries = 0; tries < 16 && answer.outcome.starts_with("06/"); ++tries) answer = send(request);
  return answer;
}

std::vector<std::string> LunClient::attentions() {
  std::vector<std::string> heard;
  while (heard.size() < 16) {
    const Answer answer = send(Request::test_unit_ready());
    if (!answer.outcome.starts_with("06/")) break;
    heard.push_back(answer.outcome);
  }
  return heard;
}

std::string LunClient::must(const Request& request) {
  Answer answer = insist(request);
  EXPECT_EQ(answer.outcome, "good") << "opcode " << int{request.cdb[0]} << " on LUN " << lun_;
  return std::move(answer.data);
}

std::string LunClient::read(std::uint64_t offset, std::size_t length) {
  std::string data;
  for (std::size_t at = 0; at < length; at += kMiB)
    data += must(Request::read(offset + at, std::min(length - at, kMiB)));
  return data;
}

void LunClient::write(std::uint64_t offset, const std::string& data) {
  for (std::size_t at = 0; at < data.size(); at += kMiB) must(Request::write(offset + at, data.substr(at, kMiB)));
}

std::uint64_t LunClient::capacity() {
  const std::string data = must({cdb16(0x9e, 0x10, 0, 32), "", 32});
  return (number_at(data, 0, 8) + 1) * number_at(data, 8, 4);
}

std::vector<int> LunClient::luns() {
  const std::string data = must({{0xa0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0}, "", 65536});
  std::vector<int> numbers;
  for (std::size_t at = 8; at < data.size(); at += 8)
    numbers.push_back(static_cast<int>(number_at(data, at, 2) & 0x3fff));
  return numbers;
}

}  // namespace coppice::testing
