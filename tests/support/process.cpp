#include "tests/support/process.h"

#include <fcntl.h>
#include <grp.h>
#include <gtest/gtest.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <csignal>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <thread>

#include "base/invariant.h"

namespace coppice::testing {
namespace {

std::string contents_of(int file) {
  std::string text(static_cast<std::size_t>(std::max<off_t>(lseek(file, 0, SEEK_END), 0)), '\0');
  text.resize(static_cast<std::size_t>(std::max<ssize_t>(pread(file, text.data(), text.size(), 0), 0)));
  return text;
}

int make_output_file() {
  const int file = memfd_create("output", MFD_CLOEXEC);
  INVARIANT(file >= 0 && fcntl(file, F_SETFL, O_APPEND) == 0);
  return file;
}

std::vector<char*> pointers_to(const std::vector<std::string>& texts) {
  std::vector<char*> pointers(texts.size() + 1);
  std::ranges::transform(texts, pointers.begin(),
                         [](const std::string& text) { return const_cast<char*>(text.c_str()); });
  return pointers;
}

bool set_limit(const std::pair<const int, std::uint64_t>& limit) {
  const rlimit both{limit.second, limit.second};
  return setrlimit(limit.first, &both) == 0;
}

}  // namespace

TempFolder::TempFolder() : path_(std::filesystem::temp_directory_path() / "coppice-test-XXXXXX") {
  INVARIANT(mkdtemp(path_.data()) != nullptr);
}

TempFolder::~TempFolder() { std::filesystem::remove_all(path_); }

bool TempFolder::has(const std::string& name) const { return std::filesystem::exists(*this / name); }

std::string TempFolder::read(const std::string& name) const {
  const int file = open((*this / name).c_str(), O_RDONLY | O_CLOEXEC);
  EXPECT_GE(file, 0) << name;
  if (file < 0) return "";
  std::string text = contents_of(file);
  close(file);
  return text;
}

void TempFolder::write(const std::string& name, std::string_view contents) const {
  std::filesystem::remove(*this / name);
  patch(name, 0, contents);
}

void TempFolder::patch(const std::string& name, std::uint64_t offset, std::string_view contents) const {
  const int file = open((*this / name).c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0644);
  ASSERT_GE(file, 0) << name;
  EXPECT_EQ(pwrite(file, contents.data(), contents.size(), static_cast<off_t>(offset)), std::ssize(contents));
  close(file);
}

std::ostream& operator<<(std::ostream& stream, const Output& output) {
  return stream << "status " << output.status << "\n" << output.out << output.err;
}

Process::Process(const Launch& launch) : out_(make_output_file()), err_(make_output_file()) {
  std::vector<std::string> environment = launch.environment;
  for (char** entry = environ; *entry != nullptr; ++entry) {
    if (!std::string_view(*entry).starts_with("COPPICE_")) environment.emplace_back(*entry);
  }
  const std::vector<char*> arguments = pointers_to(launch.arguments);
  const std::vector<char*> variables = pointers_to(environment);
  id_ = fork();
  INVARIANT(id_ >= 0);
  if (id_ != 0) return;

  // Opened first, since another user may have no way to the build folder.
  const int program = launch.user ? open(arguments[0], O_RDONLY | O_CLOEXEC) : -1;
  const bool ready =
      dup2(out_, STDOUT_FILENO) >= 0 && dup2(err_, STDERR_FILENO) >= 0 &&
      (launch.folder.empty() || chdir(launch.folder.c_str()) == 0) &&
      (!launch.user || (setgroups(0, nullptr) == 0 && setgid(*launch.user) == 0 && setuid(*launch.user) == 0)) &&
      std::ranges::all_of(launch.limits, set_limit) && prctl(PR_SET_PDEATHSIG, SIGKILL) == 0;
  if (ready && launch.user) fexecve(program, arguments.data(), variables.data());
  if (ready && !launch.user) execvpe(arguments[0], arguments.data(), variables.data());
  _exit(127);
}

Process::~Process() {
  signal(SIGKILL);
  wait();
  close(out_);
  close(err_);
}

void Process::signal(int number) const {
  if (!status_) kill(id_, number);
}

bool Process::running() const {
  siginfo_t info{};
  return !status_ && waitid(P_PID, static_cast<id_t>(id_), &info, WEXITED | WNOHANG | WNOWAIT) == 0 && info.si_pid == 0;
}

std::uint64_t Process::memory(const std::string& field) const {
  std::ifstream status("/proc/" + std::to_string(id_) + "/status");
  for (std::string word; status >> word && word != field + ":";) {
  }
  std::uint64_t kibibytes = 0;
  EXPECT_TRUE(status >> kibibytes) << field;
  return kibibytes * 1024;
}

std::size_t Process::descriptors() const {
  return std::ranges::distance(std::filesystem::directory_iterator("/proc/" + std::to_string(id_) + "/fd"));
}

Output Process::output() const { return {status_.value_or(-1), contents_of(out_), contents_of(err_)}; }

Output Process::wait() {
  for (int status = 0; !status_;) {
    if (waitpid(id_, &status, 0) == id_) status_ = WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
  }
  return output();
}

void expect_no_sanitizer_report(const Output& output) {
  for (const char* sign : {"Sanitizer:", "runtime error:"})
    EXPECT_EQ(output.err.find(sign), std::string::npos) << output;
}

Output run(const Launch& launch) {
  Output output = Process(launch).wait();
  EXPECT_LT(output.status, 127) << launch.arguments[0] << " crashed, or is not installed: " << output;
  expect_no_sanitizer_report(output);
  return output;
}

bool wait_until(const std::function<bool()>& condition) {
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::minutes(2);
  for (std::chrono::milliseconds pause(2); !condition(); pause = std::min(2 * pause, std::chrono::milliseconds(100))) {
    if (std::chrono::steady_clock::now() > deadline) return false;
    std::this_thread::sleep_for(pause);
  }
  return true;
}

std::uint64_t from_environment(const char* name, std::uint64_t otherwise) {
  const char* value = std::getenv(name);
  return value == nullptr ? otherwise : std::stoull(value);
}

void raise_descriptor_limit() {
  rlimit limit{};
  INVARIANT(getrlimit(RLIMIT_NOFILE, &limit) == 0 && set_limit({RLIMIT_NOFILE, limit.rlim_max}));
}

std::string noise(std::size_t size, std::uint64_t seed) {
  std::string bytes(size + sizeof seed, '\0');
  char* into = bytes.data();
  std::uint64_t state = (seed + 1) * 0x9e3779b97f4a7c15;
  for (std::size_t at = 0; at < size; at += sizeof state) {
    state ^= state << 13;
    state ^= state >> 7;
    state ^= state << 17;
    std::memcpy(into + at, &state, sizeof state);
  }
  bytes.resize(size);
  return bytes;
}

}  // namespace coppice::testing
