// Limits, counters, stored records and images.
#include <gmock/gmock.h>

#include "server/core/meter.h"
#include "server/core/raw_image.h"
#include "server/core/records.h"
#include "server/failover/notice.h"
#include "tests/support/process.h"

namespace coppice::server {
namespace {

using namespace std::chrono_literals;
using ::testing::HasSubstr;

constexpr Instant kStart{1h};

// How many commands of `bytes` start within ten seconds, each sent when the one before has started.
int commands_in_ten_seconds(const config::Limits& limits, std::uint64_t bytes) {
  Throttle throttle;
  throttle.set(limits);
  int count = 0;
  for (Instant now = kStart; (now += throttle.admit(bytes, now)) < kStart + 10s;) ++count;
  return count;
}

TEST(Limits, TheTighterOneSetsTheRateAfterABurstOfATenthOfASecond) {
  EXPECT_EQ(commands_in_ten_seconds({.iops = 1000}, kMiB), 10'100);
  EXPECT_EQ(commands_in_ten_seconds({.iops = 1000, .bandwidth = 10 * kMiB}, kMiB), 101);
  EXPECT_EQ(commands_in_ten_seconds({.iops = 1000, .bandwidth = 10 * kMiB}, 512), 10'100);
}

TEST(Limits, NoCommandWaitsUntilAHostWouldGiveUpAndANewLimitForgivesTheDebt) {
  Throttle throttle;
  throttle.set({.iops = 1});
  for (int command = 0; command < 100; ++command) ASSERT_LE(throttle.admit(512, kStart), 10s);
  EXPECT_EQ(throttle.admit(512, kStart), 10s);
  throttle.set({.iops = 2});
  EXPECT_EQ(throttle.admit(512, kStart), 0s);
}

TEST(LunMeters, CountEachOperationAndNeverDelayAFlush) {
  const auto throttle = std::make_shared<Throttle>();
  throttle->set({.iops = 1});
  LunMeter meter(throttle);
  std::chrono::nanoseconds delayed{};
  for (int command = 0; command < 10; ++command) delayed += meter.admit(scsi::Operation::kWrite, 512);
  EXPECT_EQ(meter.admit(scsi::Operation::kFlush, 0), 0s);
  meter.record(scsi::Operation::kWrite, 4096, 25us, false);
  meter.record(scsi::Operation::kWrite, 4096, 25001ns, false);
  meter.record(scsi::Operation::kWrite, 4096, 1min, true);

  const LunMetrics metrics = meter.read();
  const OperationMetrics& writes = metrics.operations[1];
  EXPECT_GT(delayed, 0s);
  EXPECT_EQ(metrics.throttled, delayed);
  EXPECT_EQ(std::tie(writes.count, writes.errors, writes.bytes), std::tuple(3U, 1U, 8192U));
  EXPECT_EQ(writes.time, 1min + 50001ns);
  EXPECT_EQ(writes.latency, (decltype(writes.latency){1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1}));
  EXPECT_EQ(metrics.operations[0].count, 0U);
}

Result<VolumeRecord> volume_from(const std::string& stored) {
  return read_record({.name = "db", .attributes = {{"core.volume", stored}}});
}

// Pools hold these very texts, so every later release must read them.
TEST(Records, VersionOneIsReadAndWrittenAsEver) {
  const std::string volume =
      R"({"version":1,"own":{"write_cache":"off","warn_at":80500,"naa":"5000000000000001","serial":"s"},"declared":{"limits":)"
      R"({"iops":5,"bandwidth":65536},"snapshots":{"every":60,"last":1,"hourly":2,"daily":3,"weekly":4,"monthly":5}},"declared_labels":["a"]})";
  const VolumeRecord volume_record{
      .own = {.write_cache = config::WriteCache::kOff, .warn_at = 80.5, .naa = "5000000000000001", .serial = "s"},
      .declared = {.limits = config::Limits{5, 65536}, .snapshots = config::Schedule{60s, {1, 2, 3, 4, 5}}},
      .declared_labels = {"a"}};
  EXPECT_EQ(*volume_from(volume), volume_record);
  EXPECT_EQ(encode(volume_record), volume);

  const std::string target = R"({"version":1,"own":true,"allow":["any"],"chap":[{"user":"a","secret":"b",)"
                             R"("mutual_user":"c","mutual_secret":"d"}],"luns":[[3,17,1]]})";
  const TargetRecord target_record{true, {"any"}, {{"a", "b", "c", "d"}}, {{3, {engine::DiskId{17}, true}}}};
  EXPECT_EQ(*decode_target("t", target), target_record);
  EXPECT_EQ(encode(target_record), target);

  const std::string link = R"({"version":1,"common":3,"sending":4,"created":5})";
  const LinkRecord link_record{engine::DiskId{3}, engine::Time(5us), engine::DiskId{4}};
  EXPECT_EQ(*decode_link("l", link), link_record);
  EXPECT_EQ(encode(link_record), link);

  const std::string scrub = R"({"version":1,"started":1,"finished":2,"verified_bytes":3,"damaged_bytes":4,)"
                            R"("damaged_disks":5,"problems":6,"mended":7})";
  const ScrubSummary summary{std::chrono::sys_seconds(1s), std::chrono::sys_seconds(2s), 3, 4, 5, 6, 7};
  EXPECT_EQ(*decode_scrub(scrub), summary);
  EXPECT_EQ(encode(summary), scrub);
  EXPECT_EQ(*decode_scrub(R"({"later":[1],)" + scrub.substr(1)), summary);
}

// And a Ceph cluster holds this one.
TEST(Records, SoIsANoticeForStandbys) {
  const std::string text =
      R"({"version":1,"targets":{"t":{"luns":[{"lun":3,"naa":[96,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15],"serial":"s",)"
      R"("size":8192,"sector_size":512,"block_size":4096,"read_only":true}],)"
      R"("access":"{\"version\":1,\"own\":true,\"allow\":[\"any\"],\"chap\":[],\"luns\":[]}"}}})";
  const Result<Notice> notice = decode_notice(text);
  ASSERT_TRUE(notice);
  EXPECT_EQ(encode_notice(*notice), text);
  EXPECT_EQ(decode_notice(R"({"version":2})").error().code, ErrorCode::kUnsupported);
  EXPECT_EQ(decode_notice(text.substr(0, 50)).error().code, ErrorCode::kCorrupt);
}

TEST(Records, NewerOrBrokenOnesAreErrors) {
  EXPECT_EQ(volume_from(R"({"version":2})").error().code, ErrorCode::kUnsupported);
  for (const char* stored :
       {"", "[]", R"({"version":1})", R"({"version":1,"own":{"naa":"6"},"declared":{},"declared_labels":[]})"}) {
    EXPECT_EQ(volume_from(stored).error().code, ErrorCode::kCorrupt) << stored;
  }
  EXPECT_FALSE(decode_target("t", R"({"version":1,"own":true,"allow":[],"chap":[],"luns":[[20000,1,0]]})"));
  EXPECT_FALSE(decode_link("l", R"({"version":1,"common":3,"sending":4,"created":-9223372036854775807})"));
}

TEST(RawImages, OtherFormatsAreRefusedWithALineThatReallyConvertsThem) {
  const testing::TempFolder folder;
  for (const std::string format : {"qcow", "qcow2", "vmdk", "vhdx", "vpc", "vdi", "qed"}) {
    const std::string path = folder / ("it's a " + format);
    ASSERT_EQ(testing::run({{"qemu-img", "create", "-f", format, path, "8M"}}).status, 0);
    const auto refused = RawImage::open(path);
    ASSERT_FALSE(refused) << format;
    const std::string& message = refused.error().message;
    ASSERT_THAT(message, HasSubstr("qemu-img convert"));
    EXPECT_EQ(testing::run({{"/bin/bash", "-c", message.substr(message.find("qemu-img"))}}).status, 0) << message;
    EXPECT_TRUE(RawImage::open(path + ".raw"));
  }
  EXPECT_THAT(RawImage::open(folder.path()).error().message, HasSubstr("neither a file nor a block device"));
}

TEST(RawImages, HolesAreSkippedAndAFileThatShrinksIsAnError) {
  const testing::TempFolder folder;
  folder.patch("image", kGiB, "end");
  const std::unique_ptr<RawImage> image = *RawImage::open(folder / "image");
  EXPECT_EQ(image->next_data(0), (engine::Range{kGiB, 3}));
  std::string tail(5, 'x');
  const Bytes into = std::as_writable_bytes(std::span(tail));
  ASSERT_TRUE(image->read(kGiB, into));
  EXPECT_EQ(tail, std::string("end\0\0", 5));

  ASSERT_EQ(truncate((folder / "image").c_str(), kMiB), 0);
  EXPECT_GT(image->next_data(kMiB).length, 0U);
  EXPECT_THAT(image->read(kGiB, into).error().message, HasSubstr("shrank"));
}

}  // namespace
}  // namespace coppice::server
