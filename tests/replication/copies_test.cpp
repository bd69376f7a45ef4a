// A Sender and a Receiver between two pools. COPPICE_SEED and COPPICE_STEPS vary the random histories.
#include <gmock/gmock.h>

#include <random>

#include "server/core/marks.h"
#include "server/replication/receiver.h"
#include "server/replication/sender.h"
#include "tests/support/process.h"

namespace coppice::replication {
namespace {

using engine::DiskId;
using engine::DiskInfo;

std::uint64_t from_environment(const char* name, std::uint64_t usual) {
  const char* given = std::getenv(name);
  return given != nullptr ? std::stoull(given) : usual;
}

struct Shapes {
  std::uint32_t source_block = 4096;
  std::uint32_t replica_block = 4096;
  std::uint32_t sector = 512;
};

std::ostream& operator<<(std::ostream& out, const Shapes& shapes) {
  return out << shapes.source_block << "_to_" << shapes.replica_block << "_by_" << shapes.sector;
}

class Copies : public ::testing::TestWithParam<Shapes> {
 protected:
  void SetUp() override {
    source = open("source", GetParam().source_block);
    target = open("target", GetParam().replica_block);
    receiver.emplace(*target, Receiver::Patience());
    const engine::VolumeSpec blank{.name = "blank", .size = kMiB + sector, .sector_size = sector};
    const engine::VolumeSpec masked{.name = "db", .masks = {kMask}};
    volume = must(pool().clone(must(pool().create_volume(blank)), masked));
  }

  void TearDown() override {
    wait(receiver->stop());
    must(target->pool().collect());
    const engine::CheckReport report = must(target->pool().check());
    EXPECT_THAT(report.problems, ::testing::IsEmpty());
    for (const DiskInfo& disk : target->pool().volumes()) EXPECT_EQ(disk.name, "copy");
    must(source->stop());
    must(target->stop());
  }

  template <class T>
  T wait(Task<T> task) {
    return loop.run_until([&] { return std::move(task); });
  }

  template <class T>
  T must(Task<Result<T>> task) {
    Result<T> result = wait(std::move(task));
    if (!result) throw std::runtime_error(result.error().message);
    if constexpr (!std::is_void_v<T>) return std::move(*result);
  }

  std::unique_ptr<server::Service> open(const std::string& name, std::uint32_t block_size) {
    config::Settings settings;
    settings.pool.devices = {{.path = folder / name, .size = kGiB}};
    settings.pool.block_size = block_size;
    settings.iscsi.portals = {{"127.0.0.1", 0}};
    settings.management.token_file = folder / (name + ".token");
    return must(server::Service::start(settings, {&loop}));
  }

  engine::Pool& pool() { return source->pool(); }

  DiskInfo snapshot() { return *pool().info(must(pool().snapshot({{volume, std::to_string(++snapshots)}})).front()); }

  void write(std::uint64_t offset, const std::string& data) {
    must(pool().write(volume, offset, to_bytes(data), engine::Durability::kProcessCrash));
  }

  std::string contents(engine::Pool& where, const std::string& name) {
    const DiskInfo disk = *where.find(name);
    std::string data(disk.size, '\0');
    const Bytes all = std::as_writable_bytes(std::span(data));
    must(where.read(disk.id, 0, all.first(kMask.offset)));
    must(where.read(disk.id, kMask.end(), all.subspan(kMask.end())));
    return data;
  }

  std::string stream_of(Sender::Cursor cursor) {
    std::string stream;
    for (Sender sender(pool(), cursor); !sender.done();) stream += must(sender.next());
    return stream;
  }

  // Gives the receive's id.
  Result<std::string> offer(const std::string& stream, bool resumable = true) {
    std::string id = must(receiver->begin("copy", resumable));
    TRY(wait(receiver->write(id, 0, stream)));
    return id;
  }

