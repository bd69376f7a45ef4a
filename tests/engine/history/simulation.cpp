#include "tests/engine/history/simulation.h"

namespace coppice::testing {
namespace {

using Call = SimProcess::Call;

class SimDevice final : public engine::Device {
 public:
  SimDevice(std::shared_ptr<SimProcess> process, std::shared_ptr<SimDisk> disk)
      : process_(std::move(process)), disk_(std::move(disk)) {}

  std::string name() const override { return disk_->name; }
  std::uint64_t size() const override { return disk_->size; }
  std::uint32_t alignment() const override { return disk_->alignment; }

  Task<Status> read(std::uint64_t offset, Bytes into) override { return read(offset, into, false); }
  Task<Status> read_medium(std::uint64_t offset, Bytes into) override { return read(offset, into, true); }

  Task<Status> write(std::uint64_t offset, ConstBytes data) override {
    check_range(offset, data.size());
    CO_TRY(co_await begin(Call::kWrite, offset));
    process_->bytes_written += data.size();
    if (strikes(Fault::kFailedWrite, Fault::kMisdirectedWrite)) co_return write_badly(offset, data);
    if (process_->plan != nullptr) process_->plan->written.push_back(offset);
    const std::size_t part = process_->random.below(data.size() / SimDisk::kSector + 1) * SimDisk::kSector;
    disk_->write(offset, data.first(part));
    CO_TRY(co_await step());
    disk_->write(offset + part, data.subspan(part));
    co_return {};
  }

  Task<Status> flush() override {
    const std::uint64_t until = disk_->clock();
    CO_TRY(co_await begin(Call::kFlush, 0));
    ++process_->flushes;
    CO_TRY(co_await step());
    if (strikes(Fault::kFailedFlush, Fault::kFailedFlush)) {
      disk_->forget_writes();
      co_return fault();
    }
    if (!process_->ignores_flushes) disk_->flush(until);
    co_return {};
  }

  Task<> write_behind() override {
    ++process_->writes_behind;
    co_return;
  }

  Task<Status> reserve(std::uint64_t offset, std::uint64_t length) override {
    CO_TRY(co_await begin_upkeep(offset));
    co_return disk_->reserve(offset, length);
  }

  // It spoils each block of the range, the smallest too, in case the engine primes what it still needs.
  Task<Status> prime(std::uint64_t offset, std::uint64_t length) override {
    CO_TRY(co_await begin_upkeep(offset));
    const std::string garbage(SimDisk::kSector, '\xee');
    for (std::uint64_t at = 0; at < length; at += kKiB) disk_->write(offset + at, to_bytes(garbage));
    co_return co_await step();
  }

  Task<Status> discard(std::uint64_t offset, std::uint64_t length) override {
    CO_TRY(co_await begin_upkeep(offset));
    disk_->discard(offset, length);
    co_return co_await step();
  }

  Task<Status> grow(std::uint64_t size) override {
    CO_TRY(co_await begin_upkeep(0));
    disk_->size = std::max(disk_->size, size);
    co_return {};
  }

 private:
  void check_range(std::uint64_t offset, std::size_t size) const {
    INVARIANT(size > 0 && offset + size <= disk_->size && (offset | size) % disk_->alignment == 0);
  }

  Task<Status> read(std::uint64_t offset, Bytes into, bool past_the_cache) {
    check_range(offset, into.size());
    CO_TRY(co_await begin(Call::kRead, offset));
    ++process_->reads;
    process_->bytes_read += into.size();
    disk_->read(offset, into, past_the_cache);
    if (strikes(Fault::kFailedRead, Fault::kRottenBit)) CO_TRY(read_badly(offset, into));
    if (!disk_->readable(offset, into.size())) co_return fault();
    co_return co_await step();
  }

  // Whether the plan's fault is one of these, and is due.
  bool strikes(Fault first, Fault last) const {
    FaultPlan* plan = process_->plan;
    if (plan == nullptr || plan->struck || plan->fault < first || plan->fault > last) return false;
    return plan->struck = plan->calls_left-- == 0;
  }

  Error fault() const {
    const FaultPlan* plan = process_->plan;
    const bool space = plan != nullptr && (plan->fault == Fault::kNoSpace || plan->fault == Fault::kWriteWithoutSpace);
    return {space ? ErrorCode::kNoSpace : ErrorCode::kIo, "a simulated fault"};
  }

