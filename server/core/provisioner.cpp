#include "server/core/provisioner.h"

#include <fmt/format.h>

#include "base/buffer.h"
#include "server/core/files.h"
#include "server/core/log.h"
#include "server/core/raw_image.h"
#include "server/core/zeros.h"

namespace coppice::server {
namespace {

using engine::DiskId;

constexpr std::uint64_t kImportPiece = 4 * kMiB;

Task<Status> write_all_but_zeros(engine::Pool& pool, DiskId volume, std::uint64_t offset, ConstBytes data,
                                 std::size_t block_size) {
  for (const engine::Extent& run : split_at_zeros(offset, data, block_size)) {
    if (run.zero) continue;
    CO_TRY(co_await pool.write(volume, run.offset, data.subspan(run.offset - offset, run.length),
                               engine::Durability::kProcessCrash));
  }
  co_return Status();
}

Task<Status> import_image(engine::Pool& pool, DiskId volume, std::string path, const engine::Progress& progress) {
  const auto open = [&] { return RawImage::open(path); };
  const Result<std::unique_ptr<RawImage>> opened = co_await blocking(open);
  CO_TRY(opened);
  const RawImage& image = **opened;
  const std::size_t block_size = pool.status().block_size;
  const Buffer buffer(kImportPiece);
  log_info(fmt::format("importing {}, of {}", path, config::format_size(image.size())));
  for (engine::Range piece; piece.end() < image.size();) {
    const auto read_next = [&] {
      const engine::Range data = image.next_data(piece.end());
      piece.offset = round_down(data.offset, block_size);
      piece.length =
          std::min({round_up(data.end(), block_size), image.size(), piece.offset + kImportPiece}) - piece.offset;
      return image.read(piece.offset, buffer.bytes().first(piece.length));
    };
    CO_TRY(co_await blocking(read_next));
    CO_TRY(co_await write_all_but_zeros(pool, volume, piece.offset, buffer.bytes().first(piece.length), block_size));
    if (progress && !progress(piece.end(), image.size()))
      co_return Error(ErrorCode::kCancelled, "the import was cancelled");
  }
  co_return co_await pool.flush();
}

Error located(const config::Settings& settings, int line, const std::string& key, const Error& error) {
  const std::string place = settings.file.empty() ? "" : fmt::format("{}:{}: ", settings.file, line);
  return {error.code, fmt::format("{}{}: {}", place, key, error.message)};
}

}  // namespace

Task<Result<Plan>> Provisioner::plan(const config::Settings& running, const config::Settings& next) {
  const Result<Work> work = co_await plan_work(running, next, *storage_, *disks_, *targets_, made_);
  CO_TRY(work);
  co_return work->plan;
}

Task<Result<Plan>> Provisioner::apply(const config::Settings& running, const config::Settings& next,
                                      engine::Progress progress, std::function<void()> committed) {
  Result<Work> work = co_await plan_work(running, next, *storage_, *disks_, *targets_, made_);
  CO_TRY(work);
  // A clone takes no time, and its source has to be published first, so it waits for the lock.
  std::erase_if(work->creations, [](const Work::Volume& volume) { return !volume.settings->from.empty(); });
  Status status = co_await prepare(next, *work, progress);
  const AsyncMutex::Guard guard = co_await changes_->lock();
  if (status) status = co_await commit(running, next, progress);
  if (status) committed();
  for (const auto& [name, id] : made_) {
    std::ignore = co_await disks_->pool().remove(id);  // If the pool has failed, the next start sees to it.
    disks_->refresh(id, false);
  }
  made_.clear();
  CO_TRY(status);
  co_return work->plan;
}

Task<Status> Provisioner::prepare(const config::Settings& next, const Work& work, const engine::Progress& progress) {
  for (const Work::Device& device : work.devices) {
    const config::DeviceSettings& wanted = *device.settings;
    Status done;
    if (device.member) done = co_await storage_->grow(wanted.path, *wanted.size);
    if (!device.member) done = co_await storage_->add(wanted.path, wanted.size, false);
    if (!done) co_return located(next, wanted.line, "pool.devices", done.error());
  }
  for (const Work::Volume& volume : work.creations) {
    const Status done = co_await create(volume, progress);
    if (!done) co_return located(next, volume.settings->line, "volumes." + volume.spec.name, done.error());
  }
  co_return Status();
}

Task<Status> Provisioner::create(const Work::Volume& volume, const engine::Progress& progress) {
  engine::Pool& pool = disks_->pool();
  const config::VolumeSettings& settings = *volume.settings;
  Result<DiskId> made = DiskId::kNone;
  if (settings.from.empty()) {
    made = co_await pool.create_volume(volume.spec);
  } else {
    const Result<engine::DiskInfo> source = pool.find(settings.from);
    CO_TRY(source);
    if (source->provisional) CO_TRY(co_await publish(source->id));
    made = co_await pool.clone(source->id, volume.spec);
  }
  CO_TRY(made);
  made_[settings.name] = *made;
  if (settings.image.empty()) co_return Status();
  co_return co_await import_image(pool, *made, settings.image, progress);
}

Task<Status> Provisioner::publish(DiskId volume) {
  const engine::VolumeChange change{.publish = true};
  CO_TRY(co_await disks_->pool().change_volume(volume, change));
  disks_->refresh(volume, false);
  co_return Status();
}

// The API may have changed things since the first plan, so this makes another. What can be refused comes first.
Task<Status> Provisioner::commit(const config::Settings& running, const config::Settings& next,
                                 const engine::Progress& progress) {
  engine::Pool& pool = disks_->pool();
  const Result<Work> work = co_await plan_work(running, next, *storage_, *disks_, *targets_, made_);
  CO_TRY(work);
  CO_TRY(co_await prepare(next, *work, progress));
  for (const auto& [id, change] : work->updates) {
    CO_TRY(co_await pool.change_volume(id, change));
    disks_->refresh(id, targets_->is_lun(id));
  }
  // A host that finds its write cache gone will not flush what it wrote before.
  if (!work->updates.empty()) CO_TRY(co_await pool.flush());
  for (const auto& [name, id] : made_) CO_TRY(co_await publish(id));
  made_.clear();
  Targets::Edits edits = target_edits(next, *disks_, *targets_);
  CO_TRY(co_await targets_->apply(std::move(edits)));
  co_await targets_->set_discovery(next.iscsi);
  co_return Status();
}

}  // namespace coppice::server
