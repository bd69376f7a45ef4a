// The small files that the server keeps outside the pool. Every call blocks, except blocking().
#pragma once

#include <optional>
#include <string>

#include "base/executor.h"
#include "base/result.h"
#include "config/settings.h"
#include "server/core/types.h"

namespace coppice::server {

// run_blocking() for a call with a result.
template <class Call>
Task<std::invoke_result_t<Call&>> blocking(Call call) {
  std::optional<std::invoke_result_t<Call&>> result;
  const std::function<void()> run = [&] { result.emplace(call()); };
  co_await run_blocking(run);
  co_return std::move(*result);
}

// False only if there is surely nothing at `path`, not even a link that leads nowhere.
bool path_exists(const std::string& path);
// Whether both paths lead to one file or one block device.
bool same_file(const std::string& one, const std::string& other);
// Makes the folder that `path` is in, if it is missing.
Status make_folder_of(const std::string& path);
// Makes the creation or removal of `path` survive a power cut.
Status sync_folder_of(const std::string& path);

// A missing token file is made, with mode 0600, if `create` is set, and otherwise gives an empty token.
Result<Tokens> load_tokens(const config::ManagementSettings& management, bool create);

// Kept in a file beside the token. Both are empty if no pool has been noted.
struct PoolNote {
  std::string uuid;
  std::string device;  // Where the first of its configured devices was.

  bool operator==(const PoolNote&) const = default;
};

std::string pool_note_path(const config::ManagementSettings& management);
Result<PoolNote> read_pool_note(const config::ManagementSettings& management);
Status write_pool_note(const config::ManagementSettings& management, const PoolNote& note);

std::string to_hex(ConstBytes bytes);

}  // namespace coppice::server
