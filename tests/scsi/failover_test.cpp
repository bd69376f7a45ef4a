// A standby's target beside the active one, in one process.
#include "protocol/scsi/failover.h"

#include "tests/scsi/rig.h"

namespace coppice::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

struct Partner final : scsi::Partnership {
  Partner(std::uint16_t own, Group other) : own(own), other(other) {}

  std::uint16_t own_group() const override { return own; }
  std::vector<Group> other_groups() const override { return {other}; }
  bool may_answer() const override { return leased; }
  Task<Result<std::string>> ask_active(std::string /*target*/, std::string question) override {
    if (!active) co_return Error(ErrorCode::kNotFound, "no server answers");
    last_question = question;
    co_return co_await scsi::answer_partner(active, std::move(question));
  }

  std::uint16_t own;
  Group other;
  bool leased = true;
  std::shared_ptr<scsi::Target> active;
  std::string last_question;
};

// The Rig's target is that of group 1. Group 2 stands by.
class Failover : public Rig {
 public:
  Failover() {
    disk.set_shared(true);
    restart();
    scsi::join_partnership(*target, first);
    scsi::join_partnership(*standby, second);
    standby->set_portal_groups({257});
    scsi::stand_by(*standby, scsi::outline_of(*target));
    second->active = target;
  }

  Host& standby_host(const std::string& name) {
    std::swap(target, standby);
    Host& made = host(name, true, 257);
    std::swap(target, standby);
    return made;
  }

  // The second server opens the disk, on a machine that has booted at another time.
  void take_over() {
    volume.settings.boot_id = "another machine";
    luns[0].unit = scsi::LogicalUnit::create(volume.disk, volume.settings);
    const std::shared_ptr<scsi::Target> successor = scsi::Target::create(kTargetName);
    successor->set_luns(luns);
    scsi::join_partnership(*successor, second);
    scsi::hand_over(*standby, successor);
  }

  std::shared_ptr<Partner> first = std::make_shared<Partner>(1, Partner::Group{2, 1, false});
  std::shared_ptr<Partner> second = std::make_shared<Partner>(2, Partner::Group{1, 1, true});
  std::shared_ptr<scsi::Target> standby = scsi::Target::create(kTargetName);
  const Call port_groups = ask("a3 0a 00000000 00001000 00 00");
  const Call write = write_16(0, sectors_of('w'));
};

TEST_F(Failover, BothServersReportBothGroupsAndTheirOwnPort) {
  Host& a = host("a");
  Host& b = standby_host("b");
  const std::string groups = hex("00000018  00 05 0001 00 02 00 01 00000001  02 05 0002 00 02 00 01 00000101");
  EXPECT_EQ(a.fetch(port_groups), groups);
  EXPECT_EQ(b.fetch(port_groups), groups);
  EXPECT_THAT(b.fetch(ask("12 01 83 1000 00")), HasSubstr(hex("51 94 00 04 00000101  51 95 00 04 00000002")));
  EXPECT_THAT(b.fetch(ask("12 01 83 1000 00")), HasSubstr(",t,0x0101"));
  for (const char* cdb : {"12 00 00 00ff 00", "12 01 80 00ff 00", "12 01 b0 00ff 00", "25 00 00000000 00 00 00 00",
                          "1a 00 3f 00 ff 00", "4d 00 4c 00 00 0000 1000 00"}) {
    EXPECT_EQ(b.fetch(ask(cdb)), a.fetch(ask(cdb))) << cdb;
  }
}

TEST_F(Failover, AStandbyRefusesWhatNeedsTheData) {
  Host& b = standby_host("b");
  for (const Call& call : {test_unit_ready(), read_16(0), write, block_16("91 00", {}), unmap({{0, 8}}),
                           ask("16 00 00 00 00 00"), populate_token({{0, 8}})}) {
    EXPECT_EQ(b(call), "02/04/0B");
  }
  EXPECT_EQ(b.fetch(ask("03 00 00 00 ff 00")).substr(12, 2), hex("04 0b"));
  second->active.reset();
  EXPECT_EQ(b(register_key(0xB)), "02/04/0A");
  EXPECT_EQ(b(ask("1a 00 3f 00 ff 00")), kGood);
}

TEST_F(Failover, AResetThroughTheStandbyReachesTheDiskOrFails) {
  Host& a = host("a");
  Host& b = standby_host("b");
  for (const auto& [function, attention] :
       {std::pair(scsi::TaskFunction::kLunReset, "06/29/03"), std::pair(scsi::TaskFunction::kWarmReset, "06/29/02")}) {
    EXPECT_EQ(a(ask("16 00 00 00 00 00")), kGood);
    EXPECT_EQ(b.manage(function), true);
    EXPECT_EQ(volume.unit->reservations().reserved_by, "");
    EXPECT_THAT(a.attentions(), ElementsAre(attention));
  }
  second->active.reset();
  EXPECT_EQ(b.manage(scsi::TaskFunction::kLunReset), false);
}

