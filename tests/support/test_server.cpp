#include "tests/support/test_server.h"

#include <arpa/inet.h>
#include <gtest/gtest.h>
#include <unistd.h>

#include <boost/json/parse.hpp>
#include <csignal>
#include <iostream>
#include <sstream>
#include <stdexcept>

#include "base/invariant.h"

namespace coppice::testing {
namespace {

void replace_all(std::string& text, const std::string& from, const std::string& to) {
  for (std::size_t at = text.find(from); at != std::string::npos; at = text.find(from, at + to.size())) {
    text.replace(at, from.size(), to);
  }
}

}  // namespace

// Linux lets a second socket with SO_REUSEADDR bind to the port as long as this one does not listen.
ReservedPort::ReservedPort() : socket_(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
  const int on = 1;
  sockaddr_in address{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  auto* generic = reinterpret_cast<sockaddr*>(&address);
  socklen_t length = sizeof address;
  INVARIANT(bind(socket_, generic, length) == 0 && getsockname(socket_, generic, &length) == 0);
  INVARIANT(setsockopt(socket_, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) == 0);
  address_ = "127.0.0.1:" + std::to_string(ntohs(address.sin_port));
}

ReservedPort::~ReservedPort() { close(socket_); }

TestServer::TestServer() : how{{COPPICE_PROGRAM}, folder.path(), {"COPPICE_CONFIG=coppice.yaml"}} {}

TestServer::~TestServer() {
  if (started_) stop();
  if (process_ && ::testing::Test::HasFailure()) std::cerr << "The server's log:\n" << log();
}

void TestServer::configure(std::string yaml) {
  const auto add = [&](const std::string& key, const std::string& value) {
    if (("\n" + yaml).find("\n" + key) == std::string::npos) yaml += "\n" + key + value;
  };
  add("pool:", " {devices: [{path: pool.img, size: 256MiB}]}");
  add("iscsi:", " {portals: [$PORTAL], threads: 2}");
  add("management:", " {listen: $MANAGEMENT}");
  replace_all(yaml, "$PORTAL", "'" + portal() + "'");
  replace_all(yaml, "$MANAGEMENT", "'" + management() + "'");
  replace_all(yaml, "$TARGET", kTestTarget);
  folder.write("coppice.yaml", yaml + "\n");
}

Launch TestServer::launch_of(const std::string& command) const {
  Launch launch = how;
  std::istringstream words(command);
  for (std::string word; words >> word;) launch.arguments.push_back(word == "$TARGET" ? kTestTarget : word);
  return launch;
}

void TestServer::launch(const std::string& command) {
  INVARIANT(!started_);
  process_ = std::make_unique<Process>(launch_of(command));
  started_ = true;
}

void TestServer::start() {
  launch();
  const auto serving = [&] { return process_->output().out.find("Web page") != std::string::npos; };
  if (wait_until([&] { return serving() || !process_->running(); }) && serving()) return;
  throw std::runtime_error("the server did not start:\n" + log());
}

void TestServer::start(const std::string& yaml) {
  configure(yaml);
  start();
}

Output TestServer::wait_for_exit() {
  if (!wait_until([&] { return !process_->running(); })) process_->signal(SIGKILL);
  Output output = process_->wait();
  started_ = false;
  expect_no_sanitizer_report(output);
  return output;
}

void TestServer::end(int signal, int expected_status) {
  process_->signal(signal);
  const Output output = wait_for_exit();
  EXPECT_EQ(output.status, expected_status) << output;
}

void TestServer::stop() { end(SIGTERM, 0); }
void TestServer::kill() { end(SIGKILL, 128 + SIGKILL); }

Output TestServer::cli(const std::string& command) const { return run(launch_of(command)); }

std::string TestServer::ok(const std::string& command) const {
  const Output output = cli(command);
  EXPECT_EQ(output.status, 0) << command << ": " << output;
  return output.out;
}

std::string TestServer::refused(const std::string& command, int status) const {
  const Output output = cli(command);
  EXPECT_EQ(output.status, status) << command << ": " << output;
  return output.err;
}

boost::json::value TestServer::json(const std::string& command) const {
  return boost::json::parse(ok(command + " --json"));
}

std::uint64_t TestServer::number(const std::string& command, const char* field) const {
  return json(command).at(field).to_number<std::uint64_t>();
}

std::vector<std::string> TestServer::column(const std::string& command, const char* field) const {
  const boost::json::value list = json(command);
  std::vector<std::string> texts;
  for (const boost::json::value& item : list.as_array()) texts.emplace_back(item.at(field).as_string());
  return texts;
}

std::string TestServer::url(int lun, const std::string& target) const {
  return "iscsi://" + portal() + "/" + target + "/" + std::to_string(lun);
}

std::string TestServer::log() const { return process_->output().err; }

bool TestServer::wait_for_log(const std::string& text) const {
  return wait_until([&] { return log().find(text) != std::string::npos; });
}

}  // namespace coppice::testing
