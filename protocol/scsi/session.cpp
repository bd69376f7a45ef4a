#include "protocol/scsi/session.h"

#include <cctype>

#include "protocol/scsi/commands.h"

namespace coppice::scsi {
namespace {

constexpr std::chrono::milliseconds kSilencePause{50};

// SBC-3: where the commands that name sectors do so, for each length of CDB.
struct Range6 {
  std::uint8_t opcode;
  Be24 lba;
  std::uint8_t sectors;  // Zero means 256.
};
struct Range10 {
  std::uint8_t opcode, flags;
  Be32 lba;
  std::uint8_t group;
  Be16 sectors;
};
struct Range12 {
  std::uint8_t opcode, flags;
  Be32 lba, sectors;
};
struct Range16 {
  std::uint8_t opcode, flags;
  Be64 lba;
  Be32 sectors;
};
static_assert(kIsLayout<Range6, 5> && kIsLayout<Range10, 9> && kIsLayout<Range12, 10> && kIsLayout<Range16, 14>);

template <class Cdb>
std::optional<Extent> extent_in(const Request& request, std::uint32_t zero_means = 0) {
  const auto cdb = request.cdb<Cdb>();
  const std::uint32_t sectors = cdb.sectors;
  return request.unit().extent_of(cdb.lba, sectors == 0 ? zero_means : sectors);
}

std::optional<Extent> named_extent(const Request& request) {
  switch (request.row->usage.length) {
    case 6:
      return extent_in<Range6>(request, 256);
    case 10:
      return extent_in<Range10>(request);
    case 12:
      return extent_in<Range12>(request);
    default:
      return extent_in<Range16>(request);
  }
}

// RFC 7143, section 4.2.7.1: names compare without regard to case, and a port's name adds the ISID.
std::string initiator_port(const NexusOptions& options) {
  std::string name = options.initiator_name + ",i,0x";
  for (char& letter : name) letter = static_cast<char>(std::tolower(static_cast<unsigned char>(letter)));
  constexpr std::string_view kDigits = "0123456789abcdef";
  for (const std::uint8_t byte : options.isid) name += {kDigits[byte >> 4], kDigits[byte & 0xF]};
  return name;
}

bool is_barrier(const Request& request) {
  const TaskAttribute attribute = request.command.attribute;
  return attribute == TaskAttribute::kOrdered || attribute == TaskAttribute::kHeadOfQueue;
}

Operation operation_of(const Request& request) {
  return request.row != nullptr ? request.row->operation : Operation::kOther;
}

// Commands that only ask or manage are never delayed, so that path checks and fencing work on a throttled volume.
Duration delay_for(const Request& request) {
  if (!request.path->meter || operation_of(request) == Operation::kOther) return {};
  const std::uint64_t bytes = std::max(request.command.data_in, request.command.data_out);
  const Duration delay = request.path->meter->admit(request.row->operation, std::min(bytes, kMaxTransferBytes));
  const bool heartbeat = request.row->has(CommandRow::kUrgent) && bytes <= 2 * request.unit().sector_size();
  return heartbeat ? Duration() : delay;
}

Outcome admit_without_disk(const Request& request) {
  if (request.row == nullptr || request.row->access != Access::kAlways) return Sense::kLunNotSupported;
  return check_cdb(request.command, request.row);
}

}  // namespace

// SAM-5: a single-level LUN in the peripheral or the flat format. Some initiators use the first for numbers past 255.
std::optional<std::uint16_t> lun_number(std::uint64_t field) {
  constexpr std::uint64_t kFlat = 0x4000'0000'0000'0000;
  constexpr std::uint64_t kNumber = 0x3FFF'0000'0000'0000;
  if ((field & ~(kFlat | kNumber)) != 0) return std::nullopt;
  return (field & kNumber) >> 48;
}

Session::Session(std::shared_ptr<TargetDevice> target, const NexusOptions& options)
    : target_(std::move(target)),
      partnership_(target_->view()->partnership),
      options_(options),
      ports_{initiator_port(options), target_->name(), portal_group_of(options.portal_group)} {}

Task<Reply> Session::execute(Command command, Transfer& transfer) {
  if (closed_) co_return Reply{.aborted = true};
  std::shared_ptr<Path> routed = route(command.lun);
  Request request(*this, command, transfer, routed.get());
  if (!routed) {
    Outcome outcome = admit_without_disk(request);
    if (outcome) outcome = co_await request.row->run(request);
    if (must_keep_silent()) co_await keep_silent(&request);
    co_return request.finish(outcome);
  }

  const Claim claim(request, std::move(routed));
  Path& path = *claim.path;
  const Instant start = path.meter ? path.executor.now() : Instant();
  enter(request);
  if (const Duration delay = delay_for(request); request.dormant || delay > Duration()) co_await hold(request, delay);

  SanitizePhase paused = SanitizePhase::kPaused;
  std::atomic<SanitizePhase>& phase = path.unit->sanitize_phase;
  if (phase == paused && !closed_ && phase.compare_exchange_strong(paused, SanitizePhase::kRunning)) {
    start_sanitizer(claim.path, nullptr);
  }

  Outcome outcome = admit(request);
  if (outcome) {
    const auto run = path.standby && request.row->has(CommandRow::kRelayed) ? relay : request.row->run;
    outcome = co_await run(request);
  }
  // The flush that came with the end of the cache may have come too early for this command.
  if (outcome && request.row->access >= Access::kControl && path.unit->cache_has_ended(request.conditions)) {
    const Status flushed = co_await request.disk().flush();
    if (!flushed) outcome = flushed.error();
  }
  if (must_keep_silent()) co_await keep_silent(&request);
  leave(request);
  Reply reply = request.finish(outcome);
  if (path.meter && start != Instant()) {
    const bool failed = !outcome && !is_attention(outcome.sense());
    path.meter->record(operation_of(request), request.moved, path.executor.now() - start, failed);
  }
  co_return reply;
}

// If the server is still the active one after a command has run, it was while it ran, and so the reply is true however
// late it arrives.
Task<> Session::keep_silent(Request* request) {
  const auto given_up = [&] { return closed_ || (request != nullptr && request->aborted()); };
  Bell bell;
  while (must_keep_silent() && !given_up()) {
    const Task<> pause = request != nullptr ? request->wait(bell, kSilencePause) : sleep_for(kSilencePause);
    co_await pause;
  }
  if (request != nullptr && closed_) request->abort(Abort::kSilent);
}

Outcome Session::admit(Request& request) {
  if (request.aborted()) return Sense::kAborted;
  const CommandRow* row = request.row;
  const Access access = row != nullptr ? row->access : Access::kStatus;
  const bool medium = row != nullptr && row->has(CommandRow::kRange | CommandRow::kMedium);
  const Outcome verdict = request.unit().admit(*request.path, access, medium, request.conditions);
  if (is_attention(verdict.sense())) return verdict;
  if (access != Access::kAlways && take_list_change()) return Sense::kLunListChanged;
  if (request.command.attribute == TaskAttribute::kAca) return Sense::kInvalidMessage;
  if (request.path->standby && row != nullptr && access != Access::kAlways &&
      !row->has(CommandRow::kStandby | CommandRow::kRelayed)) {
    return Sense::kPortInStandby;
  }
  // A unit that is being sanitized says so to any CDB.
  if (verdict.sense() != Sense::kSanitizeInProgress) TRY(check_cdb(request.command, row));
  TRY(verdict);
  if (row->has(CommandRow::kRange)) {
    const std::optional<Extent> extent = named_extent(request);
    if (!extent) return Sense::kLbaOutOfRange;
    request.extent = *extent;
  }
  return {};
}

void Session::enter(Request& request) {
  requests_.push_back(request);
  if (is_barrier(request)) ++request.path->barriers;
  if (request.path->barriers == 0 || request.command.attribute == TaskAttribute::kHeadOfQueue) return;
  request.dormant = true;
  release_dormant(*request.path);
}

void Session::leave(Request& request) {
  requests_.erase(requests_.iterator_to(request));
  if (request.aborted()) aborted_left_.notify_all();
  if (request.path->barriers == 0) return;
  if (is_barrier(request)) --request.path->barriers;
  release_dormant(*request.path);
}

// An ORDERED command waits for all before it, and a SIMPLE one for the ORDERED and HEAD OF QUEUE ones before it.
void Session::release_dormant(const Path& path) {
  bool first = true;
  for (Request& request : requests_) {
    if (request.path != &path) continue;
    if (request.dormant && (first || !is_barrier(request))) {
      request.dormant = false;
      request.wake();
    }
    if (is_barrier(request)) return;
    first = false;
  }
}

Task<> Session::hold(Request& request, Duration delay) {
  const Instant due = request.path->executor.now() + delay;
  Bell bell;
  while (request.dormant && !request.aborted()) co_await request.wait(bell);
  const Duration left = due - request.path->executor.now();
  if (left > Duration()) co_await request.wait(bell, left);
}

Task<bool> Session::abort_task(std::uint32_t tag) {
  const std::function<bool(const Request&)> tagged = [tag](const Request& it) { return it.command.tag == tag; };
  if (std::ranges::none_of(requests_, tagged)) co_return false;
  co_await abort_own(tagged);
  co_return true;
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): the coroutine must own it.
Task<> Session::abort_own(std::function<bool(const Request&)> chosen) {
  for (Request& request : requests_) {
    if (chosen(request)) request.abort(Abort::kSilent);
  }
  for (;;) {  // Waking a request may end it, and others.
    const auto next = std::ranges::find_if(requests_, &Request::needs_interrupt);
    if (next == requests_.end()) break;
    next->interrupt();
  }
  const auto ending = [&chosen](const Request& request) { return request.aborted() && chosen(request); };
  std::unique_lock lock(abort_mutex_);
  while (std::ranges::any_of(requests_, ending)) co_await aborted_left_.wait(lock);
}

Task<bool> Session::manage(TaskFunction function, std::uint64_t lun) {
  const std::shared_ptr<Path> path = route(lun);
  const bool standby = view_->standby;
  const bool found = co_await run_function(function, lun);
  // Only an abort of the session's own tasks holds true whoever is active.
  if (!found || function == TaskFunction::kAbortTaskSet) co_return found;
  if (standby) co_return co_await relay_function(*this, function, lun, path.get());
  co_await keep_silent(nullptr);
  co_return true;
}

Task<bool> Session::run_function(TaskFunction function, std::uint64_t lun) {
  const std::shared_ptr<Path> path = route(lun);
  if (function == TaskFunction::kWarmReset || function == TaskFunction::kColdReset) {
    const std::shared_ptr<const TargetView> view = view_;
    std::vector<Task<>> resets;
    resets.reserve(view->luns.size());
    for (const auto& entry : view->luns) {
      resets.push_back(static_cast<Unit&>(*entry.second.unit).reset(Sense::kTargetReset, ports_));
    }
    for (const Task<>& reset : resets) co_await reset;
    co_return true;
  }
  if (!path) co_return false;
  if (function == TaskFunction::kLunReset) {
    co_await path->unit->reset(Sense::kLunReset, ports_);
  } else if (function == TaskFunction::kClearTaskSet) {
    const std::function<bool(const Claim&)> everything = [](const Claim&) { return true; };
    co_await path->unit->abort(everything, &ports_);
  } else {
    const std::function<bool(const Request&)> on_lun = [&path](const Request& it) { return it.path == path.get(); };
    co_await abort_own(on_lun);
  }
  co_return true;
}

Task<> Session::close() {
  closed_ = true;
  const std::function<bool(const Request&)> everything = [](const Request&) { return true; };
  co_await abort_own(everything);
  for (const auto& entry : paths_) entry.second->unit->retire(*entry.second);
  const std::vector<std::shared_ptr<Sanitizer>> sanitizers = std::exchange(sanitizers_, {});
  for (const std::shared_ptr<Sanitizer>& sanitizer : sanitizers) co_await sanitizer->pause();
  paths_.clear();
}

std::vector<std::uint16_t> Session::portal_groups() const {
  std::vector<std::uint16_t> groups = view_->portal_groups;
  for (std::uint16_t& group : groups) group = portal_group_of(group);
  if (std::ranges::find(groups, ports_.portal_group) == groups.end()) groups.push_back(ports_.portal_group);
  return groups;
}

std::uint16_t Session::tag_of(std::uint16_t portal_group) const {
  return partnership_ ? port_tag(partnership_->own_group(), portal_group) : portal_group;
}

std::shared_ptr<Path> Session::path_by_naa(ConstBytes naa, const std::shared_ptr<Path>& preferred) {
  if (std::ranges::equal(preferred->unit->naa(), naa)) return preferred;
  refresh();
  std::optional<std::uint16_t> best;
  for (const auto& [number, lun] : view_->luns) {
    if (!std::ranges::equal(static_cast<const Unit&>(*lun.unit).naa(), naa)) continue;
    best = number;
    if (!lun.read_only) break;
  }
  return best ? path_to(*best) : nullptr;
}

bool Session::take_list_change() {
  return std::exchange(known_list_version_, view_->list_version) != view_->list_version;
}

std::shared_ptr<Sanitizer> Session::start_sanitizer(std::shared_ptr<Path> path, const Request* starter) {
  std::erase_if(sanitizers_, [](const std::shared_ptr<Sanitizer>& sanitizer) { return sanitizer->over(); });
  return sanitizers_.emplace_back(std::make_shared<Sanitizer>(std::move(path), starter));
}

void Session::refresh() {
  if (view_ && view_->version == target_->version()) return;
  const bool first = !view_;
  view_ = target_->view();
  if (first) known_list_version_ = view_->list_version;
  for (auto entry = paths_.begin(); entry != paths_.end();) {
    Path& path = *entry->second;
    const auto lun = view_->luns.find(path.number);
    if (path.retired || lun == view_->luns.end() || lun->second.unit != path.unit) {
      path.unit->retire(path);
      entry = paths_.erase(entry);
      continue;
    }
    if (path.read_only != lun->second.read_only) path.unit->raise_on(path, Sense::kModeParametersChanged);
    path.read_only = lun->second.read_only;
    path.meter = lun->second.meter;
    ++entry;
  }
  if (!view_->successor) return;
  follow_successor();
  if (first) known_list_version_ = view_->list_version;
}

// The old paths are not retired: a command that is still on one gets a standby's answer, and is tried again.
void Session::follow_successor() {
  const std::shared_ptr<const TargetView> before = view_;
  const auto same_lun = [](const auto& one, const auto& other) {
    const auto naa = [](const Lun& lun) { return static_cast<const Unit&>(*lun.unit).naa(); };
    return one.first == other.first && std::ranges::equal(naa(one.second), naa(other.second));
  };
  target_ = before->successor;
  view_ = target_->view();
  const bool informed =
      known_list_version_ == before->list_version && std::ranges::equal(before->luns, view_->luns, same_lun);
  known_list_version_ = informed ? view_->list_version : view_->list_version - 1;
  for (const auto& [number, old] : std::exchange(paths_, {})) {
    const auto lun = view_->luns.find(number);
    if (lun == view_->luns.end() || !same_lun(*lun, *before->luns.find(number))) continue;
    const std::shared_ptr<Path> path = path_to(number);
    path->unit->inherit_attentions(*path, *old);
  }
}

std::shared_ptr<Path> Session::path_to(std::uint16_t number) {
  if (const auto known = paths_.find(number); known != paths_.end()) return known->second;
  const auto lun = view_->luns.find(number);
  if (lun == view_->luns.end()) return nullptr;
  auto path = std::make_shared<Path>(lun->second, number, ports_, options_.local);
  path->standby = view_->standby;
  return paths_[number] = std::move(path);
}

std::shared_ptr<Path> Session::route(std::uint64_t lun) {
  refresh();
  const std::optional<std::uint16_t> number = lun_number(lun);
  return number ? path_to(*number) : nullptr;
}

}  // namespace coppice::scsi