  // A place that was written to lately, and has room for `size` bytes.
  std::uint64_t astray(std::size_t size) const {
    FaultPlan& plan = *process_->plan;
    if (plan.written.empty()) return 0;
    const std::size_t back = plan.dice.below(std::min<std::size_t>(plan.written.size(), 64));
    return std::min(plan.written[plan.written.size() - 1 - back], round_down(disk_->size - size, SimDisk::kSector));
  }

  Status read_badly(std::uint64_t offset, Bytes into) {
    FaultPlan& plan = *process_->plan;
    const std::size_t at = plan.dice.below(into.size());
    if (plan.fault == Fault::kShortRead) std::ranges::fill(into.subspan(at), std::byte{0xdd});
    if (plan.fault == Fault::kFlippedRead || plan.fault == Fault::kRottenBit) into[at] ^= std::byte{1};
    if (plan.fault == Fault::kMisdirectedRead) disk_->read(astray(into.size()), into);
    if (plan.fault == Fault::kBadSector) disk_->break_sector(offset + at);
    if (plan.fault == Fault::kRottenBit) disk_->flip_bit(offset + at);
    return plan.fault <= Fault::kShortRead ? fault() : Status();
  }

  Status write_badly(std::uint64_t offset, ConstBytes data) {
    FaultPlan& plan = *process_->plan;
    const std::size_t at = plan.dice.below(data.size());
    if (plan.fault == Fault::kShortWrite || plan.fault == Fault::kWriteWithoutSpace)
      disk_->write(offset, data.first(round_down(at, SimDisk::kSector)));
    if (plan.fault == Fault::kFlippedWrite) {
      std::vector<std::byte> flipped(data.begin(), data.end());
      flipped[at] ^= std::byte{1};
      disk_->write(offset, flipped);
    }
    if (plan.fault == Fault::kMisdirectedWrite) {
      const ConstBytes page = data.first(std::min<std::size_t>(data.size(), 4096));
      disk_->write(astray(page.size()), page);
    }
    return plan.fault <= Fault::kWriteWithoutSpace ? fault() : Status();
  }

  Task<Status> begin_upkeep(std::uint64_t offset) {
    CO_TRY(co_await begin(Call::kOther, offset));
    co_return strikes(Fault::kNoSpace, Fault::kFailedUpkeep) ? fault() : Status();
  }

  Task<Status> begin(Call call, std::uint64_t offset) {
    const bool fails = process_->fails && process_->fails(call, offset);
    CO_TRY(co_await step());
    if (fails) co_return Error(ErrorCode::kIo, "a simulated fault");
    co_return {};
  }

  Task<Status> step() {
    Random& random = process_->random;
    const std::uint64_t longest = random.one_in(200) ? 100'000 : 200;  // A straggler can outlast a checkpoint.
    co_await sleep_for(std::chrono::microseconds(random.below(longest)));
    if (!process_->dead && --process_->steps_left == 0) process_->dead = true;
    if (process_->dead) co_return Error(ErrorCode::kIo, "the process is dead");
    co_return {};
  }

