// The Device on a real image.
#include "engine/rbd.h"
#include "tests/ceph/ceph_fixture.h"
#include "tests/engine/device_checks.h"

namespace coppice::testing {
namespace {

using engine::RbdImage;
using Outcome = RbdImage::Bid::Outcome;

class Image : public OnCeph {
 protected:
  Result<std::shared_ptr<RbdImage>> open(std::optional<std::uint64_t> create = {}) const {
    return engine::open_rbd_image({"rbd", image, ceph_conf, "coppice", create, kLease});
  }

  std::shared_ptr<RbdImage> own(std::optional<std::uint64_t> create = {}) const {
    std::shared_ptr<RbdImage> device = *open(create);
    EXPECT_EQ(device->bid("the first")->outcome, Outcome::kWon);
    return device;
  }

  std::string read(RbdImage& device, std::uint64_t offset, std::size_t size) {
    std::string bytes(size, '?');
    EXPECT_TRUE(loop.run_until([&] { return device.read(offset, std::as_writable_bytes(std::span(bytes))); }));
    return bytes;
  }

  Status write(RbdImage& device, std::uint64_t offset, const std::string& data) {
    return loop.run_until([&] { return device.write(offset, to_bytes(data)); });
  }

  EventLoop loop;
};

TEST_F(Image, KeepsWhatIsWrittenIsThinAndCanGrow) {
  std::shared_ptr<RbdImage> device = own(16 * kMiB);
  EXPECT_TRUE(loop.run_until([&] { return round_trip(*device); }));
  EXPECT_EQ(write(*device, 16 * kMiB - 512, zeros(1024)).error().code, ErrorCode::kIo);
  const std::string data = noise(kMiB, 1);
  ASSERT_TRUE(write(*device, 8 * kMiB - 512, data));  // Across two objects.
  EXPECT_THAT(tool({"rbd", "du", image, "--format", "json"}), HasSubstr(R"("used_size":12582912)"));
  ASSERT_TRUE(loop.run_until([&] { return device->discard(0, 4 * kMiB); }));
  EXPECT_THAT(tool({"rbd", "du", image, "--format", "json"}), HasSubstr(R"("used_size":8388608)"));
  ASSERT_TRUE(loop.run_until([&] { return device->grow(kGiB); }));
  ASSERT_TRUE(loop.run_until([&] { return device->grow(kMiB); }));

  device.reset();
  device = own();
  EXPECT_EQ(device->size(), kGiB);
  EXPECT_THAT(read(*device, 8 * kMiB - 512, kMiB), SameBytes(data));
  EXPECT_THAT(read(*device, kGiB - 512, 512), SameBytes(zeros(512)));
}

TEST_F(Image, HoldsAPoolThatSeveralThreadsUse) { use_a_pool_from_several_threads(loop, {own(256 * kMiB)}); }

TEST_F(Image, HasOneOwnerAndIsNeverReplaced) {
  EXPECT_EQ(open().error().code, ErrorCode::kNotFound);
  std::shared_ptr<RbdImage> first = own(8 * kMiB);
  EXPECT_EQ(open(8 * kMiB).error().code, ErrorCode::kExists);

  const std::shared_ptr<RbdImage> second = *open();
  EXPECT_TRUE(wait_until([&] { return second->bid("the second")->outcome == Outcome::kOwnerAlive; }));
  EXPECT_EQ(second->bid("the second")->owner, "the first");
  EXPECT_FALSE(second->leased());
  // librbd would hand the lock to any client that asks, had it not been taken explicitly.
  EXPECT_NE(run({{"rbd", "bench", image, "--io-type", "write", "--io-total", "4K"}}).status, 0);
  EXPECT_THAT(read(*first, 0, 4096), SameBytes(zeros(4096)));

  first.reset();
  EXPECT_EQ(second->bid("the second")->outcome, Outcome::kWon);
  EXPECT_TRUE(second->leased());
}

TEST_F(Image, IsLeftAloneIfAnotherProgramHasItOrItIsUnsafe) {
  tool({"rbd", "create", image, "--size", "8M", "--image-feature", "layering"});
  EXPECT_THAT(open().error().message, HasSubstr("rbd feature enable rbd/" + image + " exclusive-lock"));
  tool({"rbd", "feature", "enable", image, "exclusive-lock"});
  const std::shared_ptr<RbdImage> device = *open();

  tool({"rbd", "config", "image", "set", image, "rbd_cache", "true"});
  EXPECT_THAT(device->bid("").error().message, HasSubstr("has rbd_cache set to true"));
  tool({"rbd", "config", "image", "remove", image, "rbd_cache"});

  const Process writer({{"rbd", "bench", image, "--io-type", "write", "--io-threads", "1", "--io-total", "1G",
                         "--rbd-cache=false", "--rbd-qos-iops-limit=10"}});
  ASSERT_TRUE(wait_until([&] { return !tool({"rbd", "lock", "ls", image}).empty(); }));
  const Result<RbdImage::Bid> bid = device->bid("");
  ASSERT_FALSE(bid);
  EXPECT_EQ(bid.error().code, ErrorCode::kBusy);
  EXPECT_THAT(bid.error().message, HasSubstr(locker()));

  // Nor is it taken for a dead server whose lease is still there.
  ASSERT_TRUE(*device->board().swap_note("lease", "", "1 7 100 127.0.0.1:0/78 the dead"));
  EXPECT_TRUE(wait_until([&] { return !device->bid(""); }));
  EXPECT_THAT(tool({"ceph", "osd", "blocklist", "ls"}), Not(HasSubstr(locker())));

  // Unless an earlier bidder has found it to be a server.
  const std::string fenced = locker();
  ASSERT_TRUE(*device->board().swap_note("fence", "", fenced));
  EXPECT_EQ(device->bid("")->outcome, Outcome::kWon);
  EXPECT_THAT(tool({"ceph", "osd", "blocklist", "ls"}), AllOf(HasSubstr(fenced), HasSubstr("127.0.0.1:0/78 ")));
}

TEST_F(Image, ALeaseThatMakesNoSenseIsNotBroken) {
  const std::shared_ptr<RbdImage> device = *open(8 * kMiB);
  std::string note;
  for (const char* next : {"2 1 0 127.0.0.1:0/1", "1 x", "\xff"}) {
    ASSERT_TRUE(*device->board().swap_note("lease", note, next));
    EXPECT_EQ(device->bid("").error().code, ErrorCode::kUnsupported);
    EXPECT_FALSE(*device->board().swap_note("lease", std::exchange(note, next), "late"));
  }
}

// As a server does that froze between its claim and the lock, this one has the lease's note and nothing more.
TEST_F(Image, IsTakenOnlyAfterTheLengthOfTheOwnersLeaseAndTheOwnerIsBlocklisted) {
  const std::shared_ptr<RbdImage> device = *open(8 * kMiB);
  ASSERT_TRUE(*device->board().swap_note("lease", "", "1 7 3000 127.0.0.1:0/77 the sleeper"));
  const auto start = std::chrono::steady_clock::now();
  Result<RbdImage::Bid> bid = device->bid("");
  auto last_bid = start;
  for (; bid->outcome != Outcome::kWon; bid = device->bid("")) {
    std::this_thread::sleep_for(RbdImage::kBidInterval);
    last_bid = std::chrono::steady_clock::now();
  }
  EXPECT_GE(last_bid - start, std::chrono::seconds(3));
  EXPECT_EQ(bid->owner, "the sleeper");
  EXPECT_THAT(tool({"ceph", "osd", "blocklist", "ls"}), HasSubstr("127.0.0.1:0/77 "));
}

}  // namespace
}  // namespace coppice::testing
