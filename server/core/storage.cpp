#include "server/core/storage.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <map>

#include "base/buffer.h"
#include "config/text.h"
#include "server/core/device_lock.h"
#include "server/core/log.h"

namespace coppice::server {
namespace {

std::string creating_name(const std::string& path) { return path + ".creating"; }
bool is_half_made(const std::string& path) { return same_file(path, creating_name(path)); }

Status create_file(const std::string& path, std::uint64_t size) {
  TRY(make_folder_of(path));
  const std::string second = creating_name(path);
  unlink(second.c_str());
  const int file = open(second.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
  if (file < 0) return system_error("cannot create " + path, errno);
  bool done = ftruncate(file, static_cast<off_t>(size)) == 0 && fsync(file) == 0;
  if (done && link(second.c_str(), path.c_str()) != 0) {
    // On a file system without hard links, a file that a crash left half made has to be removed by hand.
    done = (errno == EPERM || errno == EOPNOTSUPP) && !path_exists(path) && rename(second.c_str(), path.c_str()) == 0;
  }
  const int failure = errno;
  close(file);
  if (done) return sync_folder_of(path);
  unlink(second.c_str());
  return system_error(fmt::format("cannot create {} with {}", path, config::format_size(size)), failure);
}

Status finish_file(const std::string& path) {
  if (!is_half_made(path)) return {};
  if (unlink(creating_name(path).c_str()) != 0) return system_error("cannot remove " + creating_name(path), errno);
  return sync_folder_of(path);
}

Status abandon_file(const std::string& path) {
  if (unlink(path.c_str()) != 0) return system_error("cannot remove " + path, errno);
  unlink(creating_name(path).c_str());
  return {};
}

// File systems, partition tables and volume managers all leave their mark within a MiB of one end.
Task<Result<bool>> is_blank(engine::Device& device) {
  const std::uint64_t size = round_down(device.size(), Buffer::kAlignment);
  const Buffer piece(std::min(size, kMiB));
  if (piece.empty()) co_return device.size() == 0;
  CO_TRY(co_await device.read(0, piece.bytes()));
  if (!all_zero(piece.bytes())) co_return false;
  CO_TRY(co_await device.read(size - piece.size(), piece.bytes()));
  co_return all_zero(piece.bytes());
}

Error missing_device(const std::string& path) {
  return {ErrorCode::kNotFound, path + " does not exist; attach it, or give it a size to have a file created"};
}

void log_from_engine(engine::Severity severity, const std::string& message) {
  if (severity == engine::Severity::kInfo) log_info(message);
  if (severity == engine::Severity::kWarning) log_warning(message);
  if (severity == engine::Severity::kError) log_error(message);
}

}  // namespace

struct Storage::Candidate {
  config::DeviceSettings wanted;
  std::shared_ptr<engine::Device> device;  // Null if it is missing.
  std::optional<engine::Uuid> pool;
  bool half_made = false;

