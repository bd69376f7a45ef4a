// Thin provisioning.
#include "tests/scsi/one_host.h"

namespace coppice::testing {
namespace {

using Provisioning = OneHost;

Call lba_status(std::uint64_t lba, std::uint32_t descriptors) {
  return {block_16("9e 12", {lba, 8 + 16 * descriptors}).cdb, "", 4096};
}

TEST_F(Provisioning, LbaStatusStartsAtTheSectorAskedFor) {
  a(write_16(0, sectors_of('a', 32)));
  EXPECT_EQ(a(unmap({{8, 8}, {17, 2}})), kGood);
  EXPECT_EQ(a.fetch(read_16(16, 4)), sectors_of('a') + sectors_of(0, 2) + sectors_of('a'));
  EXPECT_EQ(a.fetch(lba_status(9, 1)), hex("00000014 00000000 0000000000000009 00000007 01 000000"));
  EXPECT_EQ(a.fetch(lba_status(17, 9)).substr(8),
            hex("0000000000000011 0000000f 00 000000 0000000000000020 0001ffe0 01 000000"));
  EXPECT_EQ(a(lba_status(kSectors, 1)), "05/21/00");
}

TEST_F(Provisioning, LbaStatusOfAHugeHoleFitsItsField) {
  disk.resize(16 * kPiB);
  EXPECT_EQ(a.fetch(lba_status(0, 1)).substr(8), hex("0000000000000000 ff800000 01 000000"));
}

TEST_F(Provisioning, AWrongUnmapListChangesNothing) {
  a(write_16(0, sectors_of('a', 8)));
  EXPECT_EQ(a(unmap({{0, 8}, {kSectors, 1}})), "05/21/00");
  Call cut = unmap({{0, 8}, {8, 8}});
  cut.cdb[8] = 24;
  EXPECT_EQ(a(cut), "05/1A/00");
  EXPECT_EQ(a.fetch(read_16(0, 8)), sectors_of('a', 8));
}

TEST_F(Provisioning, WriteSameUnmapsOnlyZeros) {
  EXPECT_EQ(a(block_16("93 08", {0, 5000}, sectors_of('a'))), kGood);
  EXPECT_EQ(a.fetch(read_16(0, 5001)), sectors_of('a', 5000) + sectors_of(0));
  EXPECT_EQ(a(block_16("93 01", {0, 5000})), kGood);
  EXPECT_EQ(a.fetch(read_16(0, 5000)), sectors_of(0, 5000));
  EXPECT_EQ(disk.space().used, 5000 * 512);
  EXPECT_EQ(a({hex("41 08 00000000 00 1388 00"), sectors_of(0)}), kGood);
  EXPECT_EQ(disk.space().used, 0);
  EXPECT_EQ(a(block_16("93 08", {0, 0}, sectors_of(0))), "05/24/00");
}

TEST_F(Provisioning, TheSoftThresholdIsToldOnceAndTheLogPageHasTheFigures) {
  a(write_16(0, zeros(3 * kMiB)));
  volume.unit->soft_threshold_reached();
  EXPECT_EQ(a(write_16(0, sectors_of('a'))), "06/38/07");
  EXPECT_EQ(a(write_16(0, sectors_of('a'))), kGood);
  EXPECT_EQ(a.fetch(vital_page(0xB2)).substr(4), hex("0b e4 02 00"));
  EXPECT_EQ(a.fetch(ask("4d 00 40 00 00 0000 1000 00")), hex("00 00 0002 00 0c"));
  EXPECT_EQ(a.fetch(ask("4d 00 4c 00 00 0000 1000 00")),
            hex("8c 00 0018 0001 03 08 0000003d 02 000000 0002 03 08 00000003 01 000000"));
  EXPECT_EQ(a(ask("4d 00 4d 00 00 0000 1000 00")), "05/24/00");
}

}  // namespace
}  // namespace coppice::testing