  static constexpr engine::Range kMask{12 * kKiB, 8 * kKiB};
  const std::uint32_t sector = GetParam().sector;
  testing::TempFolder folder;
  EventLoop loop;
  Executor::Scope scope{loop};
  std::unique_ptr<server::Service> source;
  std::unique_ptr<server::Service> target;
  std::optional<Receiver> receiver;
  DiskId volume{};
  int snapshots = 0;
};

TEST_P(Copies, FollowARandomHistoryThroughBrokenTransfers) {
  const std::uint64_t seed = from_environment("COPPICE_SEED", std::random_device()());
  SCOPED_TRACE("COPPICE_SEED=" + std::to_string(seed));
  std::mt19937_64 random(seed);
  std::vector<DiskInfo> sent;
  const auto any = [&] { return sent.begin() + static_cast<std::ptrdiff_t>(random() % sent.size()); };
  for (std::uint64_t step = from_environment("COPPICE_STEPS", 25); step > 0; --step) {
    if (!sent.empty() && random() % 4 == 0) must(pool().rollback(any()->id, std::nullopt));
    std::uint64_t size = pool().info(volume)->size;
    if (size < 4 * kMiB && random() % 2 == 0) {
      must(pool().change_volume(volume, {.size = size += sector * (1 + random() % (kMiB / sector))}));
    }
    for (int count = 0; count < 6; ++count) {
      const std::uint64_t offset =
          count == 0 ? size - sector : kMask.end() + round_down(random() % (size - kMask.end()), sector);
      const std::uint64_t length = std::min(size - offset, round_up(1 + random() % (1 << random() % 23), sector));
      const std::uint64_t kind = random() % 4;
      if (kind == 0) must(pool().unmap(volume, {offset, length}, engine::Durability::kProcessCrash));
      if (kind > 0) write(offset, kind == 1 ? std::string(length, '\0') : testing::noise(length, random()));
    }
    write(kMask.offset - sector, testing::noise(sector, random()));

    const DiskInfo taken = snapshot();
    Sender::Cursor cursor{.snapshot = taken.id, .base = sent.empty() || random() % 8 == 0 ? DiskId::kNone : any()->id};
    while (random() % 2 == 0) {
      const std::string stream = stream_of(cursor);
      ASSERT_TRUE(offer(stream.substr(0, random() % stream.size())));
      cursor.position = receiver->partial("copy").value_or(Receiver::Partial()).position;
    }
    must(receiver->finish(*offer(stream_of(cursor))));
    sent.push_back(taken);
    ASSERT_TRUE(contents(target->pool(), "copy") == contents(pool(), "db"));

    const auto old = any();
    const std::string name = "copy@" + server::own_name(*old);
    ASSERT_TRUE(contents(target->pool(), name) == contents(pool(), old->name));
    if (sent.size() < 5) continue;
    must(target->delete_snapshot(name));
    must(pool().remove(old->id));
    sent.erase(old);
  }
}

INSTANTIATE_TEST_SUITE_P(Pools, Copies,
                         ::testing::Values(Shapes{}, Shapes{1024, 65536, 512}, Shapes{65536, 1024, 4096}),
                         ::testing::PrintToStringParamName());

using Receives = Copies;

TEST_P(Receives, GoOnOnlyFromWhatIsThere) {
  write(kMask.end(), testing::noise(kMiB - kMask.end(), 1));
  const DiskId first = snapshot().id;
  const DiskId second = snapshot().id;
  EXPECT_FALSE(offer(stream_of({.snapshot = first, .position = 512})));
  ASSERT_TRUE(offer(stream_of({first})));
  EXPECT_FALSE(offer(stream_of({.snapshot = second, .position = 512})));
  ASSERT_TRUE(offer(stream_of({first})));
  EXPECT_FALSE(offer(stream_of({.snapshot = first, .position = kMiB + 512})));

  const std::string stream = stream_of({first});
  const std::string id = *offer(stream.substr(0, 100));
  EXPECT_TRUE(wait(receiver->write(id, 0, stream.substr(0, 100))));
  EXPECT_TRUE(wait(receiver->write(id, 100, stream.substr(100))));
  EXPECT_FALSE(wait(receiver->write(id, 0, stream)));
  EXPECT_FALSE(wait(receiver->finish(id)));
}

TEST_P(Receives, AreDroppedWhenTheSenderFallsSilent) {
  wait(receiver->stop());
  receiver.emplace(*target, Receiver::Patience{.plain = std::chrono::milliseconds(5)});
  const std::string stream = stream_of({snapshot().id});
  ASSERT_TRUE(offer(stream));
  wait(sleep_for(std::chrono::milliseconds(30)));
  EXPECT_TRUE(receiver->partial("copy"));
  const std::string id = must(receiver->begin("copy", false));
  while (!target->pool().volumes().empty()) wait(sleep_for(std::chrono::milliseconds(5)));
  EXPECT_FALSE(wait(receiver->finish(id)));
}

TEST_P(Receives, ThatMayResumeAreDroppedTooInTheEnd) {
  wait(receiver->stop());
  constexpr std::chrono::milliseconds kBrief{5};
  receiver.emplace(*target, Receiver::Patience{.plain = kBrief, .resumable = 100 * kBrief});
  const std::string stream = stream_of({snapshot().id});
  const Instant began = loop.now();
  const Result<std::string> id = offer(stream);
  ASSERT_TRUE(id);
  while (!target->pool().volumes().empty()) wait(sleep_for(kBrief));
  EXPECT_GE(loop.now() - began, 100 * kBrief);
  EXPECT_FALSE(receiver->partial("copy"));
  EXPECT_FALSE(wait(receiver->finish(*id)));
}

INSTANTIATE_TEST_SUITE_P(Pools, Receives, ::testing::Values(Shapes{}), ::testing::PrintToStringParamName());

}  // namespace
}  // namespace coppice::replication
