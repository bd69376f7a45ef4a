#include <fmt/format.h>

#include <set>

#include "config/sections.h"

namespace coppice::config {
namespace {

// One direction of an account. `mutual` is null within the other direction's map.
void read_credentials(const Field& field, std::string& user, std::string& secret, Chap* mutual) {
  std::optional<std::string> name;
  std::optional<std::string> key;
  const Field::Key user_key{"user", [&](const Field& value) { name = value.text(); }};
  const Field::Key secret_key{"secret", [&](const Field& value) { key = value.text(); }};
  const Field::Key file_key{"secret_file", [&](const Field& value) { key = read_secret(value); }};
  if (mutual != nullptr) {
    const auto read_mutual = [&](const Field& value) {
      read_credentials(value, mutual->mutual_user, mutual->mutual_secret, nullptr);
    };
    field.read_keys({user_key, secret_key, file_key, {"mutual", read_mutual}});
  } else {
    field.read_keys({user_key, secret_key, file_key});
  }
  if (!field.has("user") || field.has("secret") == field.has("secret_file")) {
    field.fail("needs a user, and either a secret or a secret_file");
  } else if (name && key && field.check(check_chap(*name, *key))) {
    user = *name;
    secret = *key;
  }
}

LunSettings read_lun(const Field& field, const Rules& rules) {
  LunSettings lun{.line = field.line()};
  const auto read_volume = [&](const Field& value) { assign(lun.volume, read_disk_name(value, rules)); };
  if (!field.is_map()) {
    read_volume(field);
    return lun;
  }
  const auto read_access = [&](const Field& value) { assign(lun.read_only, value.flag()); };
  field.read_keys({{"volume", read_volume}, {"read_only", read_access}});
  if (!field.has("volume")) field.fail("needs a volume, as in {volume: db, read_only: true}");
  return lun;
}

void read_luns(const Field& field, const Rules& rules, TargetSettings& target) {
  if (field.is_list()) return field.fail("must number each LUN, so that none moves when another goes: {0: vm1, 1: db}");
  for (const Field& entry : field.entries()) {
    const Result<std::uint64_t> number = parse_number(entry.key(), 0, kMaxLun);
    const LunSettings lun = read_lun(entry, rules);
    if (!number) {
      entry.fail(number.error().message);
    } else if (const auto [first, fresh] = target.luns.emplace(static_cast<std::uint16_t>(*number), lun); !fresh) {
      entry.fail(fmt::format("repeats the LUN on line {}; keep one of them", first->second.line));
    }
  }
}

void read_allow(const Field& field, const Rules& rules, TargetSettings& target) {
  for (const Field& item : field.items()) {
    const std::optional<std::string> entry = item.text();
    if (entry && item.check(rules.allow_entry(to_lower(*entry)))) target.allow.push_back(to_lower(*entry));
  }
  if (field.items().empty())
    field.fail("is empty, which could mean nobody or anybody; list who may log in, or write [any]");
}

}  // namespace

std::optional<std::string> read_secret(const Field& field) {
  const std::optional<std::string> path = field.path();
  if (!path) return std::nullopt;
  const Result<std::string> contents = read_secret_file(*path);
  if (contents) return *contents;
  field.fail(contents.error().message);
  return std::nullopt;
}

std::vector<Chap> read_accounts(const Field& field) {
  std::vector<Chap> accounts;
  for (const Field& item : field.items()) {
    Chap account;
    read_credentials(item, account.user, account.secret, &account);
    if (!account.user.empty()) accounts.push_back(account);
  }
  if (field.items().empty()) field.fail("is empty; give {user: NAME, secret: SECRET}, or remove the key");
  field.check(check_accounts(accounts));
  return accounts;
}

std::vector<TargetSettings> read_targets(const Field& field, const Rules& rules) {
  std::vector<TargetSettings> targets;
  std::map<std::string, int> lines;
  for (const Field& entry : field.entries()) {
    TargetSettings& target = targets.emplace_back();
    target.line = entry.line();
    if (const Result<std::string> name = parse_iscsi_name(entry.key()); !name) {
      entry.fail(name.error().message);
    } else if (const auto [first, fresh] = lines.emplace(*name, entry.line()); !fresh) {
      entry.fail(fmt::format("repeats the target on line {}, as letter case does not count; keep one", first->second));
    } else {
      target.name = *name;
    }
    entry.read_keys({
        {"allow", [&](const Field& value) { read_allow(value, rules, target); }},
        {"chap", [&](const Field& value) { target.chap = read_accounts(value); }},
        {"luns", [&](const Field& value) { read_luns(value, rules, target); }},
    });
  }
  return targets;
}

}  // namespace coppice::config
