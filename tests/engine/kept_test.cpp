// Every pool in kept/ must open, and hold what its contents.txt says. Each release adds one, and changes none:
//
//   COPPICE_KEEP=NAME build/engine_test --gtest_filter='Kept.*'
#include <fmt/format.h>
#include <zstd.h>

#include <filesystem>
#include <fstream>
#include <sstream>

#include "engine/store/catalog_log.h"
#include "engine/store/journal_reader.h"
#include "engine/store/version.h"
#include "tests/engine/damage_fixture.h"

namespace coppice::testing {
namespace {

using namespace engine;
namespace fs = std::filesystem;

struct KeptPool {
  std::vector<std::string> images;
  std::string contents;
};

std::string file_bytes(const fs::path& path) {
  std::ostringstream bytes;
  bytes << std::ifstream(path, std::ios::binary).rdbuf();
  return bytes.str();
}

fs::path image_path(const fs::path& folder, std::size_t index) { return folder / fmt::format("{}.img.zst", index); }

void save_kept(const KeptPool& kept, const fs::path& folder) {
  fs::create_directories(folder);
  std::ofstream(folder / "contents.txt") << kept.contents;
  for (std::size_t index = 0; index < kept.images.size(); ++index) {
    const std::string& image = kept.images[index];
    std::string packed(ZSTD_compressBound(image.size()), '\0');
    packed.resize(ZSTD_compress(packed.data(), packed.size(), image.data(), image.size(), 12));
    std::ofstream(image_path(folder, index), std::ios::binary) << packed;
  }
}

KeptPool load_kept(const fs::path& folder) {
  KeptPool kept{.contents = file_bytes(folder / "contents.txt")};
  while (fs::exists(image_path(folder, kept.images.size()))) {
    const std::string packed = file_bytes(image_path(folder, kept.images.size()));
    std::string& image = kept.images.emplace_back(ZSTD_getFrameContentSize(packed.data(), packed.size()), '\0');
    EXPECT_EQ(ZSTD_decompress(image.data(), image.size(), packed.data(), packed.size()), image.size());
  }
  return kept;
}

class Kept : public DamageTest {
 protected:
  static constexpr std::uint64_t kJournal = kMiB;  // The last records must fit in a third, or a checkpoint takes them.

  // Pairs, with a long value cut short.
  static std::string pairs(const char* kind, const TextMap& map) {
    std::string text;
    for (const auto& [key, value] : map)
      text += fmt::format("  {} {}: {:.20} ({} bytes)\n", kind, key, value, value.size());
    return text;
  }

  // Each run of sectors that are filled with one letter, or are lost.
  std::string data_of(const DiskInfo& disk) {
    std::vector<std::pair<Range, std::string>> runs;
    for (const Extent& extent : must(pool->diff(DiskId::kNone, disk.id, {0, disk.size}, SIZE_MAX))) {
      for (std::uint64_t offset = extent.offset; offset < extent.offset + extent.length; offset += 512) {
        const Result<std::string> read = run(try_read(disk.id, offset, 512));
        EXPECT_TRUE(read ? *read == std::string(512, read->front()) : read.error().code == ErrorCode::kCorrupt);
        const std::string what = !read ? "lost" : read->front() == '\0' ? "zeros" : read->substr(0, 1);
        if (runs.empty() || runs.back().first.end() != offset || runs.back().second != what)
          runs.emplace_back(Range{offset, 0}, what);
        runs.back().first.length += 512;
      }
    }
    std::string text;
    for (const auto& [range, what] : runs) text += fmt::format("  data {}+{}: {}\n", range.offset, range.length, what);
    return text;
  }

  std::string contents() {
    const PoolStatus status = pool->status();
    std::string text = fmt::format("pool {}, {} bytes\n", to_string(status.uuid), status.size);
    text += pairs("property", pool->properties(DiskId::kNone, ""));
    for (const std::vector<DiskInfo>& list : {pool->volumes(), pool->snapshots(DiskId::kNone)}) {
      for (const DiskInfo& disk : list) {
        if (disk.provisional) continue;
        text += fmt::format("{} {}, made {}, from '{}'\n  size {}, used {}, sector {}{}{}\n", disk.name,
                            to_string(disk.uuid), disk.created.time_since_epoch().count(), disk.parent_name, disk.size,
                            disk.used, disk.sector_size, disk.thick ? ", thick" : "", disk.deleted ? ", deleted" : "");
        for (const Range& mask : disk.masks) text += fmt::format("  mask {}+{}\n", mask.offset, mask.length);
        text += pairs("label", disk.labels) + pairs("attribute", disk.attributes) +
                pairs("property", pool->properties(disk.id, "")) + (disk.deleted ? "" : data_of(disk));
      }
    }
    return text;
  }

  // A tombstone, and a leaf with lost pointers.
  void write_damage() {
    const DiskId hurt = create("hurt", 256 * kKiB);
    write(hurt, 0, 4 * kKiB, 'h');
    write(hurt, 64 * kKiB, 4 * kKiB, 'i');
    close();
    for (const char fill : {'h', 'i'}) disks[0]->flip_bit(node_above(fill, 1) + 100);
    repair();
    write(hurt, 0, 2 * kKiB, 'j');
  }

