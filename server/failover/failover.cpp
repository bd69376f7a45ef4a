#include "server/failover/failover.h"

#include <fmt/core.h>

#include <boost/asio/io_context.hpp>
#include <boost/asio/post.hpp>

#include "server/core/files.h"
#include "server/core/log.h"

namespace coppice::server {
namespace {

constexpr std::chrono::milliseconds kNoticeInterval{500};
constexpr const char* kPoolNote = "pool";  // The UUID of the one that was last served.

}  // namespace

Failover::Failover(PoolImage image, std::shared_ptr<Partners> partners, config::IscsiSettings iscsi,
                   std::vector<EventLoop*> io_loops)
    : image_(std::move(image)),
      partners_(std::move(partners)),
      iscsi_(std::move(iscsi)),
      io_loops_(std::move(io_loops)) {}

Task<Result<std::unique_ptr<Failover>>> Failover::open(config::Settings settings, bool standby,
                                                       std::vector<EventLoop*> io_loops) {
  const IfMissing if_missing = standby || settings.pool.read_only ? IfMissing::kFail : IfMissing::kCreateFirst;
  const Result<PoolImage> image = co_await open_pool_image(settings, if_missing);
  CO_TRY(image);
  const auto join = [&] { return Partners::join(*image->device, settings); };
  const Result<std::shared_ptr<Partners>> partners = co_await blocking(join);
  CO_TRY(partners);
  co_return std::unique_ptr<Failover>(new Failover(*image, *partners, settings.iscsi, std::move(io_loops)));
}

Task<> Failover::close() {
  if (portals_) co_await portals_->stop();
  const std::function<void()> leave = [this] {
    if (!portals_) partners_->withdraw();
    image_ = {};
  };
  co_await run_blocking(leave);
}

Status Failover::open_portals() {
  if (portals_) return {};
  const Result<std::shared_ptr<SharedPortals>> portals = SharedPortals::open(iscsi_, io_loops_, partners_);
  TRY(portals);
  portals_ = *portals;
  return {};
}

Task<Status> Failover::take(engine::Progress carry_on) {
  return take_pool_image(*image_.device, partners_->label(), std::move(carry_on));
}

Task<Result<bool>> Failover::stand_by(const config::Settings& settings) {
  using Bid = engine::RbdImage::Bid;
  CO_TRY(co_await show_notice(settings));
  const auto place_bid = [this] { return image_.device->bid(partners_->label()); };
  const Result<Bid> bid = co_await blocking(place_bid);
  if (!bid && bid.error().code == ErrorCode::kBusy) {
    warn_once(bid.error());
    co_return false;
  }
  CO_TRY(bid);
  if (bid->outcome == Bid::Outcome::kOwnerAlive && Partners::group_in(bid->owner) == partners_->own_group()) {
    co_return Error(ErrorCode::kInvalid,
                    fmt::format("the active server is {} too; give each its own pool.failover.port_group", bid->owner));
  }
  const bool news = std::exchange(owner_, bid->owner) != bid->owner;
  if (bid->outcome != Bid::Outcome::kWon) {
    if (news && !owner_.empty()) log_info(fmt::format("standing by for {}, as {}", owner_, partners_->label()));
    co_return false;
  }
  if (owner_.empty()) log_info(fmt::format("taking over {}, which no server has", image_.device->name()));
  if (!owner_.empty()) {
    log_warning(fmt::format("taking over {}: {} let its lease run out, and is blocklisted", image_.device->name(),
                            std::exchange(owner_, "")));
  }
  co_return true;
}

// A notice that cannot be read leaves the last one standing: it is no reason not to take over.
Task<Status> Failover::show_notice(const config::Settings& settings) {
  engine::RbdBoard& board = image_.device->board();
  const auto read_notes = [&] { return board.notes(); };
  Result<engine::TextMap> notes = co_await blocking(read_notes);
  CO_TRY(notes);
  partners_->update(*notes, Partners::group_in(owner_));
  co_await check_pool((*notes)[kPoolNote], settings);
  if (shown_ == (*notes)["notice"]) co_return Status();
  shown_ = (*notes)["notice"];

  const auto read_notice = [&] { return board.notice(); };
  const Result<std::string> text = co_await blocking(read_notice);
  const Result<Notice> notice = text ? decode_notice(*text) : text.error();
  CO_TRY(open_portals());
  if (notice) co_await portals_->stand_by(*notice, settings);
  if (!notice) warn_once(notice.error());
  co_return Status();
}

// It only warns, since the note is out of date between a new format and the first server's start.
Task<> Failover::check_pool(std::string served, const config::Settings& settings) {
  if (owner_.empty() || std::exchange(checked_pool_, served) == served) co_return;
  const auto read_note = [&] { return read_pool_note(settings.management); };
  const Result<PoolNote> noted = co_await blocking(read_note);
  if (!noted) log_error("this server could not take over: " + noted.error().message);
  if (!noted || noted->uuid.empty() || noted->uuid == served) co_return;
  log_error(
      fmt::format("this server could not take over: it expects pool {}, and the image has pool {}; if that is as it "
                  "should be, remove {}",
                  noted->uuid, served, pool_note_path(settings.management)));
}

Footing Failover::footing() {
  const auto open = [this](IscsiAccess access) -> Result<std::shared_ptr<IscsiService>> {
    TRY(open_portals());
    portals_->activate(std::move(access));
    return portals_;
  };
  return {image_, open};
}

void Failover::attend(Service& service) { informing_ = keep_informing(service); }

Task<> Failover::retire() {
  retiring_ = true;
  bell_.ring();
  if (informing_) co_await *informing_;
}

Task<> Failover::keep_informing(Service& service) {
  engine::RbdBoard& board = image_.device->board();
  auto& control = static_cast<EventLoop&>(Executor::current());
  const engine::RbdBoard::Listener listener = [&](std::string question, engine::RbdBoard::Reply reply) {
    ++questions_;
    boost::asio::post(control.context(), [this, question = std::move(question), reply = std::move(reply)] {
      answer(question, reply).detach();
    });
  };
  const std::string pool = engine::to_string(service.pool().status().uuid);
  std::string posted;
  while (!retiring_ && !image_.device->loss()) {
    const std::string text = encode_notice(notice_of(service));
    const auto inform = [&]() -> Status {
      Result<engine::TextMap> notes = board.notes();
      TRY(notes);
      partners_->update(*notes, partners_->own_group());
      if (!image_.device->leased()) return {};
      TRY(board.listen(listener));
      if ((*notes)[kPoolNote] != pool) TRY(board.swap_note(kPoolNote, (*notes)[kPoolNote], pool));
      if (text != posted) TRY(board.post_notice(text));
      posted = text;
      return {};
    };
    const Status informed = co_await blocking(inform);
    warn_once(informed);
    co_await bell_.wait_for(kNoticeInterval);
  }
  const auto stop_listening = [&] { return board.listen(nullptr); };
  std::ignore = co_await blocking(stop_listening);
  while (questions_ > 0) co_await bell_.wait();
}

Notice Failover::notice_of(const Service& service) const {
  Notice notice;
  for (const ServedTarget& served : portals_->active_targets()) {
    const Result<TargetInfo> info = service.target(served.name);
    if (!info) continue;
    NoticedTarget& target = notice[served.name] = {.luns = scsi::outline_of(*served.scsi)};
    if (info->owner != Owner::kApi) continue;
    target.access = {.own = true, .allow = served.allow};
    for (const ChapAccount& one : served.chap) {
      target.access->chap.push_back({one.user, one.secret, one.mutual_user, one.mutual_secret});
    }
  }
  return notice;
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): the coroutine must own them.
Task<> Failover::answer(std::string question, engine::RbdBoard::Reply reply) {
  const std::size_t space = question.find(' ');
  const std::vector<ServedTarget>& targets = portals_->active_targets();
  const auto target = std::ranges::find(targets, question.substr(0, space), &ServedTarget::name);
  std::string text;
  if (space != std::string::npos && target != targets.end()) {
    text = co_await scsi::answer_partner(target->scsi, question.substr(space + 1));
  }
  const std::function<void()> send = [&] { reply(text); };
  co_await run_blocking(send);
  if (--questions_ == 0 && (retiring_ || image_.device->loss())) bell_.ring();
}

Status Failover::check_lease() {
  if (std::optional<Error> loss = image_.device->loss()) return std::move(*loss);
  const bool lapsed = !image_.device->leased();
  if (std::exchange(lapsed_, lapsed) == lapsed) return {};
  if (lapsed) log_warning("the lease has lapsed, so hosts get no answers until Ceph renews it; see `ceph status`");
  if (!lapsed) log_info("the lease is renewed, and hosts get answers again");
  return {};
}

void Failover::warn_once(const Status& status) {
  const std::string message = status ? "" : status.error().message;
  if (std::exchange(warning_, message) != message && !status) log_warning(message);
}

}  // namespace coppice::server
