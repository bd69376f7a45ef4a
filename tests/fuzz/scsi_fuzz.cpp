// CDBs and parameter lists from three hosts, among aborts, resets and restarts.
//
// Links: coppice_scsi tests/scsi/rig.cpp
#include "protocol/scsi/table.h"
#include "tests/fuzz/input.h"
#include "tests/fuzz/target.h"
#include "tests/scsi/rig.h"

namespace coppice::fuzz {
namespace {

using namespace testing;

constexpr std::size_t kDiskSize = 40 * kKiB;
constexpr std::size_t kMostSteps = 32;
constexpr std::uint16_t kPlainLun = 0, kReadOnlyLun = 1, kLargeSectorLun = 2;

// A step starts with one of these and a byte of choices: host, LUN and task attribute, two bits each.
enum Action : std::uint8_t { kSend, kSendWithToken, kStall, kDeliver, kAbort, kManage, kWait, kRestart, kActions };

Volume numbered_volume(std::uint8_t number, std::uint32_t sector_size = 512) {
  Volume volume{std::make_shared<MemoryDisk>(kDiskSize, sector_size), {.naa = {0x60, number}, .serial = "fuzz"}};
  volume.unit = scsi::LogicalUnit::create(volume.disk, volume.settings);
  return volume;
}

std::string naa_of(char number) { return std::string{0x60, number} + zeros(14); }

bool may_write(const std::string& cdb) {
  return hex("0a 2a 2e 41 42 48 83 89 8a 8b 8e 93 9c aa ae").find(cdb[0]) != std::string::npos;
}

class Script final : Rig {
 public:
  // `soil` is what pooled buffers hold before each command.
  explicit Script(char soil) : soil_(soil) {
    volume.settings.naa = {0x60, 0};
    disk.resize(kDiskSize);
    EXPECT_TRUE(read_only_.disk->write(0, to_bytes(sectors_of('r')), true).take());
    EXPECT_TRUE(foreign_.disk->write(0, to_bytes(sectors_of('f')), true).take());
    elsewhere_->set_luns({{0, {foreign_.unit}}});
    map(kReadOnlyLun, {.unit = read_only_.unit, .read_only = true});
    map(kLargeSectorLun, {numbered_volume(kLargeSectorLun, 4096).unit});
    start_afresh();
  }

  // Returns all that the hosts were told.
  std::string run(Input input) {
    for (std::size_t count = 0; count < kMostSteps && !input.empty(); ++count) step(input);
    deliver_all();
    pass(std::chrono::hours(1));
    std::string transcript;
    for (const auto& [cdb, exchange] : sent_) {
      check_ending(*exchange);
      transcript += exchange->verdict + exchange->sense + (cdb.starts_with(hex("84 07")) ? "" : exchange->data);
    }
    const std::string rest = zeros(kDiskSize - 512);
    EXPECT_TRUE(read_only_.disk->contents(0, kDiskSize) == sectors_of('r') + rest) << "a read-only LUN changed";
    EXPECT_TRUE(foreign_.disk->contents(0, kDiskSize) == sectors_of('f') + rest) << "another target's LUN changed";
    EXPECT_TRUE(written_ || disk.space().used == 0) << "the disk changed, and nothing wrote";
    restart();
    EXPECT_FALSE(volume.unit->reservations().unreadable);
    return transcript;
  }

 private:
  void TestBody() override {}

  void start_afresh() {
    restart();
    hosts_ = {};
  }

  void step(Input& input) {
    const std::uint32_t action = input.number(1) % kActions;
    const std::uint32_t choices = input.number(1);
    const std::uint32_t who = (choices & 3) % hosts_.size();
    const auto lun = static_cast<std::uint16_t>(choices >> 2 & 3);
    if (hosts_[who] == nullptr) hosts_[who] = &host(std::to_string(who), who == 0);
    Host& host = *hosts_[who];
    if (action <= kStall) return send(host, action, lun, static_cast<scsi::TaskAttribute>(choices >> 4 & 3), input);
    if (action == kDeliver) deliver_all();
    if (action == kAbort) EXPECT_TRUE(host.abort_task(input.number(1)).has_value());
    if (action == kManage)
      EXPECT_TRUE(host.manage(static_cast<scsi::TaskFunction>(input.number(1) % 5), lun).has_value());
    if (action == kWait) pass(std::chrono::seconds(input.number(1)));
    if (action == kRestart) start_afresh();
  }

  void send(Host& host, std::uint32_t action, std::uint16_t lun, scsi::TaskAttribute attribute, Input& input) {
    Call call{.cdb = input.bytes(16)};
    call.in = input.number(2);
    const std::size_t out = input.number(2);
    call.out = input.counted();
    call.out.resize(out, call.out.empty() ? '\0' : call.out.back());
    if (out > 0) call.in = 0;
    if (action == kSendWithToken && out >= 16 + token_.size()) call.out.replace(16, token_.size(), token_);
    written_ |= may_write(call.cdb);

    const bool alone = std::ranges::none_of(sent_, [](const auto& sent) { return sent.second->verdict == kUnderWay; });
    soil_buffers(1, soil_);
    soil_buffers(call.in, soil_);
    Exchange& exchange = action == kStall ? host.stall(call, lun, attribute) : host.send(call, lun, attribute);
    sent_.emplace_back(call.cdb, &exchange);
    if (exchange.verdict != kGood) return;
    if (call.cdb.starts_with(hex("84 07")) && exchange.data.size() >= 550) token_ = token_in(exchange.data);
    if (alone && lun == kPlainLun) check_transfer(call, exchange);
  }

  void deliver_all() {
    for (const auto& [cdb, exchange] : sent_) exchange->deliver();
    settle();
  }