  std::shared_ptr<SimProcess> process_;
  std::shared_ptr<SimDisk> disk_;
};

}  // namespace

bool SimExecutor::step() {
  if (!ready_.empty()) {
    const std::coroutine_handle<> handle = ready_.front();
    ready_.pop_front();
    handle.resume();
    return true;
  }
  if (timers_.empty()) return false;
  const auto timer = timers_.extract(timers_.begin());
  now_ = timer.key();
  timer.mapped()();
  return true;
}

void SimDisk::read(std::uint64_t offset, Bytes into, bool past_the_cache) const {
  std::memset(into.data(), 0, into.size());
  for (std::size_t at = 0; at < into.size(); at += kSector) {
    if (const auto cached = cached_.find(offset + at); cached != cached_.end()) {
      std::memcpy(&into[at], cached->second.back().bytes.data(), kSector);
    } else if (const auto shown = only_cached_.find(offset + at); shown != only_cached_.end() && !past_the_cache) {
      std::memcpy(&into[at], shown->second.data(), kSector);
    } else if (const auto stored = medium_.find(offset + at); stored != medium_.end()) {
      std::memcpy(&into[at], stored->second.data(), kSector);
    }
  }
}

void SimDisk::write(std::uint64_t offset, ConstBytes data) {
  const auto after = reserved_.upper_bound(offset);
  if (!data.empty() && (after == reserved_.begin() || std::prev(after)->second < offset + data.size()))
    ++unreserved_writes;
  for (std::size_t at = 0; at < data.size(); at += kSector) {
    cached_[offset + at].push_back({++clock_, load<Sector>(data.subspan(at))});
    only_cached_.erase(offset + at);
    broken_.erase(offset + at);
  }
}

void SimDisk::flush(std::uint64_t until) {
  for (auto entry = cached_.begin(); entry != cached_.end();) {
    std::vector<Cached>& writes = entry->second;
    const auto later = std::ranges::upper_bound(writes, until, {}, &Cached::clock);
    if (later != writes.begin()) medium_[entry->first] = std::prev(later)->bytes;
    writes.erase(writes.begin(), later);
    entry = writes.empty() ? cached_.erase(entry) : std::next(entry);
  }
}

void SimDisk::cut_power(Random& random) {
  only_cached_.clear();
  const auto lost_in_100 = random.of<std::uint64_t>({0, 1, 10, 50, 100});
  for (const auto& [offset, writes] : std::exchange(cached_, {})) {
    const std::size_t kept = random.below(100) < lost_in_100 ? random.below(writes.size()) : writes.size();
    if (kept > 0) medium_[offset] = writes[kept - 1].bytes;
  }
}

void SimDisk::flip_bit(std::uint64_t offset) {
  flush(clock_);
  medium_[round_down(offset, kSector)][offset % kSector] ^= std::byte{1};
}

void SimDisk::flip_bit_below_cache(std::uint64_t offset) {
  flush(clock_);
  only_cached_[round_down(offset, kSector)] = medium_[round_down(offset, kSector)];
  flip_bit(offset);
}

void SimDisk::forget_writes() {
  for (const auto& [offset, writes] : std::exchange(cached_, {})) only_cached_[offset] = writes.back().bytes;
}

bool SimDisk::readable(std::uint64_t offset, std::size_t size) const {
  return broken_.lower_bound(offset) == broken_.lower_bound(offset + size);
}

std::vector<std::uint64_t> SimDisk::find(ConstBytes bytes) const {
  std::vector<std::uint64_t> found;
  const auto look = [&](std::uint64_t offset, const Sector& sector) {
    if (std::memcmp(sector.data(), bytes.data(), std::min(bytes.size(), kSector)) == 0) found.push_back(offset);
  };
  for (const auto& [offset, sector] : medium_) look(offset, sector);
  for (const auto& [offset, writes] : cached_) look(offset, writes.back().bytes);
  std::ranges::sort(found);
  return found;
}

Status SimDisk::reserve(std::uint64_t offset, std::uint64_t length) {
  const auto before = reserved_;
  std::uint64_t end = offset + length;
  std::erase_if(reserved_, [&](const auto& range) {
    if (range.second < offset || range.first > end) return false;
    offset = std::min(offset, range.first);
    end = std::max(end, range.second);
    return true;
  });
  reserved_[offset] = end;
  if (reserved_ == before || reserved_bytes() <= host_space) return {};
  reserved_ = before;
  return Error(ErrorCode::kNoSpace, "the simulated host is full");
}

void SimDisk::discard(std::uint64_t offset, std::uint64_t length) {
  const std::uint64_t end = offset + length;
  for (const auto& [first, last] : std::exchange(reserved_, {})) {
    if (first < offset) reserved_[first] = std::min(last, offset);
    if (last > end) reserved_[std::max(first, end)] = last;
  }
  cached_.erase(cached_.lower_bound(offset), cached_.lower_bound(end));
  only_cached_.erase(only_cached_.lower_bound(offset), only_cached_.lower_bound(end));
  for (std::uint64_t at = offset; at < end; at += kSector) medium_.erase(at);
}

std::uint64_t SimDisk::reserved_bytes() const {
  std::uint64_t total = 0;
  for (const auto& [first, end] : reserved_) total += end - first;
  return total;
}

std::shared_ptr<engine::Device> attach(const std::shared_ptr<SimProcess>& process,
                                       const std::shared_ptr<SimDisk>& disk) {
  return std::make_shared<SimDevice>(process, disk);
}

}  // namespace coppice::testing
