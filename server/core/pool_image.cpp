#include "server/core/pool_image.h"

#include <fmt/core.h>
#include <unistd.h>

#include <array>

#include "server/core/files.h"
#include "server/core/log.h"

namespace coppice::server {
namespace {

constexpr std::chrono::seconds kSlowOpen{15};

Result<PoolImage> find_or_create_image(const config::Settings& settings, IfMissing if_missing) {
  const config::DeviceSettings& wanted = settings.pool.devices.front();
  engine::RbdOptions options{.pool = wanted.rbd->pool,
                             .image = wanted.rbd->image,
                             .ceph_conf = wanted.rbd->ceph_conf,
                             .ceph_user = wanted.rbd->ceph_user,
                             .lease = settings.pool.failover.value_or(config::FailoverSettings{}).lease};
  Result<std::shared_ptr<engine::RbdImage>> image = engine::open_rbd_image(options);
  if (image) return PoolImage{*image};
  if (image.error().code != ErrorCode::kNotFound) return image.error();

  const auto missing = [&](const std::string& advice) {
    return Error(ErrorCode::kNotFound, fmt::format("{} does not exist; {}", wanted.path, advice));
  };
  const Result<PoolNote> noted = if_missing == IfMissing::kCreate ? PoolNote{} : read_pool_note(settings.management);
  TRY(noted);
  if (!noted->uuid.empty()) {
    return missing(
        fmt::format("pool {} has gone missing: put it back, or, to start again with an empty pool, remove {}",
                    noted->uuid, pool_note_path(settings.management)));
  }
  if (!wanted.size) return missing("correct its name, or give it a size to have it created");
  if (if_missing == IfMissing::kFail) return missing("correct its name, or make the pool with `coppice pool format`");
  options.create_size = wanted.size;
  image = engine::open_rbd_image(options);
  TRY(image);
  return PoolImage{*image, true};
}

}  // namespace

Task<Result<PoolImage>> open_pool_image(config::Settings settings, IfMissing if_missing) {
  const auto open = [&] { return find_or_create_image(settings, if_missing); };
  const auto done = std::make_shared<bool>(false);
  Executor::current().call_after(kSlowOpen, [done, name = settings.pool.devices.front().path] {
    if (!*done) log_warning(fmt::format("still waiting for Ceph to open {}; see `ceph status`", name));
  });
  Result<PoolImage> image = co_await blocking(open);
  *done = true;
  co_return image;
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): the coroutine must own them.
Task<Status> take_pool_image(engine::RbdImage& image, std::string who, engine::Progress carry_on) {
  using Outcome = engine::RbdImage::Bid::Outcome;
  const auto place_bid = [&] { return image.bid(who); };
  for (bool told = false; !carry_on || carry_on(0, 0); told = true) {
    const Result<engine::RbdImage::Bid> bid = co_await blocking(place_bid);
    CO_TRY(bid);
    if (bid->outcome == Outcome::kWon) {
      if (!bid->owner.empty()) log_warning(bid->owner + " let its lease run out, and is blocklisted");
      co_return Status();
    }
    if (bid->outcome == Outcome::kOwnerAlive) {
      co_return Error(ErrorCode::kBusy, fmt::format("{} is in use by {}; stop that server, or wait beside it with "
                                                    "`coppice serve --standby`",
                                                    image.name(), bid->owner));
    }
    if (!told) log_info(fmt::format("waiting to see whether {} still uses {}", bid->owner, image.name()));
    co_await sleep_for(engine::RbdImage::kBidInterval);
  }
  co_return Error(ErrorCode::kCancelled, "stopped while waiting for " + image.name());
}

std::string host_name() {
  std::array<char, 256> name{};
  gethostname(name.data(), name.size() - 1);
  return name.data();
}

}  // namespace coppice::server
