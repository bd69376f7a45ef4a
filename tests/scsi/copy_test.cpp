// EXTENDED COPY and token copies, and random commands against all of the table.
#include <random>

#include "tests/scsi/rig.h"

namespace coppice::testing {
namespace {

using namespace std::chrono_literals;

// LUN 0 holds 'a' in its first MiB, a hole in the second and 'c' in the first half of the third. LUN 1 is all 'o'.
class Copy : public Rig {
 public:
  Copy() {
    map(1, {other.unit});
    a.attentions(0);
    a.attentions(1);
    a(write_16(0, sectors_of('a', 2048)));
    a(write_16(4096, sectors_of('c', 1024)));
    a(write_16(0, sectors_of('o', 8192)), 1);
  }

  Call across(Span source, std::uint64_t lba) const {
    return extended_copy(volume.naa(), other.naa(), {{source, lba}});
  }
  std::string token_for(const std::vector<Span>& spans, std::uint32_t timeout = 0) {
    EXPECT_EQ(a(populate_token(spans, timeout)), kGood);
    return token_in(a.fetch(token_information(1)));
  }
  bool other_is_untouched() const { return other.disk->contents(0, 4 * kMiB) == sectors_of('o', 8192); }

  Volume other = make_volume(4 * kMiB);
  Host& a = host("a");
};
using ExtendedCopy = Copy;
using TokenCopy = Copy;

TEST_F(ExtendedCopy, KeepsHolesAsHolesAndReportsWhatItDid) {
  EXPECT_EQ(a(across({0, 6144}, 0)), kGood);
  EXPECT_TRUE(other.disk->contents(0, 3 * kMiB) == disk.contents(0, 3 * kMiB));
  EXPECT_EQ(other.disk->space().used, disk.space().used + kMiB);
  EXPECT_EQ(a.fetch(ask("84 00 07 00000000000000 00001000 00 00")), hex("00000008 01 0001 00 00300000"));
  EXPECT_EQ(a(ask("84 00 08 00000000000000 00001000 00 00")), "05/24/00");
}

TEST_F(ExtendedCopy, OverlappingRangesMoveAsIfThroughABuffer) {
  for (const auto& [from, to] : {std::pair<std::uint64_t, std::uint64_t>{0, 3}, {3, 1000}, {1000, 1}}) {
    const std::string before = disk.contents(from * 512, 3 * kMiB);
    EXPECT_EQ(a(extended_copy(volume.naa(), volume.naa(), {{{from, 6144}, to}})), kGood);
    EXPECT_TRUE(disk.contents(to * 512, 3 * kMiB) == before) << from << " to " << to;
  }
}

TEST_F(ExtendedCopy, GoesBetweenSectorSizesInWholeSectors) {
  const Volume large = make_volume(4 * kMiB, 4096);
  map(2, {large.unit});
  a.attentions();
  EXPECT_EQ(a(extended_copy(volume.naa(), large.naa(), {{{2045, 2056}, 1}})), kGood);
  EXPECT_TRUE(large.disk->contents(4096, 2056 * 512) == disk.contents(2045 * 512, 2056 * 512));
  EXPECT_EQ(large.disk->space().used, 8192);
  EXPECT_EQ(a(extended_copy(volume.naa(), large.naa(), {{{0, 7}, 0}})), "0A/26/0A");
}

TEST_F(ExtendedCopy, AWrongLaterSegmentStopsTheEarlierOnesToo) {
  EXPECT_EQ(a(extended_copy(volume.naa(), other.naa(), {{{0, 8}, 0}, {{0, 8}, 8190}})), "0A/00/00");
  const auto changed = [&](std::size_t at, char value) {
    Call call = across({0, 8}, 0);
    call.out[at] = value;
    return a(call);
  };
  EXPECT_EQ(changed(16, '\xe0'), "05/26/07");
  EXPECT_EQ(changed(17, 0x01), "0A/0D/03");
  EXPECT_EQ(changed(23, 21), "05/26/00");
  EXPECT_EQ(changed(46, 0x10), "05/26/00");
  EXPECT_EQ(changed(80, 0x03), "05/26/09");
  EXPECT_EQ(changed(87, 2), "0A/08/04");
  EXPECT_EQ(changed(11, 0x7F), "05/1A/00");
  EXPECT_TRUE(other_is_untouched());
}

TEST_F(Copy, ReachesOnlyTheLunsOfItsOwnTarget) {
  const std::string token = token_for({{0, 8}});
  luns = {{0, {other.unit}}};
  target = scsi::Target::create("iqn.2026-12.com.example:other");
  target->set_luns(luns);
  Host& outsider = host("outsider");
  EXPECT_EQ(outsider(across({0, 8}, 0)), "0A/0D/02");
  EXPECT_EQ(outsider(write_using_token(token, {{0, 8}})), "05/23/04");
  EXPECT_TRUE(other_is_untouched());
}

TEST_F(Copy, ObeysReservationsAndProtectionOnBothEnds) {
  const std::string token = token_for({{0, 8}});
  Host& b = host("b");
  b(register_key(0xB));
  b(reserve_out(kReserve, 3, 0xB));
  EXPECT_EQ(a(across({0, 8}, 0), 1), kConflict);
  EXPECT_EQ(a(write_using_token(token, {{0, 8}}), 1), kConflict);
  EXPECT_EQ(a(populate_token({{0, 8}})), kConflict);
  b(reserve_out(kClear, 0, 0xB));

  b(ask("16 00 00 00 00 00"), 1);
  EXPECT_EQ(a(across({0, 8}, 0)), kConflict);
  b.close();
  map(1, {other.unit, true});
  EXPECT_EQ(a(across({0, 8}, 0)), "07/27/00");
  EXPECT_TRUE(other_is_untouched());
}

TEST_F(Copy, NeitherReadsNorWritesAMaskedRange) {
  disk.fail(kMiB, 4096, ErrorCode::kMasked);
  other.disk->fail(0, 4096, ErrorCode::kMasked);
  EXPECT_EQ(a(across({2048, 8}, 8)), "07/20/02");
  EXPECT_EQ(a(across({0, 8}, 0)), "07/20/02");
  EXPECT_EQ(a(across({3000, 8}, 0)), "07/20/02");
  EXPECT_EQ(a(write_using_token(token_for({{2040, 16}}), {{8, 16}}), 1), "07/20/02");
  EXPECT_EQ(a(write_using_token(zero_token(), {{0, 8}}), 1), "07/20/02");
  EXPECT_TRUE(other_is_untouched());
}

TEST_F(ExtendedCopy, FencingAtTheDestinationStopsACopySentToTheSource) {
  Host& b = host("b");
  a(register_key(0xA), 1);
  b(register_key(0xB), 1);
  other.disk->hold_writes(true);
  const Exchange& copy = a.send(across({0, 6144}, 0));
  EXPECT_EQ(a(across({0, 8}, 0)), "05/00/16");  // The same list identifier.
  const Exchange& fence = b.send(reserve_out(kPreemptAndAbort, 5, 0xB, 0xA), 1);
  EXPECT_EQ(fence.verdict, kUnderWay);
  other.disk->hold_writes(false);
  settle();
  EXPECT_EQ(fence.verdict, kGood);
  EXPECT_EQ(copy.verdict, kTaskAborted);
  EXPECT_TRUE(other.disk->contents(kMiB, 2 * kMiB) == sectors_of('o', 4096));
}

TEST_F(TokenCopy, TheLimitsThatWindowsReadsComeFirstInThePage) {
  EXPECT_EQ(a.fetch(ask("12 01 8f 0028 00")).substr(4),
            hex("0000 0020 000000000000 0040 00000258 0000003c 0000000000080000 0000000000010000"));
  EXPECT_EQ(a(populate_token(std::vector<Span>(65, {0, 1}))), "05/26/08");
  EXPECT_EQ(a(populate_token(std::vector<Span>(5, {0, kSectors}))), "05/26/00");
  EXPECT_EQ(a(populate_token({{0, 1}}, 601)), "05/26/00");
  EXPECT_EQ(a(populate_token({{kSectors, 1}})), "05/21/00");
  EXPECT_EQ(a(populate_token({})), "05/26/00");
}

TEST_F(TokenCopy, GathersRangesAndScattersThemFromAnOffsetForAnyHost) {
  const std::string token = token_for({{2040, 24}, {0, 0}, {4096, 8}});
  EXPECT_EQ(a.fetch(token_information(1)).substr(0, 38),
            hex("00000222 10 01 0000 00000000 00 00 00 f1 0000000000000020 0000 000000000000 00000202 0000"));
  Host& b = host("b");
  EXPECT_EQ(b(write_using_token(token, {{4, 12}, {64, 16}}, 4), 1), kGood);
  EXPECT_EQ(b.fetch(read_16(3, 14), 1), sectors_of('o') + sectors_of('a', 4) + sectors_of(0, 8) + sectors_of('o'));
  EXPECT_EQ(b.fetch(read_16(64, 16), 1), sectors_of(0, 8) + sectors_of('c', 8));
  EXPECT_EQ(other.disk->space().used, 4 * kMiB - 8192);
  EXPECT_EQ(number_at(b.fetch(token_information(2), 1), 16, 8), 28);
  EXPECT_EQ(b(token_information(1)), "05/24/00");

  EXPECT_EQ(b(write_using_token(token, {{0, 1}}, 32), 1), "05/26/00");
  EXPECT_EQ(b(write_using_token(token, {{0, 30}}, 3), 1), "0A/0D/04");
}

TEST_F(TokenCopy, TheZeroTokenMakesHoles) {
  EXPECT_EQ(a(write_using_token(zero_token(), {{0, 2048}, {4096, 1024}})), kGood);
  EXPECT_EQ(disk.space().used, 0);
}

TEST_F(TokenCopy, NoByteOfATokenCanBeChanged) {
  const std::string token = token_for({{0, 8}});
  EXPECT_NE(token_for({{0, 8}}).substr(256), token.substr(256));
  for (std::size_t at = 0; at < token.size(); ++at) {
    std::string forged = token;
    forged[at] ^= 1;
    ASSERT_TRUE(a(write_using_token(forged, {{0, 8}}), 1).starts_with("05/23/")) << at;
  }
  EXPECT_TRUE(other_is_untouched());
}

TEST_F(TokenCopy, ATokenLapsesWithAnyChangeToItsRangeAndNoOther) {
  for (const Call& change :
       {write_16(15, sectors_of('a')), unmap({{15, 1}}), block_16("93 00", {0, 9}, sectors_of('a')),
        block_16("93 09", {0, 9}), block_16("8b 00", {9, 1}, sectors_of('a')),
        block_16("8e 00", {9, 1}, sectors_of('a')), block_16("89 00", {9, 1}, sectors_of('a', 2)),
        extended_copy(volume.naa(), volume.naa(), {{{64, 1}, 8}}), write_using_token(zero_token(), {{8, 1}}),
        ask("48 02 0000000000 0000 00")}) {
    const std::string token = token_for({{8, 8}});
    a(write_16(7, sectors_of('n')));
    a(write_16(16, sectors_of('n')));
    EXPECT_EQ(a(write_using_token(token, {{0, 8}}), 1), kGood);
    EXPECT_EQ(a(change), kGood);
    EXPECT_EQ(a(write_using_token(token, {{0, 8}}), 1), "05/23/08") << number_at(change.cdb, 0, 2);
  }
  const std::string token = token_for({{8, 8}});
  volume.unit->contents_replaced();
  EXPECT_EQ(a(write_using_token(token, {{0, 8}}), 1), "05/23/08");
}

TEST_F(TokenCopy, AChangeDuringTheCopyEndsItBeforeNewDataIsTaken) {
  const std::string token = token_for({{0, 4096}});
  other.disk->hold_writes(true);
  const Exchange& copy = a.send(write_using_token(token, {{0, 4096}}), 1);
  EXPECT_EQ(a(write_16(3000, sectors_of('n'))), kGood);
  other.disk->hold_writes(false);
  settle();
  EXPECT_EQ(copy.verdict, "05/23/08");
  EXPECT_EQ(other.disk->contents(3000 * 512, 512), sectors_of('o'));
  EXPECT_EQ(a.fetch(token_information(2), 1).substr(4, 20), hex("11 02 0000 00000000 02 12 12 f1 0000000000000800"));
}

TEST_F(TokenCopy, TokensExpireAreDeletedAndAreBoundedInNumber) {
  const auto use = [&](const std::string& token, int flags = 0) {
    return a(write_using_token(token, {{0, 8}}, 0, flags), 1);
  };
  const std::string brief = token_for({{0, 8}}, 10);
  const std::string lasting = token_for({{0, 8}});
  pass(9s);
  EXPECT_EQ(use(brief), kGood);
  pass(9s);
  EXPECT_EQ(use(brief), kGood);
  pass(11s);
  EXPECT_EQ(use(brief), "05/23/07");
  EXPECT_EQ(use(lasting, 0x02), kGood);
  EXPECT_EQ(use(lasting), "05/23/06");

  const std::string oldest = token_for({{0, 8}});
  pass(1s);
  const std::string second = token_for({{0, 8}});
  for (int count = 2; count <= 128; ++count) token_for({{0, 8}});
  EXPECT_EQ(use(oldest), "05/23/04");
  EXPECT_EQ(use(second), kGood);
}

TEST_F(Copy, DamagedCommandsAlwaysGetAnAnswer) {
  const unsigned seed = ::testing::UnitTest::GetInstance()->random_seed();
  SCOPED_TRACE("--gtest_random_seed=" + std::to_string(seed));
  std::mt19937 random(seed);
  disk.resize(3 * kMiB);
  const std::vector<Call> models{
      across({0, 8}, 0),
      populate_token({{0, 8}, {16, 8}}),
      write_using_token(token_for({{64, 64}}), {{0, 8}}),
      token_information(1),
      unmap({{0, 8}, {16, 8}}),
      register_key(1),
      reserve_out(kPreemptAndAbort, 5, 1, 1),
      {hex("5f 07 00 0000 00000030 00"),
       big_endian(1, 8) + big_endian(2, 8) + hex("0000 0001 00000018 45 00 0014") + "a,i,0x000000000000" + zeros(2)},
      {hex("15 10 00 00 20 00"), hex("00 00 00 08 00000000 00000200 08 12") + zeros(18)},
      block_16("89 00", {0, 1}, zeros(1024)),
      block_16("93 08", {0, 8}, zeros(512)),
      block_16("8f 06", {0, 8}, zeros(512)),
      ask("9e 12 0000000000000000 00000100 00 00"),
      ask("a3 0c 82 9e 0010 00000100 00 00"),
      ask("5a 10 3f 00 000000 0100 00"),
      ask("4d 00 4c 00 00 0000 0100 00")};
  int refused = 0;
  for (int round = 0; round < 5000; ++round) {
    Call call = models[random() % models.size()];
    for (unsigned flips = random() % 3; flips != 0; --flips) {
      std::string& part = call.out.empty() || random() % 2 == 0 ? call.cdb : call.out;
      char& byte = part[random() % part.size()];
      byte = static_cast<char>(byte ^ 1 << random() % 8);
    }
    if (random() % 8 == 0) call.out.resize(random() % (call.out.size() + 9));
    const std::string verdict = a(call, random() % 3);
    ASSERT_TRUE(verdict == kGood || verdict == kConflict || verdict[2] == '/') << verdict;
    refused += verdict.starts_with("05/") ? 1 : 0;
  }
  EXPECT_GT(refused, 1000);
}

}  // namespace
}  // namespace coppice::testing