  DiskId write_family() {
    const DiskId base = must(pool->create_volume(
        {.name = "base", .size = kTiB, .labels = {{"tier", "gold"}}, .attributes = {{"owner", "tests"}}}));
    write(base, 0, 130 * kKiB, 'a');
    write(base, kTiB - 512, 512, 'z');
    const DiskId monday = must(pool->snapshot({{base, "monday", {{"why", "weekly"}}}}))[0];
    write(base, 8 * kKiB, 8 * kKiB, 'b');
    write(clone(base, "fork"), 0, kKiB, 'c');  // Leaves a ghost.
    must(pool->clone(monday, {.name = "masked", .masks = {{4 * kKiB, 4 * kKiB}}}));
    write(must(pool->create_volume({.name = "thick", .size = 64 * kKiB, .sector_size = 4096, .thick = true})), 0, 4096,
          't');
    const DiskId gone = create("gone");
    write(gone, 0, kKiB, 'g');
    snapshot(gone, "left");
    must(pool->remove(gone, Snapshots::kKeep));
    write(must(pool->create_volume({.name = "unfinished", .size = kMiB, .provisional = true})), 0, kKiB, 'u');
    must(pool->set_property(monday, "long", std::string(12 * kKiB, 'p')));
    must(pool->set_property(DiskId::kNone, "dropped", "soon"));
    must(pool->collect());
    must(pool->set_property(DiskId::kNone, "dropped", std::nullopt));
    return base;
  }

  void write_each_kind_of_record(DiskId base) {
    write(base, 60 * kKiB + 512, 8 * kKiB, 'd');
    must(pool->unmap(base, {32 * kKiB, 4 * kKiB}, Durability::kProcessCrash));
    const DiskId late = clone(pool->find("base@monday")->id, "early");
    must(pool->change_volume(late, {.name = "late", .size = 2 * kTiB, .labels = {{"renamed", "yes"}}}));
    const DiskId mark = snapshot(late, "mark");
    write(late, 0, kKiB, 'e');
    must(pool->rollback(mark, "undone"));
    must(pool->remove(snapshot(base, "brief")));
    const DiskId filled = must(pool->clone(mark, {.name = "filled", .provisional = true}));
    write(filled, kKiB, kKiB, 'r');
    must(pool->adopt({filled, {late, "received", {{"from", "afar"}}}, 2 * kTiB, Time(std::chrono::hours(1))}));
  }

  // The fields of records that the above leave empty.
  void write_each_field(DiskId base) {
    const DiskId full = must(pool->create_volume({.name = "full",
                                                  .size = 8 * kKiB,
                                                  .sector_size = 4096,
                                                  .thick = true,
                                                  .labels = {{"stays", "1"}, {"goes", "2"}},
                                                  .attributes = {{"lasts", "3"}}}));
    const DiskId shown = must(pool->clone(base, {.name = "shown", .provisional = true, .masks = {{kKiB, 512}}}));
    must(pool->change_volume(shown, {.publish = true, .attributes = {{"added", "4"}}}));
    must(pool->change_volume(create("thickened", 8 * kKiB), {.thick = true}));
    must(pool->change_volume(full, {.labels = {{"goes", std::nullopt}}}));
    const std::vector<DiskId> pair = must(pool->snapshot({{full, "pair", {{"half", "5"}}}, {shown, "pair"}}));
    write(shown, 0, kKiB, 'x');
    must(pool->rollback(pair[1], std::nullopt));
    must(pool->set_property(full, "brief", "6"));
    must(pool->set_property(full, "brief", std::nullopt));
    for (const Snapshots fate : {Snapshots::kKeep, Snapshots::kDelete}) {
      const DiskId volume = create(fate == Snapshots::kKeep ? "survived" : "vanished");
      snapshot(volume, "last");
      must(pool->remove(volume, fate));
    }
  }

