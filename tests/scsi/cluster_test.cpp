// Several hosts on one disk: reservations, unit attentions, task order and task management.
#include <numeric>
#include <thread>

#include "base/event_loop.h"
#include "tests/scsi/rig.h"

namespace coppice::testing {
namespace {

using scsi::TaskAttribute;
using scsi::TaskFunction;
using ::testing::ElementsAre;
using ::testing::IsEmpty;
using ::testing::SizeIs;
using namespace std::chrono_literals;

class Cluster : public Rig {
 public:
  // A has key 0xA and holds the reservation, B has key 0xB, and C is not registered.
  void reserve(int type, int flags = 0) {
    ASSERT_EQ(a(register_key(0xA, flags)), kGood);
    ASSERT_EQ(b(register_key(0xB, flags)), kGood);
    ASSERT_EQ(a(reserve_out(kReserve, type, 0xA)), kGood);
  }
  scsi::ReservationReport report() const { return volume.unit->reservations(); }

  Host& a = host("a");
  Host& b = host("b");
  Host& c = host("c");
};
using Reservations = Cluster;
using Attentions = Cluster;
using Tasks = Cluster;

constexpr int kAptpl = 0x01;
constexpr int kAllPorts = 0x04;
const Call kWrite = write_16(0, sectors_of('w'));
const Call kReserve6 = ask("16 00 00 00 00 00");
const Call kRelease6 = ask("17 00 00 00 00 00");

std::string rights_of(Rig::Host& host) {
  host.attentions();
  return std::string(host(read_16(0)) == kGood ? "r" : "-") + (host(kWrite) == kGood ? "w" : "-");
}

TEST_F(Reservations, EachTypeAdmitsWhomItShould) {
  const std::map<int, std::string> expected{{1, "rw r- r-"}, {3, "rw -- --"}, {5, "rw rw r-"},
                                            {6, "rw rw --"}, {7, "rw rw r-"}, {8, "rw rw --"}};
  for (const auto& [type, rights] : expected) {
    reserve(type);
    EXPECT_EQ(rights_of(a) + " " + rights_of(b) + " " + rights_of(c), rights) << type;
    EXPECT_EQ(c(test_unit_ready()), kGood);
    EXPECT_EQ(c(block_16("91 00", {})), kConflict);
    EXPECT_EQ(c.fetch(ask("5e 01 0000000000 1000 00")).substr(4),
              hex("00000010") + big_endian(type < 7 ? 0xA : 0, 8) + zeros(5) + big_endian(type, 1) + zeros(2));
    EXPECT_EQ(a(reserve_out(kClear, 0, 0xA)), kGood);
    EXPECT_THAT(b.attentions(), ElementsAre("06/2A/03"));
  }
}

TEST_F(Reservations, WrongKeysTypesAndListsChangeNothing) {
  reserve(1);
  const std::string before = disk.load_state();
  EXPECT_EQ(a(reserve_out(kRegister, 0, 0xB, 0xC)), kConflict);
  EXPECT_EQ(c(reserve_out(kRegister, 0, 0xC, 0xC)), kConflict);
  EXPECT_EQ(c(reserve_out(kClear, 0, 0)), kConflict);
  EXPECT_EQ(b(reserve_out(kReserve, 1, 0xB)), kConflict);
  EXPECT_EQ(a(reserve_out(kReserve, 3, 0xA)), kConflict);
  EXPECT_EQ(a(reserve_out(kReserve, 2, 0xA)), "05/24/00");
  EXPECT_EQ(a(reserve_out(kReserve, 0x11, 0xA)), "05/24/00");
  EXPECT_EQ(a(reserve_out(kRelease, 3, 0xA)), "05/26/04");
  EXPECT_EQ(b(reserve_out(kRelease, 1, 0xB)), kGood);
  EXPECT_EQ(b(reserve_out(kPreempt, 1, 0xB, 0xC)), kConflict);
  EXPECT_EQ(b(reserve_out(kPreempt, 1, 0xB, 0)), "05/26/00");
  EXPECT_EQ(b(reserve_out(kPreempt, 9, 0xB, 0xA)), "05/24/00");
  EXPECT_EQ(c(register_key(0xC, 0x08)), "05/26/00");
  EXPECT_EQ(c({hex("5f 00 00 0000 00000017 00"), zeros(23)}), "05/1A/00");
  EXPECT_EQ(c({hex("5f 00 00 0000 00000020 00"), zeros(32)}), "05/1A/00");
  EXPECT_EQ(disk.load_state(), before);
  EXPECT_EQ(c.fetch(read_keys()), hex("00000002 00000010 000000000000000a 000000000000000b"));
}

TEST_F(Reservations, AReservationEndsWithItsLastHolder) {
  reserve(5);
  EXPECT_EQ(a(reserve_out(kRegister, 0, 0xA, 0)), kGood);
  EXPECT_EQ(report().type, 0);
  EXPECT_THAT(b.attentions(), ElementsAre("06/2A/04"));

  EXPECT_EQ(a(register_key(0xA)), kGood);
  EXPECT_EQ(a(reserve_out(kReserve, 8, 0xA)), kGood);
  EXPECT_EQ(a(reserve_out(kRegisterAndIgnore, 0, 0x99, 0)), kGood);
  EXPECT_EQ(rights_of(a) + rights_of(b), "--rw");
  EXPECT_EQ(b(reserve_out(kRegister, 0, 0xB, 0)), kGood);
  EXPECT_EQ(rights_of(c), "rw");
}

TEST_F(Reservations, PreemptTakesOverAndTellsThoseConcerned) {
  reserve(5);
  c(register_key(0xC));
  EXPECT_EQ(b(reserve_out(kPreempt, 3, 0xB, 0xA)), kGood);
  EXPECT_THAT(a.attentions(), ElementsAre("06/2A/05"));
  EXPECT_THAT(b.attentions(), IsEmpty());
  EXPECT_THAT(c.attentions(), ElementsAre("06/2A/04"));
  EXPECT_EQ(rights_of(a) + rights_of(b) + rights_of(c), "--rw--");

  EXPECT_EQ(b(reserve_out(kPreempt, 7, 0xB, 0xB)), kGood);  // Changes the type of its own.
  EXPECT_EQ(rights_of(c), "rw");
  EXPECT_EQ(c(reserve_out(kPreempt, 1, 0xC, 0)), kGood);  // Takes it from all the others.
  EXPECT_THAT(report().registrations, SizeIs(1));
  EXPECT_EQ(rights_of(b) + rights_of(c), "r-rw");
}

TEST_F(Reservations, PreemptAndAbortAnswersOnlyWhenTheVictimCanWriteNoMore) {
  reserve(5);
  const Exchange& waiting = a.stall(write_16(8, sectors_of('x')));
  disk.hold_writes(true);
  const Exchange& writing = a.send(write_16(16, sectors_of('y', 4096)));
  Exchange& own = b.stall(kWrite);
  const Exchange& fence = b.send(reserve_out(kPreemptAndAbort, 5, 0xB, 0xA));
  EXPECT_EQ(waiting.verdict, kTaskAborted);
  EXPECT_EQ(fence.verdict, kUnderWay);

  disk.hold_writes(false);
  own.deliver();
  settle();
  EXPECT_EQ(fence.verdict, kGood);
  EXPECT_EQ(writing.verdict, kTaskAborted);
  EXPECT_EQ(own.verdict, kGood);
  EXPECT_EQ(disk.space().used, kMiB + 4096);  // Only the piece that the disk already had.
}

TEST_F(Reservations, RegisterAndMoveHandsOverToANamedPort) {
  reserve(3);
  const std::string port = "iqn.2026-12.com.example:C,i,0x4000013700AB" + zeros(2);
  const std::string list = hex("000000000000000a 000000000000000c 00 02 0001 00000030 45 00 002c") + port;
  Call move{hex("5f 07 00 0000 00000048 00"), list};
  move.out[27] = 0x2B;
  move.out[55] = 'x';
  EXPECT_EQ(a(move), "05/26/00");
  move.out = list;
  EXPECT_EQ(a(move), kGood);
  EXPECT_EQ(rights_of(a) + rights_of(b) + rights_of(c), "----rw");
  EXPECT_EQ(c.fetch(read_keys()).substr(8), hex("000000000000000b 000000000000000c"));
}

TEST_F(Reservations, FullStatusNamesEachPortAndItsKeyAsRegistered) {
  target->set_portal_groups({1, 2});
  EXPECT_EQ(a(register_key(0x0102030405060708, kAllPorts)), kGood);
  EXPECT_EQ(a(reserve_out(kReserve, 6, 0x0102030405060708)), kGood);
  const std::string id = hex("00000030 45 00 002c") + "iqn.2026-12.com.example:a,i,0x4000013700ab" + zeros(2);
  EXPECT_EQ(c.fetch(read_full_status()), hex("00000001 00000090 0102030405060708 00000000 01 06 00000000 0001") + id +
                                             hex("0102030405060708 00000000 00 00 00000000 0002") + id);
  EXPECT_EQ(rights_of(host("a", true, 2)) + rights_of(host("b", true, 2)), "rw--");
}

TEST_F(Reservations, OneSetCoversEveryTargetThatShowsTheDisk) {
  reserve(3);
  target = scsi::Target::create("iqn.2026-12.com.example:other");
  map(0, {volume.unit});
  EXPECT_EQ(rights_of(host("a")), "--");
}

TEST_F(Reservations, OutlastARestartButAPowerCutOnlyWithAptpl) {
  reserve(3);
  restart();
  EXPECT_EQ(rights_of(host("a")) + rights_of(host("b")), "rw--");
  EXPECT_EQ(report().generation, 2);
  restart("boot 2");
  EXPECT_THAT(report().registrations, IsEmpty());

  Host& again = host("a");
  again(register_key(0xA, kAptpl));
  again(reserve_out(kReserve, 3, 0xA));
  EXPECT_EQ(host("c")(register_key(0)), kGood);
  restart("boot 3");
  EXPECT_EQ(rights_of(host("a")) + rights_of(host("b")), "rw--");
  EXPECT_EQ(host("b").fetch(ask("5e 02 0000000000 1000 00")), hex("0008 15 b1 ea01 0000"));
}

TEST_F(Reservations, StateSavedInFormatOneIsStillUnderstood) {
  disk.set_state("CPLU" + hex("0001 01 00 00 03 0001 00000007 0006") + "boot 0" + hex("0000 000000000000000a 0001 01") +
                 hex("002a") + "iqn.2026-12.com.example:a,i,0x4000013700ab" + hex("001d") + kTargetName);
  restart();
  EXPECT_EQ(rights_of(host("a")) + rights_of(host("b")), "rw--");
}

TEST_F(Reservations, AChangeThatCannotBeSavedDoesNotHappen) {
  reserve(3);
  disk.refuse_saves(true);
  EXPECT_EQ(b(reserve_out(kPreempt, 3, 0xB, 0xA)), "04/44/00");
  EXPECT_FALSE(clear_reservations());
  EXPECT_THAT(a.attentions(), IsEmpty());
  EXPECT_EQ(rights_of(a) + rights_of(b), "rw--");
}

TEST_F(Reservations, UnreadableStateFencesEveryoneUntilItIsCleared) {
  reserve(1);
  const std::string good = disk.load_state();
  std::vector<std::string> damaged{good + "x", good, good};
  damaged[1][5] = 2;  // A later version.
  damaged[2][9] = 4;  // No such type.
  for (std::size_t length = 1; length < good.size(); length += 7) damaged.push_back(good.substr(0, length));
  for (const std::string& state : damaged) {
    disk.set_state(state);
    restart("boot 2");
    Host& again = host("a");
    EXPECT_TRUE(report().unreadable);
    EXPECT_EQ(rights_of(again), "--");
    EXPECT_EQ(again(register_key(0xA)), "02/04/03");
    EXPECT_EQ(again(kReserve6), kConflict);
    again.manage(TaskFunction::kLunReset);
    EXPECT_EQ(disk.load_state(), state);
  }
  EXPECT_TRUE(clear_reservations());
  EXPECT_EQ(rights_of(host("a")), "rw");
}

TEST_F(Reservations, RegistrationsAreBounded) {
  std::vector<std::uint16_t> groups(200);
  std::iota(groups.begin(), groups.end(), 1);
  target->set_portal_groups(groups);
  EXPECT_EQ(host(std::string(199, 'x'))(register_key(1, kAllPorts)), kGood);
  EXPECT_EQ(host(std::string(199, 'y'))(register_key(1, kAllPorts)), kGood);
  EXPECT_EQ(host(std::string(199, 'z'))(register_key(1, kAllPorts)), "05/55/04");
  EXPECT_THAT(report().registrations, SizeIs(400));
}

TEST_F(Reservations, AMoveToALongerNameIsBoundedToo) {
  ASSERT_EQ(a(register_key(0xA)), kGood);
  ASSERT_EQ(a(reserve_out(kReserve, 1, 0xA)), kGood);
  // Ever shorter names fill the state until less than a hundred bytes are left.
  int hosts = 0;
  for (const std::size_t length : {190, 1}) {
    while (host(std::string(length, 'x') + std::to_string(++hosts))(register_key(1)) == kGood) ASSERT_LT(hosts, 1024);
  }
  const std::string before = disk.load_state();
  const auto move_to = [](const std::string& name) {
    std::string port = name + ",i,0x4000013700ab";
    port.resize(round_up(port.size() + 1, 4));
    const std::string list = hex("000000000000000a 000000000000000c 00 02 0001") + big_endian(port.size() + 4, 4) +
                             hex("45 00") + big_endian(port.size(), 2) + port;
    return Call{hex("5f 07 00 0000") + big_endian(list.size(), 4) + zeros(1), list};
  };
  EXPECT_EQ(a(move_to("iqn." + std::string(219, 'y'))), "05/55/04");
  EXPECT_EQ(disk.load_state(), before);
  EXPECT_EQ(a(move_to("iqn.y")), kGood);
}

TEST_F(Reservations, TheOldKindKeepsOthersOutUntilReleaseLogoutResetOrUnmap) {
  EXPECT_EQ(a(kReserve6), kGood);
  EXPECT_EQ(report().reserved_by, "iqn.2026-12.com.example:a,i,0x4000013700ab");
  EXPECT_EQ(b(kReserve6), kConflict);
  EXPECT_EQ(b(kRelease6), kGood);
  EXPECT_EQ(b(register_key(0xB)), kConflict);
  EXPECT_EQ(b(ask("12 00 00 00ff 00")), kGood);
  EXPECT_EQ(rights_of(a) + rights_of(b), "rw--");
  EXPECT_EQ(a(ask("57 00 00 00 000000 0000 00")), kGood);
  EXPECT_EQ(b(ask("56 00 00 00 000000 0000 00")), kGood);
  b.close();
  EXPECT_EQ(a(kReserve6), kGood);
  c.manage(TaskFunction::kLunReset);
  c.attentions();
  EXPECT_EQ(c(kReserve6), kGood);
  target->set_luns({});
  EXPECT_EQ(report().reserved_by, "");
}

TEST_F(Reservations, TheOldKindYieldsToThePersistentKind) {
  reserve(1);
  EXPECT_EQ(a(kReserve6), kGood);
  EXPECT_EQ(b(kReserve6), kConflict);
  EXPECT_EQ(a(kRelease6), kGood);
  a.manage(TaskFunction::kColdReset);
  EXPECT_EQ(rights_of(b), "r-");
}

TEST_F(Attentions, ANewSessionGetsPowerOnAndNothingElse) {
  Host& fresh = login("d");
  map(1, {volume.unit});
  EXPECT_EQ(fresh(ask("12 00 00 00ff 00")), kGood);
  volume.unit->capacity_changed();
  volume.unit->soft_threshold_reached();
  EXPECT_THAT(fresh.attentions(), ElementsAre("06/29/00"));
}

TEST_F(Attentions, EachSessionHearsOfEachChangeOnceWithResetsFirst) {
  volume.unit->capacity_changed();
  volume.unit->capacity_changed();
  volume.unit->contents_replaced();
  c.manage(TaskFunction::kLunReset);
  EXPECT_EQ(a(kWrite), "06/29/03");
  EXPECT_EQ(disk.space().used, 0);
  EXPECT_EQ(a.fetch(ask("03 00 00 00 ff 00")).substr(12, 2), hex("2a09"));
  EXPECT_THAT(a.attentions(), ElementsAre("06/28/00"));
  EXPECT_THAT(b.attentions(), ElementsAre("06/29/03", "06/2A/09", "06/28/00"));
}

TEST_F(Attentions, OnlyARealChangeOfTheLunListIsTold) {
  target->set_luns(luns);
  EXPECT_THAT(a.attentions(), IsEmpty());
  map(5, {make_volume().unit});
  EXPECT_THAT(a.attentions(), ElementsAre("06/3F/0E"));
  b(ask("a0 00 00 000000 00001000 00 00"));
  EXPECT_THAT(b.attentions(), IsEmpty());
  map(0, {volume.unit, true});
  EXPECT_THAT(a.attentions(), ElementsAre("06/2A/01"));
}

TEST_F(Tasks, AWriteThatOutlivesItsLunReachesNoDisk) {
  Exchange& write = a.stall(kWrite);
  const Volume other = make_volume();
  map(0, {other.unit});
  write.deliver();
  settle();
  EXPECT_EQ(write.verdict, "05/25/00");
  EXPECT_EQ(disk.space().used + other.disk->space().used, 0);
}

TEST_F(Tasks, AttributesOrderASessionsCommands) {
  Exchange& first = a.stall(write_16(0, sectors_of('1')));
  EXPECT_EQ(a(read_16(8)), kGood);
  Exchange& ordered = a.stall(write_16(0, sectors_of('2')), 0, TaskAttribute::kOrdered);
  const Exchange& after = a.send(read_16(0));
  EXPECT_EQ(a.send(read_16(0), 0, TaskAttribute::kHeadOfQueue).verdict, kGood);
  EXPECT_EQ(b(read_16(0)), kGood);
  ordered.deliver();
  settle();
  EXPECT_EQ(ordered.verdict, kUnderWay);
  EXPECT_EQ(after.verdict, kUnderWay);
  first.deliver();
  settle();
  EXPECT_EQ(after.data, sectors_of('2'));
  EXPECT_EQ(a.send(read_16(0), 0, TaskAttribute::kAca).verdict, "05/49/00");
}

TEST_F(Tasks, AbortTaskEndsOneCommandWithoutAnAnswer) {
  const Exchange& write = a.stall(kWrite);
  const Exchange& dormant = a.send(kWrite, 0, TaskAttribute::kOrdered);
  const Exchange& behind = a.send(read_16(0));
  EXPECT_EQ(b.abort_task(write.tag), false);
  EXPECT_EQ(a.abort_task(dormant.tag), true);
  EXPECT_EQ(behind.verdict, kGood);
  EXPECT_EQ(a.abort_task(write.tag), true);
  EXPECT_EQ(a.abort_task(write.tag), false);
  EXPECT_EQ(write.verdict, kNoAnswer);
  EXPECT_EQ(dormant.verdict, kNoAnswer);
  EXPECT_EQ(disk.space().used, 0);
}

TEST_F(Tasks, AResetAlsoAbortsWhatATransportStillHeld) {
  Call held = kWrite;
  held.arrival = scsi::task_set_clearings;
  EXPECT_EQ(b.manage(TaskFunction::kLunReset), true);
  a.attentions();
  EXPECT_NE(a(held), kGood);
  EXPECT_EQ(disk.space().used, 0);
  held.arrival = scsi::task_set_clearings;
  EXPECT_EQ(a(held), kGood);
}

TEST_F(Tasks, AnAbortWaitsForWhatTheDiskAlreadyHas) {
  disk.hold_writes(true);
  const Exchange& write = a.send(kWrite);
  const std::optional<bool>& abort = a.abort_task(write.tag);
  const std::optional<bool>& reset = b.manage(TaskFunction::kLunReset);
  EXPECT_FALSE(abort.has_value() || reset.has_value());
  disk.hold_writes(false);
  settle();
  EXPECT_EQ(abort, true);
  EXPECT_EQ(reset, true);
  EXPECT_EQ(write.verdict, kNoAnswer);
}

TEST_F(Tasks, EachFunctionReachesAsFarAsItShould) {
  map(1, {make_volume().unit});
  const auto fates = [&](TaskFunction function) {
    for (Host* host : {&a, &b}) host->attentions(0), host->attentions(1);
    const std::vector<Exchange*> writes{&a.stall(kWrite), &b.stall(kWrite), &b.stall(kWrite, 1)};
    EXPECT_EQ(a.manage(function), true);
    for (Exchange* write : writes) write->deliver();
    settle();
    return std::vector{writes[0]->verdict, writes[1]->verdict, writes[2]->verdict};
  };
  EXPECT_THAT(fates(TaskFunction::kAbortTaskSet), ElementsAre(kNoAnswer, kGood, kGood));
  EXPECT_THAT(fates(TaskFunction::kClearTaskSet), ElementsAre(kNoAnswer, kTaskAborted, kGood));
  EXPECT_THAT(fates(TaskFunction::kLunReset), ElementsAre(kNoAnswer, kTaskAborted, kGood));
  EXPECT_THAT(fates(TaskFunction::kWarmReset), ElementsAre(kNoAnswer, kTaskAborted, kTaskAborted));
  EXPECT_THAT(b.attentions(1), ElementsAre("06/29/02"));
  EXPECT_EQ(a.manage(TaskFunction::kLunReset, 9), false);
}

TEST_F(Tasks, LimitsDelayIoButNeitherHeartbeatsNorPathChecksNorAborts) {
  const auto meter = std::make_shared<FixedMeter>();
  meter->delay = 5s;
  map(0, {volume.unit, false, meter});
  const Exchange& write = a.send(kWrite);
  const Exchange& doomed = a.send(read_16(0));
  EXPECT_EQ(a(block_16("89 00", {9, 1}, sectors_of(0, 2))), kGood);
  EXPECT_EQ(a(test_unit_ready()), kGood);
  EXPECT_EQ(a.abort_task(doomed.tag), true);
  pass(4s);
  EXPECT_EQ(write.verdict, kUnderWay);
  pass(1s);
  EXPECT_EQ(write.verdict, kGood);
  EXPECT_EQ(meter->moved[scsi::Operation::kWrite], 3 * 512);
  EXPECT_EQ(meter->failures, 1);
}

TEST_F(Tasks, ScratchMemoryIsBoundedHoweverManyCommandsWantIt) {
  disk.hold_writes(true);
  std::vector<const Exchange*> fills;
  fills.reserve(40);
  for (std::uint64_t index = 0; index < 40; ++index) {
    fills.push_back(&a.send(block_16("93 00", {index * 8, 8}, sectors_of('f'))));
  }
  EXPECT_EQ(disk.held_writes(), 16);
  disk.hold_writes(false);
  settle();
  for (const Exchange* fill : fills) EXPECT_EQ(fill->verdict, kGood);
}

Task<std::string> run_one(scsi::Nexus& nexus, Call call, std::string* data = nullptr) {
  Exchange exchange(std::move(call), false);
  exchange.start(nexus, 0, 1, TaskAttribute::kSimple);
  co_await exchange.finish();
  if (data != nullptr) *data = exchange.data;
  co_return exchange.verdict;
}

// Adds to a counter in sector 0 while it fences the other threads and resets the unit under them.
Task<> count_and_fight(scsi::Target& target, std::uint64_t key, std::atomic<int>& sure, std::atomic<int>& unsure) {
  scsi::NexusOptions options;
  options.initiator_name = "iqn.2026-12.com.example:" + std::to_string(key);
  const std::unique_ptr<scsi::Nexus> nexus = target.connect(options);
  for (int round = 0; round < 300; ++round) {
    Exchange stalled(write_16(8, sectors_of('s')), true);
    stalled.start(*nexus, 0, 2, TaskAttribute::kSimple);
    std::string sector;
    const std::string read = co_await run_one(*nexus, read_16(0), &sector);
    if (read == kGood) {
      const std::string next = big_endian(number_at(sector, 0, 8) + 1, 8) + zeros(504);
      const Call swap = block_16("89 00", {0, 1}, sector + next);
      const std::string swapped = co_await run_one(*nexus, swap);
      if (swapped == kGood) ++sure;
      if (swapped == kTaskAborted) ++unsure;
    }
    co_await run_one(*nexus, reserve_out(kRegisterAndIgnore, 0, 0, key));
    co_await run_one(*nexus, reserve_out(kPreemptAndAbort, 5, key, key % 3 + 1));
    if (round % 16 == 0) co_await nexus->manage(TaskFunction::kLunReset, 0);
    co_await nexus->abort_task(2);
    co_await stalled.finish();
  }
  co_await nexus->close();
}

TEST_F(Tasks, HostsOnRealThreadsFenceAndResetEachOtherWithoutLosingAnUpdate) {
  std::atomic<int> sure = 0;
  std::atomic<int> unsure = 0;
  std::atomic<std::size_t> finished = 0;
  std::array<EventLoop, 3> loops;
  const auto play = [&](std::size_t index) -> Task<> {
    co_await yield();
    co_await count_and_fight(*target, index + 1, sure, unsure);
    if (++finished != loops.size()) co_return;
    for (EventLoop& loop : loops) loop.stop();
  };
  {
    std::vector<std::jthread> threads;
    threads.reserve(loops.size());
    for (std::size_t index = 0; index < loops.size(); ++index) {
      threads.emplace_back([&, index] {
        const Executor::Scope scope(loops[index]);
        play(index).detach();
        loops[index].run();
      });
    }
  }
  const std::uint64_t count = number_at(disk.contents(0, 8), 0, 8);
  EXPECT_GT(sure, 0);
  EXPECT_GE(count, sure);
  EXPECT_LE(count, sure + unsure);
  EXPECT_EQ(disk.contents(4096, 512), sectors_of(0));
}

}  // namespace
}  // namespace coppice::testing
