#include "tests/scsi/rig.h"

namespace coppice::testing {

bool SteppedExecutor::step() {
  const Scope scope(*this);
  if (!ready_.empty()) {
    const std::coroutine_handle<> handle = ready_.front();
    ready_.pop_front();
    handle.resume();
    return true;
  }
  if (timers_.empty() || timers_.begin()->first > now_) return false;
  timers_.extract(timers_.begin()).mapped()();
  return true;
}

void Exchange::start(scsi::Nexus& nexus, std::uint64_t lun_field, std::uint32_t task_tag,
                     scsi::TaskAttribute attribute) {
  tag = task_tag;
  scsi::Command command{.lun = lun_field,
                        .tag = tag,
                        .attribute = attribute,
                        .data_in = call_.in,
                        .data_out = static_cast<std::uint32_t>(call_.out.size()),
                        .arrival = call_.arrival};
  std::ranges::copy(to_bytes(call_.cdb), command.cdb.begin());
  task_.emplace(run(nexus, command));
}

Task<> Exchange::finish() { co_await *task_; }

Task<> Exchange::run(scsi::Nexus& nexus, scsi::Command command) {
  const scsi::Reply reply = co_await nexus.execute(command, *this);
  data += to_text(reply.data.bytes());
  sense = to_text(reply.sense);
  wanted = reply.wanted;
  EXPECT_LE(data.size(), call_.in);
  std::uint32_t code = 0;
  if (!sense.empty()) {
    code = sense[0] == 0x72 ? number_at(sense, 1, 3) : number_at(sense, 2, 1) << 16 | number_at(sense, 12, 2);
  }
  verdict = reply.aborted ? kNoAnswer : verdict_of(reply.status, code);
  call_.out = {};
}

void Exchange::deliver() {
  stalled_ = false;
  bell_.ring();
}

Task<Result<ConstBytes>> Exchange::receive(std::size_t size) {
  INVARIANT(size != 0 && size <= kMaxPiece && taken_ + size <= call_.out.size());
  while (stalled_ && !aborted_) co_await bell_.wait();
  if (aborted_) co_return Error(ErrorCode::kCancelled, "aborted");
  taken_ += size;
  co_return to_bytes(call_.out).subspan(taken_ - size, size);
}

Task<Status> Exchange::send(Buffer piece) {
  EXPECT_LE(piece.size(), kMaxPiece);
  if (aborted_) co_return Error(ErrorCode::kCancelled, "aborted");
  data += to_text(piece.bytes());
  co_return {};
}

void Exchange::abort() {
  aborted_ = true;
  bell_.ring();
}

Rig::Host::Host(Rig& rig, scsi::Target& target, const scsi::NexusOptions& options) : rig_(rig) {
  const Executor::Scope scope(executor_);
  nexus_ = target.connect(options);
}

Exchange& Rig::Host::start(Call call, bool stalled, std::uint16_t lun, scsi::TaskAttribute attribute) {
  const Executor::Scope scope(executor_);
  Exchange& exchange = exchanges_.emplace_back(std::move(call), stalled);
  exchange.start(*nexus_, std::uint64_t{lun} << 48, exchanges_.size(), attribute);
  rig_.settle();
  return exchange;
}

Exchange& Rig::Host::send(Call call, std::uint16_t lun, scsi::TaskAttribute attribute) {
  return start(std::move(call), false, lun, attribute);
}

Exchange& Rig::Host::stall(Call call, std::uint16_t lun, scsi::TaskAttribute attribute) {
  return start(std::move(call), true, lun, attribute);
}

std::string Rig::Host::fetch(Call call, std::uint16_t lun) {
  Exchange& exchange = send(std::move(call), lun);
  EXPECT_EQ(exchange.verdict, kGood);
  return std::move(exchange.data);
}

std::vector<std::string> Rig::Host::attentions(std::uint16_t lun) {
  std::vector<std::string> found;
  for (std::string verdict; (verdict = (*this)(test_unit_ready(), lun)).starts_with("06/");) found.push_back(verdict);
  return found;
}

namespace {

Task<> store(Task<bool> task, std::optional<bool>& answer) { answer = co_await task; }

}  // namespace

const std::optional<bool>& Rig::Host::keep(const std::function<Task<bool>()>& function) {
  const Executor::Scope scope(executor_);
  std::optional<bool>& answer = answers_.emplace_back();
  store(function(), answer).detach();
  rig_.settle();
  return answer;
}

const std::optional<bool>& Rig::Host::abort_task(std::uint32_t tag) {
  return keep([&] { return nexus_->abort_task(tag); });
}

const std::optional<bool>& Rig::Host::manage(scsi::TaskFunction function, std::uint16_t lun) {
  return keep([&] { return nexus_->manage(function, std::uint64_t{lun} << 48); });
}

void Rig::Host::close() {
  if (!nexus_) return;
  const Executor::Scope scope(executor_);
  const Task<> closing = nexus_->close();
  rig_.settle();
  INVARIANT(closing.done());
  nexus_.reset();
}

Rig::Rig() { map(0, {volume.unit}); }

Rig::~Rig() {
  disk.hold_writes(false);
  for (Host& host : hosts_) host.close();
}

Volume Rig::make_volume(std::uint64_t size, std::uint32_t sector_size) {
  static std::uint8_t made = 0;
  Volume volume{std::make_shared<MemoryDisk>(size, sector_size),
                {.naa = {0x60, 1, 2, 3, ++made}, .serial = "serial-1", .boot_id = "boot 1"}};
  volume.unit = scsi::LogicalUnit::create(volume.disk, volume.settings);
  return volume;
}

void Rig::map(std::uint16_t number, scsi::Lun lun) {
  luns[number] = std::move(lun);
  target->set_luns(luns);
}

Rig::Host& Rig::login(const std::string& name, bool local, std::uint16_t portal_group) {
  const scsi::NexusOptions options{"iqn.2026-12.com.example:" + name, {0x40, 0, 1, 0x37, 0, 0xAB}, portal_group, local};
  return hosts_.emplace_back(*this, *target, options);
}

Rig::Host& Rig::host(const std::string& name, bool local, std::uint16_t portal_group) {
  Host& host = login(name, local, portal_group);
  for (const auto& lun : luns) host.attentions(lun.first);
  return host;
}

void Rig::restart(const std::string& boot_id) {
  for (Host& host : hosts_) host.close();
  volume.settings.boot_id = boot_id;
  volume.unit = scsi::LogicalUnit::create(volume.disk, volume.settings);
  luns[0].unit = volume.unit;
  target->set_luns(luns);
}

void Rig::settle() {
  for (bool busy = true; busy;) {
    busy = false;
    for (Host& host : hosts_) busy |= host.executor_.step();
  }
}

void Rig::pass(Duration time) {
  for (Host& host : hosts_) host.executor_.advance(time);
  settle();
}

Status Rig::clear_reservations() {
  SteppedExecutor executor;
  const Executor::Scope scope(executor);
  return volume.unit->clear_reservations().take();
}

}  // namespace coppice::testing
