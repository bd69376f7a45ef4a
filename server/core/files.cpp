#include "server/core/files.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <filesystem>

#include "base/random.h"

namespace coppice::server {
namespace {

// The file appears whole or not at all, and only its owner can read it.
Status write_durably(const std::string& path, const std::string& line) {
  TRY(make_folder_of(path));
  std::string temporary = path + ".XXXXXX";
  const int file = mkostemp(temporary.data(), O_CLOEXEC);
  if (file < 0) return system_error("cannot create " + path, errno);
  const std::string text = line + "\n";
  errno = ENOSPC;  // What a short write means.
  const bool done = write(file, text.data(), text.size()) == std::ssize(text) && fsync(file) == 0 &&
                    rename(temporary.c_str(), path.c_str()) == 0;
  const int failure = errno;
  close(file);
  if (done) return sync_folder_of(path);
  unlink(temporary.c_str());
  return system_error("cannot write " + path, failure);
}

Result<std::string> load_token(const std::string& path, bool create) {
  if (path.empty()) return std::string();
  if (!path_exists(path)) {
    if (!create) return std::string();
    std::array<std::byte, 32> random{};
    fill_random(random);
    TRY(write_durably(path, to_hex(random)));
  }
  Result<std::string> token = config::read_secret_file(path);
  if (token && !std::ranges::all_of(*token, [](char letter) { return letter > ' ' && letter <= '~'; })) {
    return Error(ErrorCode::kInvalid, path + " must hold a token in ASCII, without spaces; remove it to get a new one");
  }
  return token;
}

}  // namespace

bool path_exists(const std::string& path) {
  struct stat status{};
  return lstat(path.c_str(), &status) == 0 || errno != ENOENT;
}

bool same_file(const std::string& one, const std::string& other) {
  struct stat first{};
  struct stat second{};
  if (stat(one.c_str(), &first) != 0 || stat(other.c_str(), &second) != 0) return false;
  if (S_ISBLK(first.st_mode) && S_ISBLK(second.st_mode)) return first.st_rdev == second.st_rdev;
  return first.st_dev == second.st_dev && first.st_ino == second.st_ino;
}

Status make_folder_of(const std::string& path) {
  const std::string folder = std::filesystem::path(path).parent_path();
  if (folder.empty() || path_exists(folder)) return {};
  TRY(make_folder_of(folder));
  if (mkdir(folder.c_str(), 0755) != 0 && errno != EEXIST) return system_error("cannot create " + folder, errno);
  return sync_folder_of(folder);
}

Status sync_folder_of(const std::string& path) {
  const std::string folder = std::filesystem::path(path).parent_path() / ".";
  const int file = open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  if (file < 0) return system_error("cannot open " + folder, errno);
  const int failure = fsync(file) == 0 ? 0 : errno;
  close(file);
  if (failure != 0 && failure != EINVAL) return system_error("cannot flush " + folder, failure);
  return {};
}

Result<Tokens> load_tokens(const config::ManagementSettings& management, bool create) {
  const Result<std::string> admin = load_token(management.token_file, create);
  TRY(admin);
  const Result<std::string> read_only = load_token(management.read_only_token_file, create);
  TRY(read_only);
  if (!admin->empty() && *admin == *read_only) {
    return Error(ErrorCode::kInvalid,
                 management.read_only_token_file + " holds the token that may change things; remove it to get another");
  }
  return Tokens{*admin, *read_only};
}

std::string pool_note_path(const config::ManagementSettings& management) { return management.token_file + ".pool-id"; }

Result<PoolNote> read_pool_note(const config::ManagementSettings& management) {
  const std::string path = pool_note_path(management);
  if (!path_exists(path)) return PoolNote{};
  const Result<std::string> line = config::read_secret_file(path);
  TRY(line);
  const std::size_t space = line->find(' ');
  return PoolNote{line->substr(0, space), space == std::string::npos ? "" : line->substr(space + 1)};
}

Status write_pool_note(const config::ManagementSettings& management, const PoolNote& note) {
  return write_durably(pool_note_path(management), note.uuid + " " + note.device);
}

std::string to_hex(ConstBytes bytes) {
  std::string text;
  for (const std::byte byte : bytes) text += fmt::format("{:02x}", std::to_integer<unsigned>(byte));
  return text;
}

}  // namespace coppice::server
