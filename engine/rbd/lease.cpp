#include "engine/rbd/lease.h"

#include <fmt/core.h>

#include <condition_variable>
#include <ctime>
#include <sstream>

namespace coppice::engine {
namespace {

constexpr const char* kLeaseNote = "lease";
constexpr unsigned kLeaseVersion = 1;
constexpr int kRenewalsPerLease = 5;

// Unlike steady_clock, it runs on while the machine is suspended.
std::chrono::nanoseconds since_boot() {
  timespec now{};
  clock_gettime(CLOCK_BOOTTIME, &now);
  return std::chrono::seconds(now.tv_sec) + std::chrono::nanoseconds(now.tv_nsec);
}

Result<Lease::Record> parse_lease(const std::string& note) {
  Lease::Record record;
  if (note.empty()) return record;
  std::istringstream words(note);
  unsigned version = 0;
  std::uint32_t milliseconds = 0;
  if (!(words >> version >> record.serial >> milliseconds >> record.address) || version != kLeaseVersion) {
    return Error(ErrorCode::kUnsupported, "the image's lease is damaged, or from a newer release; upgrade Coppice");
  }
  record.length = std::chrono::milliseconds(milliseconds);
  std::getline(words >> std::ws, record.label);
  return record;
}

}  // namespace

Status Lease::check_version() const {
  Result<TextMap> notes = board_.notes();
  TRY(notes);
  TRY(parse_lease((*notes)[kLeaseNote]));
  return {};
}

Result<Lease::State> Lease::look() {
  Result<TextMap> notes = board_.notes();
  TRY(notes);
  const std::chrono::nanoseconds now = since_boot();
  const std::string& note = (*notes)[kLeaseNote];
  const Result<Record> record = parse_lease(note);
  TRY(record);
  holder_ = *record;

  const bool first = !note_;
  const bool changed = note_ != note;
  note_ = note;
  // Time in which the cluster did not answer us hardly counts: it may not have answered the holder either.
  const auto watched = std::min<std::chrono::nanoseconds>(now - looked_at_, 2 * RbdImage::kBidInterval);
  quiet_for_ = changed ? std::chrono::nanoseconds(0) : quiet_for_ + watched;
  looked_at_ = now;
  if (holder_.length.count() == 0) return State::kFree;
  if (changed && !first) return State::kRenewed;
  return quiet_for_ > holder_.length + holder_.length / 10 ? State::kExpired : State::kQuiet;
}

Result<bool> Lease::claim(const std::string& label) {
  own_.label = label;
  own_.serial = holder_.serial;
  Result<bool> claimed = write(own_.length);
  if (claimed && *claimed) renewer_ = std::jthread([this](const std::stop_token& stop) { renew(stop); });
  return claimed;
}

Result<bool> Lease::write(std::chrono::milliseconds length) {
  const std::string next =
      fmt::format("{} {} {} {} {}", kLeaseVersion, ++own_.serial, length.count(), own_.address, own_.label);
  const std::chrono::nanoseconds sent = since_boot();
  Result<bool> swapped = board_.swap_note(kLeaseNote, note_.value_or(""), next);
  if (!swapped || !*swapped) return swapped;
  note_ = next;
  valid_until_ = sent + length;
  return true;
}

void Lease::renew(const std::stop_token& stop) {
  std::mutex unshared;
  std::unique_lock lock(unshared);
  std::condition_variable_any never;
  for (;;) {
    // After a slow answer the next renewal is due at once.
    const auto pause = valid_until_.load() - own_.length + own_.length / kRenewalsPerLease - since_boot();
    never.wait_for(lock, stop, pause, [] { return false; });
    if (stop.stop_requested() || lost_) return;
    const Result<bool> renewed = write(own_.length);
    if (!renewed) return lose(renewed.error().message);
    if (!*renewed) return lose(successor() + " has taken over, since the lease was not renewed in time");
  }
}

std::string Lease::successor() {
  const Result<State> state = look();
  return state && !holder_.label.empty() ? holder_.label : "another server";
}

void Lease::end(bool hand_back) {
  const bool held = renewer_.joinable();
  renewer_ = {};
  valid_until_ = std::chrono::nanoseconds(0);
  if (held && hand_back && !lost_) std::ignore = write({});  // If that fails, it runs out.
}

bool Lease::valid() const { return !lost_ && since_boot() < valid_until_.load(); }

void Lease::lose(const std::string& reason) {
  const std::scoped_lock lock(mutex_);
  if (!lost_) reason_ = reason;
  lost_ = true;
}

std::optional<Error> Lease::loss() const {
  if (!lost_) return std::nullopt;
  const std::scoped_lock lock(mutex_);
  return Error(ErrorCode::kIo, "this server no longer owns the pool: " + reason_);
}

}  // namespace coppice::engine