  // A READ or WRITE (16) that succeeded lies within the disk, and moved the right bytes.
  void check_transfer(const Call& call, const Exchange& exchange) {
    if (call.cdb[0] != '\x88' && call.cdb[0] != '\x8a') return;
    const std::uint64_t sector = number_at(call.cdb, 2, 8), count = number_at(call.cdb, 10, 4);
    ASSERT_TRUE(sector <= kDiskSize / 512 && count <= kDiskSize / 512 - sector);
    const std::string stored = disk.contents(sector * 512, count * 512);
    if (call.cdb[0] == '\x88') {
      EXPECT_TRUE(exchange.data == stored.substr(0, call.in));
    } else if (call.out.size() >= stored.size()) {
      EXPECT_TRUE(call.out.starts_with(stored));
    }
  }

  static void check_ending(const Exchange& exchange) {
    const std::string& sense = exchange.sense;
    EXPECT_NE(exchange.verdict, kUnderWay);
    EXPECT_EQ(sense.empty(), exchange.verdict.find('/') == std::string::npos) << exchange.verdict;
    EXPECT_TRUE(exchange.verdict != kGood || exchange.wanted >= exchange.data.size());
    if (sense.empty()) return;
    EXPECT_TRUE((sense[0] & 0x7c) == 0x70 && sense.size() == 8 + number_at(sense, 7, 1)) << exchange.verdict;
  }

  char soil_;
  Volume read_only_ = numbered_volume(kReadOnlyLun);
  Volume foreign_ = numbered_volume(9);
  std::shared_ptr<scsi::Target> elsewhere_ = scsi::Target::create("iqn.2026-12.com.example:other");
  std::array<Host*, 3> hosts_{};
  std::vector<std::pair<std::string, Exchange*>> sent_;
  std::string token_ = zero_token();
  bool written_ = false;
};

std::string step_of(const Call& call, char choices = 0, Action action = kSend) {
  const std::size_t repeated = call.out.empty() ? 0 : call.out.find_last_not_of(call.out.back()) + 1;
  return std::string{static_cast<char>(action), choices} + call.cdb + zeros(16 - call.cdb.size()) +
         big_endian(call.in, 2) + big_endian(call.out.size(), 2) + counted(call.out.substr(0, repeated + 1));
}

// The command's own operation code and service action, and a length of `length` where its CDB is likely to have one.
Call bare_command(const scsi::CommandRow& row, char length) {
  std::string cdb = zeros(row.usage.length);
  cdb[0] = static_cast<char>(row.usage.bytes[0]);
  if (row.has(scsi::CommandRow::kAction)) cdb[1] = static_cast<char>(row.action());
  cdb[cdb.size() - (cdb.size() <= 10 ? 2 : 3)] = length;
  if (may_write(cdb)) return {cdb, sectors_of('w', 2)};
  return {cdb, "", 4096};
}

}  // namespace

std::vector<std::string> seeds() {
  const std::string write = step_of(write_16(8, sectors_of('a', 9)));
  const std::string registered = step_of(register_key(1, 1)) + step_of(register_key(2), 1);
  const std::string port = "iqn.2026-12.com.example:1,i,0x4000013700ab" + zeros(2);
  std::vector<std::string> seeds{
      write + step_of(unmap({{0, 10}, {16, 8}})) + step_of(read_16(0, 24)),
      write + step_of(extended_copy(naa_of(0), naa_of(kLargeSectorLun), {{{8, 8}, 1}})) +
          step_of(ask("84 00 07 00000000000000 00001000")),
      write + step_of(extended_copy(naa_of(0), naa_of(kReadOnlyLun), {{{8, 8}, 0}})) +
          step_of(extended_copy(naa_of(0), naa_of(9), {{{8, 8}, 0}})),
      write + step_of(populate_token({{8, 8}, {0, 8}})) + step_of(token_information(1)) +
          step_of(write_using_token(zero_token(), {{64, 8}}), 0, kSendWithToken) + step_of(token_information(2)),
      registered + step_of(reserve_out(kReserve, 5, 1)) + step_of(write_16(0, sectors_of('b')), 0, kStall) +
          step_of(reserve_out(kPreemptAndAbort, 3, 2, 1), 1) + hex("07 00") + step_of(read_full_status()),
      registered + step_of(reserve_out(kReserve, 1, 1)) +
          step_of({hex("5f 07 01 0000 00000048 00"),
                   big_endian(1, 8) + big_endian(3, 8) + hex("0000 0001 00000030 45 00 002c") + port}),
      step_of(ask("1a 00 3f 00 ff 00")) + step_of({hex("15 11 00 00 18 00"), zeros(4) + hex("08 12") + zeros(18)}) +
          step_of({hex("55 10 0000000000 0014 00"), zeros(8) + hex("0a 0a 04") + zeros(9)}),
      step_of({hex("48 01 0000000000 0008 00"), hex("01 00 0004 01020304")}) + hex("06 00 01"),
      step_of(write_16(0, sectors_of('c')), 0x10, kStall) + step_of(read_16(0)) + hex("04 00 05  05 01 02  03 00"),
  };
  for (const char* page : {"00", "80", "83", "86", "8f", "b0", "b1", "b2"}) {
    seeds.push_back(step_of(ask(std::string("12 01") + page + "1000 00")));
  }
  for (const scsi::CommandRow& row : scsi::all_commands()) seeds.push_back(write + step_of(bare_command(row, 1)));
  return seeds;
}

void check(std::string_view input) {
  const std::string once = Script('\x00').run(Input(input));
  EXPECT_TRUE(Script('\xff').run(Input(input)) == once) << "a reply holds bytes that were left in a buffer";
}

}  // namespace coppice::fuzz
