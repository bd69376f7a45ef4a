// Folders, files and child processes for tests.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <ostream>
#include <string>
#include <string_view>
#include <vector>

namespace coppice::testing {

// A fresh folder that goes, with all it holds, when this does.
class TempFolder {
 public:
  TempFolder();
  TempFolder(const TempFolder&) = delete;
  TempFolder& operator=(const TempFolder&) = delete;
  ~TempFolder();

  const std::string& path() const { return path_; }
  std::string operator/(const std::string& name) const { return path_ + "/" + name; }

  bool has(const std::string& name) const;
  std::string read(const std::string& name) const;
  void write(const std::string& name, std::string_view contents) const;
  // Leaves the rest of the file as it is, with a hole before `offset` if it was shorter.
  void patch(const std::string& name, std::uint64_t offset, std::string_view contents) const;

 private:
  std::string path_;
};

struct Output {
  int status = 0;  // The exit status, or 128 and the number of the signal that ended it.
  std::string out;
  std::string err;
};

std::ostream& operator<<(std::ostream& stream, const Output& output);

struct Launch {
  std::vector<std::string> arguments;
  std::string folder;
  std::vector<std::string> environment;  // "NAME=VALUE", beside ours.
  std::optional<uid_t> user;
  std::map<int, std::uint64_t> limits;  // For setrlimit(), soft and hard.
};

// A child whose output is kept. It is killed when this is destroyed, or when the thread that started it ends.
class Process {
 public:
  explicit Process(const Launch& launch);
  Process(const Process&) = delete;
  Process& operator=(const Process&) = delete;
  ~Process();

  pid_t id() const { return id_; }
  void signal(int number) const;
  bool running() const;
  // Bytes of a field of its /proc status, such as "VmRSS".
  std::uint64_t memory(const std::string& field) const;
  std::size_t descriptors() const;
  // What it has written so far.
  Output output() const;
  Output wait();

 private:
  int out_;
  int err_;
  pid_t id_ = -1;
  std::optional<int> status_;
};

// Runs a program to its end, and fails the test if it crashed or a sanitizer spoke.
Output run(const Launch& launch);
void expect_no_sanitizer_report(const Output& output);

// Waits for a condition, for far longer than it should take.
[[nodiscard]] bool wait_until(const std::function<bool()>& condition);

// The number in an environment variable, which scales or repeats a test.
std::uint64_t from_environment(const char* name, std::uint64_t otherwise);

// Lets this process hold as many descriptors as it may.
void raise_descriptor_limit();

// ASan holds on to freed memory and maps terabytes, so under it a process's size says nothing.
#ifdef __SANITIZE_ADDRESS__
inline constexpr bool kSanitized = true;
#else
inline constexpr bool kSanitized = false;
#endif

// `size` bytes that follow from `seed`, and do not compress.
std::string noise(std::size_t size, std::uint64_t seed);

}  // namespace coppice::testing
