// Mode pages: the write cache, write protection and the format of sense data.
#include <functional>

#include "tests/scsi/one_host.h"

namespace coppice::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::IsEmpty;

using Modes = OneHost;

Call select(const std::string& pages, bool save = false) {
  return {hex(save ? "55 11" : "55 10") + zeros(5) + big_endian(8 + pages.size(), 2) + zeros(1), zeros(8) + pages};
}
std::string caching(bool on) { return hex(on ? "08 12 04" : "08 12 00") + zeros(17); }
std::string control(bool protect, bool descriptors) {
  return hex("0a 0a") + hex(descriptors ? "06 10" : "02 10") + hex(protect ? "08" : "00") + hex("40 0000 ffff 0000");
}
bool cache_on(Rig::Host& host) { return host.fetch(ask("1a 08 08 00 ff 00")).at(6) == 0x04; }

TEST_F(Modes, AllPagesComeWithOrWithoutADescriptor) {
  const std::string all = a.fetch(ask("1a 00 3f 00 ff 00"));
  EXPECT_EQ(all.substr(0, 12), big_endian(all.size() - 1, 1) + hex("00 10 08 00020000 00000200"));
  std::string codes;
  for (std::size_t at = 12; at < all.size(); at += 2 + all[at + 1]) codes += static_cast<char>(all[at] & 0x3F);
  EXPECT_EQ(codes, hex("01 08 0a 1a 1c"));
  EXPECT_EQ(a.fetch(ask("1a 08 3f 00 ff 00")).substr(4), all.substr(12));
  EXPECT_EQ(a.fetch(ask("5a 10 3f 00 000000 1000 00")).substr(2, 22),
            hex("00 10 01 00 0010 0000000000020000 00000000 00000200"));
  EXPECT_EQ(a(select(all.substr(12))), kGood);
  EXPECT_EQ(a(ask("1a 00 19 00 ff 00")), "05/24/00");
}

TEST_F(Modes, WceTellsEachHostTheTruth) {
  Host& remote = host("remote", false);
  EXPECT_TRUE(cache_on(a));
  EXPECT_FALSE(cache_on(remote));
  EXPECT_EQ(remote(select(caching(true))), "05/26/00");
  EXPECT_EQ(remote(select(caching(false))), kGood);
  EXPECT_TRUE(cache_on(a));

  volume.unit->set_write_cache(scsi::WriteCache::kOn);
  EXPECT_THAT(a.attentions(), IsEmpty());
  EXPECT_THAT(remote.attentions(), ElementsAre("06/2A/01"));
  EXPECT_TRUE(cache_on(remote));
  volume.unit->set_write_cache(scsi::WriteCache::kOff);
  EXPECT_THAT(a.attentions(), ElementsAre("06/2A/01"));
  EXPECT_FALSE(cache_on(a));
}

TEST_F(Modes, ACacheThatAHostTurnedOffStaysOffAcrossARestart) {
  a(write_16(0, sectors_of('a')));
  EXPECT_EQ(a(select(caching(false))), kGood);
  EXPECT_FALSE(disk.dirty());
  restart();
  Host& again = host("a");
  EXPECT_FALSE(cache_on(again));
  again(write_16(0, sectors_of('b')));
  EXPECT_FALSE(disk.dirty());
}

TEST_F(Modes, AResetOrAPowerCutGoesBackToTheSavedValues) {
  EXPECT_EQ(a(select(caching(false), true)), kGood);
  EXPECT_EQ(a(select(control(true, false))), kGood);
  a.manage(scsi::TaskFunction::kLunReset);
  a.attentions();
  EXPECT_EQ(a(write_16(0, sectors_of('a'))), kGood);
  EXPECT_EQ(a(select(control(true, false))), kGood);
  restart("boot 2");
  Host& again = host("a");
  EXPECT_EQ(again(write_16(0, sectors_of('a'))), kGood);
  EXPECT_FALSE(cache_on(again));
}

TEST_F(Modes, AResetThatTurnsTheCacheOffFlushesIt) {
  EXPECT_EQ(a(select(caching(false), true)), kGood);
  EXPECT_EQ(a(select(caching(true))), kGood);
  EXPECT_EQ(a(write_16(0, sectors_of('a'))), kGood);
  EXPECT_TRUE(disk.dirty());
  a.manage(scsi::TaskFunction::kLunReset);
  EXPECT_FALSE(disk.dirty());
}

TEST_F(Modes, AWriteThatIsUnderWayWhenTheCacheEndsIsDurable) {
  Host& b = host("b");
  const auto expect_durable = [&](const std::function<void()>& end_cache) {
    a.attentions();
    Exchange& write = a.stall(write_16(0, sectors_of('a')));
    end_cache();
    write.deliver();
    settle();
    EXPECT_EQ(write.verdict, kGood);
    EXPECT_FALSE(disk.dirty());
  };
  expect_durable([&] { EXPECT_EQ(b(select(caching(false))), kGood); });
  EXPECT_EQ(b(select(caching(true))), kGood);
  expect_durable([&] { volume.unit->set_write_cache(scsi::WriteCache::kOff); });
}

TEST_F(Modes, ProtectionAndDescriptorSenseApplyToEveryHost) {
  Host& b = host("b");
  EXPECT_EQ(a(select(control(true, true))), kGood);
  EXPECT_THAT(a.attentions(), IsEmpty());
  EXPECT_THAT(b.attentions(), ElementsAre("06/2A/01"));
  EXPECT_EQ(b.send(write_16(0, sectors_of('a'))).sense, hex("72 07 27 02 000000 00"));
  EXPECT_EQ(b.send(block_16("8f 02", {0, 1}, sectors_of('a'))).sense,
            hex("72 0e 1d 00 000000 0c 00 0a 80 00 0000000000000000"));
}

TEST_F(Modes, AHostThatMayOnlyReadCannotProtectTheDisk) {
  map(1, {volume.unit, true});
  a.attentions(0);
  a.attentions(1);
  EXPECT_EQ(a(select(control(true, false)), 1), "07/27/00");
  EXPECT_EQ(a(write_16(0, sectors_of('a'))), kGood);
}

TEST_F(Modes, AWrongListChangesNothing) {
  std::string fixed_bit = control(false, false);
  fixed_bit[3] = 0x12;
  EXPECT_EQ(a(select(caching(false) + fixed_bit)), "05/26/00");
  EXPECT_EQ(a(select(caching(false) + fixed_bit.substr(0, 5))), "05/1A/00");
  EXPECT_EQ(a({hex("15 10 00 00 20 00"), hex("00 00 00 08 00000000 00001000") + caching(false)}), "05/26/00");
  EXPECT_TRUE(cache_on(a));
}

}  // namespace
}  // namespace coppice::testing
