#include "protocol/iscsi/commands.h"

#include <algorithm>
#include <utility>

namespace coppice::iscsi {
namespace {

constexpr std::byte kCompareAndWrite{0x89};
constexpr std::uint8_t kBusy = 0x08;
constexpr std::uint8_t kTaskSetFull = 0x28;
constexpr std::uint8_t kTaskAborted = 0x40;

}  // namespace

Commands::Commands(const Parameters& parameters, PduReader& reader, Outbox& outbox, Budget& budget,
                   std::size_t bulk_limit)
    : parameters_(parameters),
      reader_(reader),
      outbox_(outbox),
      budget_(budget),
      bulk_limit_(bulk_limit),
      small_(budget, kSmallAllowance),
      bulk_(budget, 0),
      unsolicited_(budget, 0) {}

std::vector<Commands::Entry>::iterator Commands::find(std::uint32_t tag) {
  return std::ranges::find(entries_, tag, &Entry::tag);
}

Result<Bytes> Commands::begin_command(const Header& header, Slot slot) {
  TRY(Exchange::check(header, parameters_));
  if (find(header.tag) != entries_.end()) return Error(ErrorCode::kExists, "it reused the tag of a running command");
  entries_.push_back({header.tag, false, std::make_unique<Exchange>(header, slot, parameters_, outbox_)});
  arriving_ = entries_.back().exchange.get();
  arriving_verdict_ = admit(*arriving_, waiting_.empty());
  if (arriving_verdict_ == Verdict::kWait) {
    if (Account::Charge charge = unsolicited_.charge(arriving_->waiting_cost(), budget_.limit() / 4 * 3)) {
      arriving_->prepare_to_wait(std::move(charge));
    } else {
      arriving_verdict_ = Verdict::kRefuse;
    }
  }
  return arriving_->place_immediate_data();
}

void Commands::end_command() {
  Exchange* exchange = std::exchange(arriving_, nullptr);
  if (exchange->command().data_out > 0) ++data_progress_;
  if (arriving_verdict_ == Verdict::kWait) {
    waiting_.push_back(exchange);
    start_waiting();
  } else {
    run(*exchange, arriving_verdict_).detach();
  }
}

Result<Bytes> Commands::begin_data(const Header& header) {
  const auto entry = find(header.tag);
  // Data may still be on its way when its command is aborted.
  if (entry == entries_.end() || entry->exchange->aborted()) return Bytes();
  if (header.data_length == 0 && !entry->exchange->expects_data()) return Bytes();
  Result<Bytes> room = entry->exchange->place(header);
  if (room) arriving_ = entry->exchange.get();
  return room;
}

void Commands::end_data(const Header& header) {
  if (arriving_ == nullptr) return;
  data_progress_ += header.data_length;
  std::exchange(arriving_, nullptr)->arrived(header);
}

void Commands::poll_output() {
  for (const Entry& entry : entries_) entry.exchange->poll_output();
  start_waiting();
}

bool Commands::expects_data() const {
  return std::ranges::any_of(entries_, [](const Entry& entry) { return entry.exchange->expects_data(); });
}

Commands::Verdict Commands::admit(Exchange& exchange, bool first_in_line) {
  const scsi::Command& command = exchange.command();
  const std::size_t cost = exchange.running_cost();
  const bool small = (cost <= kSmall || command.cdb[0] == kCompareAndWrite) && small_.held() + cost <= kSmallLimit;
  if (!first_in_line && !(small && may_overtake(command))) return Verdict::kWait;

  const bool alone = small || bulk_.held() == 0;
  if (!alone && bulk_.held() + cost > bulk_limit_) return Verdict::kWait;
  Account::Charge charge = (small ? small_ : bulk_).charge(cost, alone ? budget_.limit() : budget_.limit() / 2);
  if (!charge) return alone ? Verdict::kRefuse : Verdict::kWait;
  exchange.prepare_to_run(std::move(charge), small ? Outbox::Lane::kExpress : Outbox::Lane::kBulk);
  return Verdict::kRun;
}

bool Commands::may_overtake(const scsi::Command& command) const {
  if (command.attribute != scsi::TaskAttribute::kSimple) return command.attribute == scsi::TaskAttribute::kHeadOfQueue;
  return std::ranges::all_of(
      waiting_, [](const Exchange* earlier) { return earlier->command().attribute == scsi::TaskAttribute::kSimple; });
}

void Commands::start_waiting() {
  if (waiting_.empty() || std::exchange(starting_, true)) return;  // A command that ends at once calls this again.
  while (!waiting_.empty()) {
    Exchange& exchange = *waiting_.front();
    const Verdict verdict = admit(exchange, true);
    if (verdict == Verdict::kWait) break;
    waiting_.pop_front();
    run(exchange, verdict).detach();
  }
  starting_ = false;
}

Task<> Commands::run(Exchange& exchange, Verdict verdict) {
  const std::uint32_t tag = exchange.command().tag;
  find(tag)->started = true;
  scsi::Reply reply;
  if (verdict == Verdict::kRun) {
    reply = co_await nexus_->execute(exchange.command(), exchange);
  } else {
    reply.status = entries_.size() > 1 ? kTaskSetFull : kBusy;
  }
  // The initiator still waits for a command that it did not abort itself, such as a copy from a LUN that it reset.
  if (reply.aborted && !exchange.withdrawn()) reply = {.status = kTaskAborted};
  while (!reply.aborted && exchange.expects_data()) co_await exchange.next_event();
  exchange.finish(std::move(reply));

  if (arriving_ == &exchange) {
    arriving_ = nullptr;
    reader_.discard_segment();
  }
  std::swap(*find(tag), entries_.back());
  entries_.pop_back();
  finished_.notify();
  start_waiting();
}

bool Commands::abort(const Selection& selected) {
  bool any = false;
  std::vector<Exchange*> unstarted;
  for (const Entry& entry : entries_) {
    if (!selected(entry.exchange->command())) continue;
    any = true;
    entry.exchange->withdraw();
    if (!entry.started) unstarted.push_back(entry.exchange.get());
  }
  std::erase_if(waiting_, [](const Exchange* exchange) { return exchange->aborted(); });
  for (Exchange* exchange : unstarted) run(*exchange, Verdict::kRefuse).detach();
  return any;
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): the coroutine must own it.
Task<> Commands::wait_for_aborted(Selection selected) {
  const auto lingers = [&](const Entry& entry) {
    return entry.exchange->aborted() && selected(entry.exchange->command());
  };
  while (std::ranges::any_of(entries_, lingers)) co_await finished_.wait();
}

}  // namespace coppice::iscsi
