#include "protocol/scsi/sanitize.h"

#include "protocol/scsi/commands.h"
#include "protocol/scsi/scratch.h"
#include "protocol/scsi/session.h"

namespace coppice::scsi {
namespace {

struct SanitizeCdb {  // SBC-3, SANITIZE.
  std::uint8_t opcode, flags;
  Reserved<5> reserved;
  Be16 list_length;
  std::uint8_t control;
};
static_assert(kIsLayout<SanitizeCdb, 10>);

constexpr std::uint8_t kImmediate = 0x80;
constexpr std::uint8_t kAllowUnrestrictedExit = 0x20;

struct OverwriteList {  // Followed by the pattern.
  std::uint8_t flags, reserved;
  Be16 pattern_length;
};
static_assert(kIsLayout<OverwriteList, 4>);

constexpr std::uint8_t kInvert = 0x80;
constexpr std::uint8_t kTest = 0x60;
constexpr std::uint8_t kPasses = 0x1F;

Task<Outcome> sanitize(Request& request, std::string pattern) {
  Unit& unit = request.unit();
  const bool unrestricted = request.flag(kAllowUnrestrictedExit);
  AsyncMutex::Guard guard = co_await unit.lock_state();
  CO_TRY(request.proceed());
  CO_TRY(unit.permit(*request.path, Access::kWrite, false, request.conditions));
  SavedState next = unit.state();
  if (next.sanitize && !next.sanitize->unrestricted_exit && unrestricted) co_return Outcome::bad_cdb(1);
  next.sanitize.emplace();
  next.sanitize->pattern = std::move(pattern);
  next.sanitize->unrestricted_exit = unrestricted;
  CO_TRY(co_await unit.commit(std::move(next)));
  unit.sanitized_bytes = 0;
  unit.sanitize_phase = SanitizePhase::kRunning;
  guard.reset();

  const auto sanitizer = request.session.start_sanitizer(request.path->shared_from_this(), &request);
  if (request.flag(kImmediate)) co_return {};
  co_return co_await sanitizer->finish(request);
}

}  // namespace

Sanitizer::Sanitizer(std::shared_ptr<Path> path, const Request* starter)
    : path_(std::move(path)), unit_(*path_->unit), work_(run(starter)) {}

Task<Outcome> Sanitizer::finish(Request& request) {
  if (!over()) co_await request.wait(finished_);
  co_return outcome_;
}

Task<> Sanitizer::pause() {
  pause_ = true;
  pausing_.ring();
  co_await work_;
}

Task<> Sanitizer::run(const Request* starter) {
  if (starter != nullptr) {
    const std::function<bool(const Claim&)> others = [starter](const Claim& it) { return &it.request != starter; };
    co_await unit_.abort(others, nullptr);
  }
  const std::string pattern = unit_.state().sanitize.value_or(SanitizeOrder()).pattern;
  if (unit_.sanitized_bytes == 0) outcome_ = co_await erase();
  // A disk with hidden ranges refuses as a whole, before anything changes, so it need not stay locked.
  const bool refused = outcome_.sense() == Sense::kAccessDenied && unit_.sanitized_bytes == 0;
  if (outcome_ && !pattern.empty()) outcome_ = co_await overwrite(pattern);

  if (outcome_.sense() == Sense::kSanitizeInProgress) {
    unit_.sanitize_phase = SanitizePhase::kPaused;
  } else {
    bool done = false;
    if (outcome_ || refused) done = static_cast<bool>(co_await forget_order());
    if (!done) outcome_ = Sense::kSanitizeFailed;
    unit_.sanitize_phase = done ? SanitizePhase::kIdle : SanitizePhase::kFailed;
  }
  finished_.ring();
}

Task<Outcome> Sanitizer::erase() {
  unit_.tokens().cancel_all();
  CO_TRY(co_await unit_.disk().unmap(0, unit_.disk().size(), true));
  co_return {};
}

Task<Outcome> Sanitizer::overwrite(const std::string& pattern) {
  std::string sector(unit_.sector_size(), '\0');
  for (std::size_t at = 0; at < sector.size(); ++at) sector[at] = pattern[at % pattern.size()];

  Disk& disk = unit_.disk();
  while (unit_.sanitized_bytes < disk.size()) {
    std::uint64_t offset = unit_.sanitized_bytes;
    const Extent piece{offset, std::min(kPiece, disk.size() - offset)};
    const Duration delay = path_->meter ? path_->meter->admit(Operation::kWrite, piece.length) : Duration::zero();
    if (delay > Duration::zero()) co_await pausing_.wait_for(delay);
    co_await yield();
    if (pause_ || path_->retired) co_return Sense::kSanitizeInProgress;
    CO_TRY(co_await write_pattern(disk, piece, to_bytes(sector)));
    unit_.sanitized_bytes.compare_exchange_strong(offset, piece.end());  // Unless a rollback has set it back.
  }
  CO_TRY(co_await disk.flush());
  co_return {};
}

Task<Outcome> Sanitizer::forget_order() {
  const AsyncMutex::Guard guard = co_await unit_.lock_state();
  SavedState next = unit_.state();
  next.sanitize.reset();
  co_return co_await unit_.commit(std::move(next));
}

Task<Outcome> sanitize_overwrite(Request& request) {
  const std::uint16_t length = request.cdb<SanitizeCdb>().list_length;
  const std::uint32_t sector_size = request.unit().sector_size();
  if (length <= sizeof(OverwriteList) || length > sizeof(OverwriteList) + sector_size) {
    co_return Outcome::bad_cdb(offsetof(SanitizeCdb, list_length));
  }
  ConstBytes bytes;
  CO_TRY(co_await request.receive_list(length, bytes));
  Reader list(bytes);
  const auto header = list.get<OverwriteList>();
  const unsigned passes = header.flags & kPasses;
  if (passes == 0 || (header.flags & kTest) != 0) co_return Outcome::bad_parameter(0);
  if (header.pattern_length == 0 || header.pattern_length > sector_size) {
    co_return Outcome::bad_parameter(offsetof(OverwriteList, pattern_length));
  }
  std::string pattern(to_text(list.take(header.pattern_length)));
  if (list.overrun()) co_return Sense::kParameterListLength;

  // Writes go to fresh blocks, so only the last pass would leave a trace.
  if ((header.flags & kInvert) != 0 && passes % 2 == 0) {
    for (char& byte : pattern) byte = static_cast<char>(~byte);
  }
  co_return co_await sanitize(request, std::move(pattern));
}

Task<Outcome> sanitize_block_erase(Request& request) { return sanitize(request, {}); }

Task<Outcome> sanitize_exit_failure_mode(Request& request) {
  Unit& unit = request.unit();
  const AsyncMutex::Guard guard = co_await unit.lock_state();
  CO_TRY(unit.permit(*request.path, Access::kWrite, false, request.conditions));
  SavedState next = unit.state();
  if (!next.sanitize) co_return {};
  if (!next.sanitize->unrestricted_exit) co_return Outcome::bad_cdb(1);
  next.sanitize.reset();
  CO_TRY(co_await unit.commit(std::move(next)));
  unit.sanitize_phase = SanitizePhase::kIdle;
  co_return {};
}

}  // namespace coppice::scsi
