#include "config/settings.h"

#include <fmt/format.h>

#include <algorithm>
#include <filesystem>
#include <set>

#include "config/sections.h"
#include "config/text.h"

namespace coppice::config {
namespace {

constexpr std::size_t kMaxChapText = 255;
constexpr std::size_t kMaxAccounts = 128;
constexpr std::size_t kMaxSerial = 64;
constexpr std::size_t kMaxLabelKey = 128;
constexpr std::size_t kMaxLabelValue = 1024;

Error invalid(std::string message) { return {ErrorCode::kInvalid, std::move(message)}; }

std::filesystem::path absolute(const std::string& path) {
  std::error_code error;
  const std::filesystem::path whole = std::filesystem::absolute(path, error);
  if (error) return path;
  // The file itself may be a link that is pointed elsewhere before a reload.
  const std::filesystem::path folder = std::filesystem::weakly_canonical(whole.parent_path(), error);
  return error || path.find("..") == std::string::npos ? whole.lexically_normal() : folder / whole.filename();
}

bool is_line(std::string_view text, std::size_t longest) {
  return text.size() <= longest && is_utf8(text) && !has_control_character(text);
}

}  // namespace

Result<Settings> parse_settings(std::string_view bytes, const std::string& path, const Rules& rules) {
  Problems problems(path);
  Settings settings{.file = absolute(path)};
  const std::string folder = absolute(path).parent_path();
  settings.management.token_file = std::filesystem::path(folder) / "token";
  if (const std::shared_ptr<const Node> root = parse_yaml(bytes, problems)) {
    const Field file(*root, folder, problems);
    file.read_keys({
        {"pool", [&](const Field& value) { read_pool(value, settings.pool); }},
        {"iscsi", [&](const Field& value) { read_iscsi(value, settings.iscsi); }},
        {"management", [&](const Field& value) { read_management(value, settings.management); }},
        {"volumes", [&](const Field& value) { settings.volumes = read_volumes(value, rules); }},
        {"targets", [&](const Field& value) { settings.targets = read_targets(value, rules); }},
        {"replication", [&](const Field& value) { settings.replication = read_replication(value, rules); }},
    });
    if (!file.has("pool")) {
      problems.add(1, "pool", "is missing; the least is pool: {devices: [{path: pool.img, size: 100GiB}]}");
    }
  }
  TRY(problems.status());
  return settings;
}

Result<Settings> load_settings(const std::string& path, const Rules& rules) {
  const Result<std::string> bytes = read_file(path, kMaxFileSize);
  if (!bytes) return invalid(bytes.error().message);
  return parse_settings(*bytes, path, rules);
}

Result<ManagementSettings> load_management(const std::string& path) {
  const Result<std::string> bytes = read_file(path, kMaxFileSize);
  if (!bytes) return invalid(bytes.error().message);
  Problems anywhere(path);
  const std::shared_ptr<const Node> root = parse_yaml(*bytes, anywhere);
  if (!root) return anywhere.status().error();
  Problems problems(path);
  const std::string folder = absolute(path).parent_path();
  ManagementSettings management{.token_file = std::filesystem::path(folder) / "token"};
  for (const Field& section : Field(*root, folder, problems).entries()) {
    if (section.key() == "management") read_management(section, management);
  }
  TRY(problems.status());
  return management;
}

Settings default_settings() {
  const std::filesystem::path folder = absolute("coppice-data");
  Settings settings;
  settings.pool.devices = {{.path = folder / "pool.img", .size = 100 * kGiB}};
  settings.management.token_file = folder / "token";
  settings.volumes = {{.name = "disk0", .size = 10 * kGiB}};
  settings.targets = {{.name = "iqn.2026-12.local.coppice:default", .luns = {{0, {.volume = "disk0"}}}}};
  return settings;
}

Result<std::string> read_secret_file(const std::string& path) {
  const Result<std::string> bytes = read_file(path, 4 * kKiB);
  TRY(bytes);
  std::string secret = decode_text(*bytes);
  while (secret.ends_with('\n')) secret.pop_back();
  if (secret.empty() || has_control_character(secret)) return invalid(path + " must hold one line of text");
  return secret;
}

Status check_chap(const std::string& user, const std::string& secret) {
  if (user.empty() || !is_line(user, kMaxChapText)) return invalid("a CHAP user is one line of 1 to 255 bytes");
  if (secret.empty() || !is_line(secret, kMaxChapText)) {
    return invalid("a CHAP secret is one line of 1 to 255 bytes; Windows needs 12 to 16");
  }
  return {};
}

Status check_accounts(const std::vector<Chap>& accounts) {
  if (accounts.size() > kMaxAccounts) return invalid(fmt::format("at most {} CHAP accounts fit", kMaxAccounts));
  std::set<std::string> users;
  for (const Chap& account : accounts) {
    TRY(check_chap(account.user, account.secret));
    if (!users.insert(account.user).second) {
      return invalid(fmt::format("CHAP user \"{}\" is listed twice; keep one", account.user));
    }
    if (account.mutual_user.empty() && account.mutual_secret.empty()) continue;
    TRY(check_chap(account.mutual_user, account.mutual_secret));
    if (std::ranges::count(accounts, account.mutual_secret, &Chap::secret) > 0) {
      return invalid("a mutual secret is also an initiator's, which lets a challenge be reflected; use two secrets");
    }
  }
  return {};
}

Status check_limits(const Limits& limits) {
  if (limits.bandwidth == 0 || limits.bandwidth >= 64 * kKiB) return {};
  return invalid(
      fmt::format("{} bytes a second would stall the disk; give at least 64KiB, as in 200MiB, or 0 for no limit",
                  limits.bandwidth));
}

Status check_serial(std::string_view serial) {
  const bool ascii = std::ranges::all_of(serial, [](char letter) { return letter >= ' ' && letter <= '~'; });
  if (ascii && !serial.empty() && serial.size() <= kMaxSerial) return {};
  return invalid("a serial is 1 to 64 printable ASCII characters");
}

Status check_label(std::string_view key, std::string_view value) {
  if (key.empty() || !is_line(key, kMaxLabelKey) || key.find('=') != std::string_view::npos) {
    return invalid("a label's key is one line of 1 to 128 bytes, without \"=\"");
  }
  if (!is_line(value, kMaxLabelValue)) return invalid("a label's value is one line of at most 1024 bytes");
  return {};
}

}  // namespace coppice::config
