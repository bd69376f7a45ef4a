#include "server/core/schedule.h"

#include <gmock/gmock.h>

#include <set>

#include "base/event_loop.h"
#include "tests/support/process.h"

namespace coppice::server {
namespace {

using namespace std::chrono_literals;
using engine::DiskId;
using ::testing::ElementsAre;

// A real pool with one volume, under a clock that the test sets.
class Schedules : public ::testing::Test {
 protected:
  Schedules() {
    const engine::Devices devices{*engine::open_file_device(folder / "pool", {.create_size = 64 * kMiB})};
    EXPECT_TRUE(loop.run_until([&] { return engine::Pool::format(devices, {}); }));
    pool = *loop.run_until([&] { return engine::Pool::open(devices, {.clock = [this] { return now; }}); });
    volume = *loop.run_until([&] { return pool->create_volume({.name = "db", .size = kMiB}); });
    restart();
  }
  ~Schedules() override {
    EXPECT_TRUE(loop.run_until([&] { return pool->close(); }));
  }

  void restart() {
    scheduler.emplace(*pool, [this](DiskId snapshot) { return luns.contains(snapshot); }, [](DiskId /*snapshot*/) {});
  }

  // Sleeps as the server does, from each time that the scheduler names to the next.
  void run_for(std::chrono::microseconds length) {
    const engine::Time end = now + length;
    for (; now <= end; now += scheduler->time_left(volume, schedule, now)) {
      loop.run_until([&] { return scheduler->run(volume, schedule, now); });
    }
    now = end;
  }

  std::vector<std::string> names() const {
    std::vector<std::string> all;
    for (const engine::DiskInfo& snapshot : pool->snapshots(volume)) {
      all.push_back(snapshot.name.substr(snapshot.name.starts_with("db@auto-") ? 8 : 0));
    }
    return all;
  }

  const testing::TempFolder folder;
  EventLoop loop;
  engine::Time now = std::chrono::sys_days(2026y / 12 / 21) + 6h + 30min;  // A Monday.
  std::unique_ptr<engine::Pool> pool;
  DiskId volume{};
  std::set<DiskId> luns;
  config::Schedule schedule{1h, {.last = 3}};
  std::optional<Scheduler> scheduler;
};

TEST_F(Schedules, TakeOneAtOnceAndThenOneAtTheStartOfEachPeriod) {
  run_for(2h);
  restart();
  run_for(10min);
  EXPECT_THAT(names(), ElementsAre("2026-12-21T06:30:00Z", "2026-12-21T07:00:00Z", "2026-12-21T08:00:00Z"));
}

TEST_F(Schedules, ThinOutToTheLatestOfEachDayWeekAndMonth) {
  schedule = {12h, {.last = 3, .daily = 3, .weekly = 3, .monthly = 3}};
  run_for(std::chrono::days(51));
  EXPECT_THAT(names(), ElementsAre("2026-12-31T12:00:00Z", "2027-01-31T12:00:00Z", "2027-02-07T12:00:00Z",
                                   "2027-02-08T12:00:00Z", "2027-02-09T00:00:00Z", "2027-02-09T12:00:00Z",
                                   "2027-02-10T00:00:00Z"));
}

TEST_F(Schedules, KeepEverythingWithoutARetention) {
  schedule.keep = {};
  run_for(9h);
  EXPECT_EQ(names().size(), 10U);
}

TEST_F(Schedules, DowntimeCostsOneSnapshotAndNoHistory) {
  schedule = {24h, {.daily = 3}};
  run_for(48h);
  now += std::chrono::days(365);
  restart();
  run_for(1h);
  EXPECT_THAT(names(), ElementsAre("2026-12-22T00:00:00Z", "2026-12-23T00:00:00Z", "2027-12-23T06:30:00Z"));
}

TEST_F(Schedules, GoOnAfterAClockThatWasAheadIsSetBack) {
  run_for(1h);
  now += std::chrono::days(3653);
  run_for(0s);
  now -= std::chrono::days(3653);
  run_for(0s);
  EXPECT_THAT(names(), ElementsAre("2026-12-21T07:00:00Z", "2036-12-21T07:30:00Z", "2026-12-21T07:30:00Z"));
  run_for(2h);
  EXPECT_THAT(names(), ElementsAre("2026-12-21T07:30:00Z", "2026-12-21T08:00:00Z", "2026-12-21T09:00:00Z"));
}

TEST_F(Schedules, AnHourThatComesTwiceGetsTwoNames) {
  run_for(90min);
  now -= 1h;
  run_for(0s);
  EXPECT_THAT(names(), ElementsAre("2026-12-21T07:00:00Z", "2026-12-21T08:00:00Z", "2026-12-21T07:00:00Z.2"));
}

TEST_F(Schedules, NeverDeleteANamedSnapshotOrALun) {
  schedule.keep = {.last = 1};
  ASSERT_TRUE(loop.run_until([&] { return pool->snapshot({{volume, "auto-2020-01-01T00:00:00Z"}}); }));
  run_for(0s);
  luns.insert(pool->snapshots(volume).back().id);
  run_for(3h);
  EXPECT_THAT(names(), ElementsAre("2020-01-01T00:00:00Z", "2026-12-21T06:30:00Z", "2026-12-21T09:00:00Z"));
  luns.clear();
  run_for(1h);
  EXPECT_THAT(names(), ElementsAre("2020-01-01T00:00:00Z", "2026-12-21T10:00:00Z"));
}

TEST_F(Schedules, TryAgainAMinuteAfterARefusal) {
  const std::uint64_t size = round_down(pool->status().free * 2 / 3, kMiB);
  const std::string data(size, 'x');
  ASSERT_TRUE(loop.run_until([&] { return pool->change_volume(volume, {.size = size, .thick = true}); }));
  ASSERT_TRUE(loop.run_until([&] { return pool->write(volume, 0, to_bytes(data), engine::Durability::kPowerCut); }));
  run_for(90s);
  EXPECT_THAT(names(), ::testing::IsEmpty());
  ASSERT_TRUE(loop.run_until([&] { return pool->change_volume(volume, {.thick = false}); }));
  run_for(5min);
  EXPECT_THAT(names(), ElementsAre("2026-12-21T06:32:00Z"));
}

}  // namespace
}  // namespace coppice::server