  // Somebody may have data on it.
  bool established() const { return device && !half_made; }
};

Task<Result<std::unique_ptr<Storage>>> Storage::open(config::Settings settings, Mode mode, PoolImage image) {
  if (mode != Mode::kServe) settings.pool.read_only = mode == Mode::kInspect;
  std::unique_ptr<Storage> storage(new Storage(std::move(settings), std::move(image)));
  const Status started = co_await storage->start(mode);
  if (started) co_return std::move(storage);
  if (storage->pool_) std::ignore = co_await storage->pool_->close();
  co_return started.error();
}

Task<Status> Storage::start(Mode mode) {
  if (settings_.pool.backend == config::Backend::kIoUring && !engine::io_uring_available()) {
    co_return Error(ErrorCode::kUnsupported, "pool.backend is io_uring, which is forbidden here; use auto or threads");
  }
  const bool asked = mode == Mode::kFormat || mode == Mode::kDestroy;
  if (is_on_ceph(settings_) && !image_.device) {
    const IfMissing if_missing = asked ? IfMissing::kCreate : IfMissing::kFail;
    CO_TRY(co_await take_image(if_missing));
  }
  std::vector<Candidate> candidates;
  for (const config::DeviceSettings& wanted : settings_.pool.devices) {
    Result<Candidate> candidate = co_await examine(wanted, mode == Mode::kDestroy);
    CO_TRY(candidate);
    candidates.push_back(std::move(*candidate));
  }
  const auto read_note = [&] { return asked ? Result<PoolNote>(PoolNote{}) : read_pool_note(settings_.management); };
  const Result<PoolNote> noted = co_await blocking(read_note);
  CO_TRY(noted);

  for (const Candidate& candidate : candidates) {
    if (mode != Mode::kFormat || !candidate.established() || !candidate.pool) continue;
    co_return Error(ErrorCode::kExists, fmt::format("{} holds pool {}; to destroy every volume in it, add --force",
                                                    candidate.wanted.path, engine::to_string(*candidate.pool)));
  }
  const bool first_start = noted->uuid.empty() && std::ranges::none_of(candidates, &Candidate::established);
  if (asked || (first_start && mode == Mode::kServe && !settings_.pool.read_only)) {
    CO_TRY(co_await format(candidates));
  } else {
    CO_TRY(check_members(candidates, noted->uuid));
  }
  CO_TRY(co_await open_pool(candidates, *noted, mode));
  if (settings_.pool.read_only) co_return Status();
  co_return co_await settle(*noted);
}

Task<Status> Storage::take_image(IfMissing if_missing) {
  const Result<PoolImage> image = co_await open_pool_image(settings_, if_missing);
  CO_TRY(image);
  image_ = *image;
  std::string who = "a `coppice pool` command on " + host_name();
  co_return co_await take_pool_image(*image_.device, std::move(who));
}

// A standby must find the whole pool, and one lease must cover it.
Status Storage::check_kind(const std::string& path) const {
  if (!image_.device && !path.starts_with(engine::kRbdPrefix)) return {};
  return Error(ErrorCode::kInvalid,
               "a pool on Ceph has one image and no other device; `coppice pool grow` enlarges it");
}

Result<std::shared_ptr<engine::Device>> Storage::open_device(const std::string& path) const {
  const config::PoolSettings& pool = settings_.pool;
  return open_device_patiently(
      path,
      {.direct = pool.direct, .read_only = pool.read_only, .io_uring = pool.backend != config::Backend::kThreads});
}

// What is `to_erase` may hold a pool that is beyond reading.
Task<Result<Storage::Candidate>> Storage::examine(config::DeviceSettings wanted, bool to_erase) {
  Candidate candidate{.wanted = std::move(wanted)};
  const auto open_if_there = [&]() -> Status {
    if (image_.device) {
      candidate.device = image_.device;
      candidate.half_made = image_.fresh;
      return {};
    }
    if (!path_exists(candidate.wanted.path)) return {};
    const Result<std::shared_ptr<engine::Device>> device = open_device(candidate.wanted.path);
    TRY(device);
    candidate.device = *device;
    candidate.half_made = is_half_made(candidate.wanted.path);  // Only now, under the lock, is the answer final.
    return {};
  };
  CO_TRY(co_await blocking(open_if_there));
  if (!candidate.device) co_return candidate;
  const Result<std::optional<engine::Uuid>> pool = co_await engine::Pool::identify(*candidate.device);
  if (!pool && !candidate.half_made && !to_erase) co_return pool.error();
  if (pool) candidate.pool = *pool;
  if (image_.device && candidate.pool) candidate.half_made = false;  // Another server had it between.
  co_return candidate;
}

Status Storage::check_members(const std::vector<Candidate>& candidates, const std::string& noted) const {
  const std::string note = pool_note_path(settings_.management);
  std::string expected = noted;
  for (const Candidate& candidate : candidates) {
    if (expected.empty() && candidate.established() && candidate.pool) expected = engine::to_string(*candidate.pool);
  }
  for (const Candidate& candidate : candidates) {
    const std::string& path = candidate.wanted.path;
    if (!candidate.established()) continue;
    if (!candidate.pool && expected.empty()) {
      return Error(ErrorCode::kExists,
                   path + " exists and is not a pool; to erase it and make it one, run `coppice pool format`");
    }
    if (!candidate.pool) {
      return Error(ErrorCode::kExists,
                   fmt::format("{} is not part of pool {}; put the pool's device back, or, to add this one, start "
                               "without it and run `coppice pool add`",
                               path, expected));
    }
    if (engine::to_string(*candidate.pool) != expected) {
      return Error(
          ErrorCode::kExists,
          fmt::format("{} belongs to pool {}, not to pool {}; correct pool.devices, or remove {} to change pools", path,
                      engine::to_string(*candidate.pool), expected, note));
    }
  }
  if (std::ranges::any_of(candidates, &Candidate::established)) return {};
  const std::string& path = candidates.front().wanted.path;
  if (noted.empty()) return Error(ErrorCode::kNotFound, "there is no pool at " + path);
  return Error(ErrorCode::kNotFound,
               fmt::format("pool {} has gone missing: {} does not exist; put it back, or, to start again with an empty "
                           "pool, remove {}",
                           noted, path, note));
}

Task<Status> Storage::bring_into_being(Candidate& candidate) {
  const config::DeviceSettings& wanted = candidate.wanted;
  if (candidate.device) {
    if (wanted.size && *wanted.size > candidate.device->size()) co_return co_await candidate.device->grow(*wanted.size);
    co_return Status();
  }
  if (!wanted.size) co_return missing_device(wanted.path);
  const auto create = [&]() -> Status {
    TRY(create_file(wanted.path, *wanted.size));
    const Result<std::shared_ptr<engine::Device>> device = open_device(wanted.path);
    TRY(device);
    candidate.device = *device;
    candidate.half_made = true;
    return {};
  };
  co_return co_await blocking(create);
}

Task<Status> Storage::format(std::vector<Candidate>& candidates) {
  const config::PoolSettings& pool = settings_.pool;
  engine::Devices devices;
  std::uint64_t total = 0;
  Status status;
  for (Candidate& candidate : candidates) {
    status = co_await bring_into_being(candidate);
    if (!status) break;
    devices.push_back(candidate.device);
    total += candidate.device->size();
  }
  engine::FormatOptions options{.journal_size = pool.journal_size};
  if (pool.block_size) options.block_size = *pool.block_size;
  if (pool.journal_size == 0) options.journal_size = engine::default_journal_size(total, pool.journal_percent);
  if (status) status = co_await engine::Pool::format(devices, options);

  const auto conclude = [&]() -> Status {
    for (const Candidate& candidate : candidates) {
      if (!candidate.half_made || image_.device) continue;
      TRY(status ? finish_file(candidate.wanted.path) : abandon_file(candidate.wanted.path));
    }
    return {};
  };
  const Status concluded = co_await blocking(conclude);
  CO_TRY(status);
  for (Candidate& candidate : candidates) candidate.half_made = false;
  log_info(fmt::format("made a pool of {} on {}", config::format_size(total), candidates.front().wanted.path));
  co_return concluded;
}

// A half-made file is a member only if the pool says so. A pool that is not where it was may be a copy, whose unlisted
// members' names still lead to the original's devices.
Task<Status> Storage::open_pool(const std::vector<Candidate>& candidates, const PoolNote& noted, Mode mode) {
  const auto is_noted = [&](const Candidate& one) { return config::printable(one.wanted.path) == noted.device; };
  const bool moved = std::ranges::none_of(candidates, is_noted);
  engine::Devices devices;
  const auto spares = std::make_shared<std::map<std::string, std::shared_ptr<engine::Device>>>();
  for (const Candidate& candidate : candidates) {
    if (candidate.established()) devices.push_back(candidate.device);
    if (candidate.half_made) spares->emplace(candidate.wanted.path, candidate.device);
  }
  const config::PoolSettings& pool = settings_.pool;
  engine::OpenOptions options{.cache_size = pool.cache, .read_only = pool.read_only, .log = log_from_engine};
  options.repair = mode == Mode::kRepair;
  if (pool.ordered_journal) options.journal_mode = engine::JournalMode::kOrdered;
  options.open_member = [this, spares, moved](const std::string& name) -> Result<std::shared_ptr<engine::Device>> {
    if (spares->contains(name)) return spares->at(name);
    TRY(check_kind(name));
    if (moved) return Error(ErrorCode::kNotFound, "the pool has moved, so list all its devices under pool.devices");
    return open_device(name);
  };
  Result<std::unique_ptr<engine::Pool>> opened = co_await engine::Pool::open(devices, options);
  spares->clear();
  CO_TRY(opened);
  pool_ = std::move(*opened);
  co_return Status();
}

// Leaves no mark on a member, and the pool's UUID in the note.
Task<Status> Storage::settle(const PoolNote& noted) {
  const engine::PoolStatus status = pool_->status();
  const auto write = [&]() -> Status {
    for (const engine::DeviceInfo& member : status.devices) TRY(finish_file(member.name));
    const PoolNote note{engine::to_string(status.uuid), config::printable(settings_.pool.devices.front().path)};
    return note == noted ? Status() : write_pool_note(settings_.management, note);
  };
  co_return co_await blocking(write);
}

Task<std::optional<std::size_t>> Storage::find_member(std::string path) {
  const std::vector<engine::DeviceInfo> members = pool_->status().devices;
  const auto find = [&]() -> std::optional<std::size_t> {
    for (std::size_t index = 0; index < members.size(); ++index) {
      if (members[index].name == path || same_file(members[index].name, path)) return index;
    }
    return std::nullopt;
  };
  co_return co_await blocking(find);
}

Task<Status> Storage::check_addition(std::string path, std::optional<std::uint64_t> size) {
  const auto check = [&]() -> Status {
    TRY(check_kind(path));
    if (!path_exists(path)) return size ? Status() : missing_device(path);
    if (is_half_made(path)) return {};
    return Error(ErrorCode::kExists, path + " exists and is not part of the pool; add it with `coppice pool add`");
  };
  co_return co_await blocking(check);
}

Task<Status> Storage::add(std::string path, std::optional<std::uint64_t> size, bool force) {
  const AsyncMutex::Guard guard = co_await growing_.lock();
  const std::optional<std::size_t> member = co_await find_member(path);
  if (member) co_return Error(ErrorCode::kExists, path + " is part of the pool already; `pool grow` enlarges it");
  CO_TRY(check_kind(path));
  const config::DeviceSettings wanted{path, size};
  Result<Candidate> candidate = co_await examine(wanted, force);
  CO_TRY(candidate);
  if (candidate->established() && !force) {
    const Result<bool> blank = co_await is_blank(*candidate->device);
    CO_TRY(blank);
    if (!*blank) {
      co_return Error(ErrorCode::kExists, fmt::format("{} holds {}; to erase it and add it, use --force", path,
                                                      candidate->pool ? "a pool" : "data"));
    }
  }
  CO_TRY(co_await bring_into_being(*candidate));
  const Status added = co_await pool_->add_device(candidate->device);
  // After kIo the file may be a member all the same, so it must stay.
  const bool unused = !added && added.error().code != ErrorCode::kIo && candidate->half_made;
  const auto conclude = [&] { return unused ? abandon_file(path) : added ? finish_file(path) : Status(); };
  const Status concluded = co_await blocking(conclude);
  co_return added ? concluded : added;
}

Task<Status> Storage::grow(std::string path, std::uint64_t size) {
  const AsyncMutex::Guard guard = co_await growing_.lock();
  const std::vector<engine::DeviceInfo> members = pool_->status().devices;
  std::optional<std::size_t> index = co_await find_member(path);
  if (path.empty() && members.size() == 1) index = 0;
  if (!index) {
    std::string names;
    for (const engine::DeviceInfo& member : members) names += (names.empty() ? "" : ", ") + member.name;
    if (path.empty()) co_return Error(ErrorCode::kInvalid, "say which of the pool's devices to grow: " + names);
    co_return Error(ErrorCode::kNotFound, fmt::format("{} is none of the pool's devices: {}", path, names));
  }
  const engine::DeviceInfo& member = members[*index];
  if (size < member.size) {
    co_return Error(ErrorCode::kInvalid, fmt::format("{} has {} already, and a pool cannot shrink", member.name,
                                                     config::format_size(member.size)));
  }
  if (size == member.size) co_return Status();
  co_return co_await pool_->grow_device(*index, size);
}

}  // namespace coppice::server