  // The pool as a crash leaves it, in the middle of erasing a snapshot, with a deletion and another erase waiting.
  KeptPool generate() {
    start(6 * kMiB, {.block_size = 1024, .journal_size = kJournal, .region_blocks = 256});
    write_damage();
    const DiskId secret = create("secret");
    write(secret, 0, 2 * kKiB, 's');
    write(secret, 64 * kKiB, 2 * kKiB, 'w');
    const DiskId erased = snapshot(secret, "erased");
    must(pool->unmap(secret, {0, kMiB}, Durability::kPowerCut));
    const DiskId other_secret = create("other-secret");
    write(other_secret, 0, kKiB, 'q');
    const DiskId queued_for_erasing = snapshot(other_secret, "erased");
    must(pool->unmap(other_secret, {0, kMiB}, Durability::kPowerCut));
    reopen();
    const std::uint64_t second_leaf = node_above('w', 1);
    must(pool->grow_device(0, 7 * kMiB));
    const DiskId base = write_family();
    disks.push_back(std::make_shared<SimDisk>("second", 5 * kMiB));
    must(pool->add_device(attach(process, disks[1])));
    const DiskId wide = create("wide");
    write(wide, 0, 5 * kMiB, 'v');  // Reaches the second device.
    must(pool->checkpoint());
    const std::shared_ptr<Device> first = attach(process, disks[0]);
    // So that what is replayed wraps around the end of the ring.
    while (must(read_label(*first))->newest.replay_from.position % kJournal < kJournal - 64 * kKiB) {
      must(try_write(wide, 0, kKiB, 'k', Durability::kPowerCut));
      must(pool->checkpoint());
    }

    process->fails = [&](Call call, std::uint64_t offset) { return call == Call::kRead && offset == second_leaf; };
    Task<Result<EraseReport>> erasing = pool->erase(erased);
    while (pool->status().io_errors == 0) executor.step();
    must(pool->remove(secret));
    must(pool->checkpoint());
    write_each_kind_of_record(base);
    write_each_field(base);
    Task<Result<EraseReport>> queued = pool->erase(queued_for_erasing);
    must(pool->set_property(DiskId::kNone, "setting", "value"));  // It takes the erase's record to the disk with it.
    KeptPool kept;
    for (const auto& disk : disks) {
      disk->read(0, std::as_writable_bytes(std::span(kept.images.emplace_back(disk->size, '\0'))));
    }
    process->fails = nullptr;
    must(std::move(erasing));
    must(std::move(queued));
    kept.contents = contents();
    close();
    return kept;
  }

  void install(const KeptPool& kept) {
    if (pool) close();
    disks.clear();
    for (const std::string& image : kept.images) {
      disks.push_back(std::make_shared<SimDisk>(fmt::format("kept{}", disks.size()), image.size()));
      for (std::size_t at = 0; at < image.size(); at += kKiB) {
        const ConstBytes piece = to_bytes(image).subspan(at, kKiB);
        if (!all_zero(piece)) disks.back()->write(at, piece);
      }
      disks.back()->flush(disks.back()->clock());
    }
  }

  // It fails when the format gains a kind of record, entry or version that generate() lacks.
  void expect_every_feature() {
    const std::shared_ptr<Device> first = attach(process, disks[0]);
    const Superblock superblock = must(read_label(*first))->newest;
    Blocks blocks(superblock, nullptr);
    for (const auto& disk : disks) blocks.add(attach(process, disk));
    std::set<std::size_t> records;
    for (const JournalFrame& frame : run(read_journal(blocks, superblock)).frames) {
      for (std::string_view rest = frame.records; !rest.empty();) records.insert(take_record(rest)->index());
    }
    EXPECT_EQ(records.size(), std::variant_size_v<Record>);
    std::set<EntryKind> kinds;
    std::set<Version::State> states;
    CatalogLog log(blocks);
    const std::function<bool(BlockNo)> any = [](BlockNo) { return true; };
    for (const auto& [key, value] : must(log.load(superblock, any))) {
      kinds.insert(key.kind);
      if (Version version; key.kind == EntryKind::kVersion && decode(*value, version)) states.insert(version.state);
    }
    EXPECT_EQ(kinds.size(), static_cast<std::size_t>(EntryKind::kErasing));
    EXPECT_EQ(states.size(), static_cast<std::size_t>(Version::State::kGhost) + 1);
    EXPECT_FALSE(disks[1]->find(to_bytes(std::string(512, 'v'))).empty());
  }

  void verify(const KeptPool& kept) {
    EXPECT_FALSE(places_of('w').empty() || places_of('q').empty());
    for (const bool read_only : {true, false}) {
      options.read_only = read_only;
      reopen();
      EXPECT_EQ(contents(), kept.contents);
      EXPECT_THAT(must(pool->check()).problems, IsEmpty());
    }
    must(pool->collect());
    for (const char erased : {'s', 'w', 'q'}) EXPECT_THAT(places_of(erased), IsEmpty()) << erased;
    for (const DiskInfo& volume : pool->volumes()) must(pool->remove(volume.id, Snapshots::kDelete));
    EXPECT_EQ(data_in_pool(), 0);
    EXPECT_EQ(must(pool->check()).problem_count, 0);
  }
};

TEST_F(Kept, TheGeneratorUsesEveryFeature) {
  const KeptPool kept = generate();
  install(kept);
  expect_every_feature();
  verify(kept);
  if (const char* name = std::getenv("COPPICE_KEEP"); name != nullptr && !HasFailure())
    save_kept(kept, fs::path(COPPICE_KEPT_POOLS) / name);
}

TEST_F(Kept, PoolsOfEveryReleaseOpenAndHoldWhatTheyDid) {
  std::size_t pools = 0;
  for (const fs::directory_entry& folder : fs::directory_iterator(COPPICE_KEPT_POOLS)) {
    SCOPED_TRACE(folder.path().string());
    const KeptPool kept = load_kept(folder);
    install(kept);
    verify(kept);
    ++pools;
  }
  EXPECT_GT(pools, 0);
}

}  // namespace
}  // namespace coppice::testing