TEST_F(Failover, ASharedDiskHasNoCacheForAnybody) {
  Host& a = host("a");
  volume.unit->set_write_cache(scsi::WriteCache::kOn);
  EXPECT_EQ(a(write), kGood);
  EXPECT_FALSE(disk.dirty());
  EXPECT_EQ(a.fetch(ask("1a 08 08 00 ff 00"))[6] & 0x04, 0);
}

TEST_F(Failover, ReservationsWithoutAptplOutlastATakeover) {
  Host& a = host("a");
  Host& a_too = standby_host("a");
  Host& b = standby_host("b");
  Host& c = standby_host("c");
  EXPECT_EQ(a(register_key(0xA)), kGood);
  EXPECT_EQ(b(register_key(0xB)), kGood);
  EXPECT_EQ(b(reserve_out(kReserve, 5, 0xB)), kGood);
  EXPECT_EQ(c(reserve_out(kClear, 0, 0xC)), kConflict);
  EXPECT_EQ(b(reserve_out(kRelease, 1, 0xB)), "05/26/04");
  const std::string keys = a.fetch(read_keys());
  EXPECT_EQ(c.fetch(read_keys()), keys);

  take_over();
  for (Host* one : {&a_too, &b, &c}) EXPECT_THAT(one->attentions(), ElementsAre("06/2A/06"));
  EXPECT_EQ(c.fetch(read_keys()), keys);
  EXPECT_EQ(a_too(write), kGood);
  EXPECT_EQ(b(write), kGood);
  EXPECT_EQ(c(write), kConflict);
  EXPECT_EQ(c.fetch(port_groups).substr(4, 1) + c.fetch(port_groups).substr(16, 1), hex("02 00"));
}

TEST_F(Failover, WhatTheStandbyHadNotHeardOfIsToldAtTheTakeover) {
  Host& b = standby_host("b");
  const Volume other = make_volume();
  map(1, {other.unit});
  disk.resize(128 * kMiB);
  take_over();
  EXPECT_THAT(b.attentions(), ElementsAre("06/2A/06", "06/2A/09", "06/3F/0E"));
  EXPECT_THAT(b.attentions(1), ElementsAre("06/29/00"));
  EXPECT_THAT(standby_host("late").attentions(), IsEmpty());
}

TEST_F(Failover, ACommandIsNotPassedOnToAnotherDiskOrFromDamagedBytes) {
  Host& b = standby_host("b");
  EXPECT_EQ(b(register_key(0xB)), kGood);
  const std::string state = disk.load_state();
  SteppedExecutor executor;
  const Executor::Scope scope(executor);
  std::string question = second->last_question;
  for (std::size_t size = 0; size < question.size(); ++size) {
    const Task<std::string> answer = scsi::answer_partner(target, question.substr(0, size));
    EXPECT_TRUE(answer.done());
  }
  question.replace(33, 16, write.cdb);
  EXPECT_EQ(scsi::answer_partner(target, question + write.out).take(), "");
  EXPECT_EQ(disk.load_state(), state);

  const Volume other = make_volume();
  map(0, {other.unit});
  EXPECT_EQ(b(register_key(0xC)), "02/04/0A");
  EXPECT_EQ(other.disk->load_state(), "");
}

TEST_F(Failover, RepliesWaitForTheLeaseOrTheEndOfTheSession) {
  using namespace std::chrono_literals;
  const Volume other = make_volume();
  map(1, {other.unit});
  Host& a = host("a");
  Host& b = host("b");
  first->leased = false;
  const Exchange& read = a.send(read_16(0));
  const Exchange& no_lun = a.send(test_unit_ready(), 9);
  const std::optional<bool>& reset = b.manage(scsi::TaskFunction::kLunReset, 1);
  pass(1min);
  EXPECT_EQ(read.verdict + no_lun.verdict, std::string(kUnderWay) + kUnderWay);
  EXPECT_FALSE(reset.has_value());
  first->leased = true;
  pass(1s);
  EXPECT_EQ(read.verdict + no_lun.verdict, std::string(kGood) + "05/25/00");
  EXPECT_TRUE(reset.has_value());

  disk.hold_writes(true);
  const Exchange& under_way = a.send(write);
  first->leased = false;
  disk.hold_writes(false);
  pass(1s);
  EXPECT_EQ(under_way.verdict, kUnderWay);
  EXPECT_EQ(standby_host("c")(read_keys()), "02/04/0A");
  a.close();
  EXPECT_EQ(under_way.verdict, kNoAnswer);
}

}  // namespace
}  // namespace coppice::testing
