#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/buffer.h"
#include "engine/device.h"
#include "engine/format/codec.h"

namespace coppice::engine {

struct Member {
  Uuid id{};
  std::string name;
  std::uint64_t size = 0;
  std::uint64_t data_start = 0;  // Where its regions begin.

  static void fields(auto& self, auto& archive) { archive(self.id, self.name, self.size, self.data_start); }
};

// A place in the journal.
struct JournalMark {
  std::uint64_t position = 0;
  std::uint64_t sequence = 0;
};

// The root of a checkpoint. The first member's is current. The others keep the one they joined under, as a label.
struct Superblock {
  Uuid pool{};
  std::uint64_t writing_features = 0;
  std::uint64_t generation = 0;
  std::uint32_t member = 0;  // Which device this copy is on.
  std::uint64_t seed = 0;
  std::uint32_t block_size = 0;
  std::uint32_t region_blocks = 0;
  std::uint64_t journal_offset = 0;  // On the first member.
  std::uint64_t journal_size = 0;
  JournalMark replay_from;
  std::uint64_t next_id = 1;
  std::uint64_t tree_nodes = 0;
  CatalogLink catalog;  // The newest block.
  std::uint64_t catalog_blocks = 0;
  std::vector<Member> members;

  static void fields(auto& self, auto& archive) {
    archive(self.generation, self.member, self.seed, self.block_size, self.region_blocks, self.journal_offset,
            self.journal_size, self.replay_from.position, self.replay_from.sequence, self.next_id, self.tree_nodes,
            self.catalog, self.catalog_blocks, self.members);
  }
};

// Whether the sizes in it are ones that the engine can work with.
Status check_geometry(const Superblock& superblock);

// What one device's two superblock slots hold.
struct Label {
  Superblock newest;
  std::size_t newest_copy = 0;
  bool other_intact = false;
  bool other_current = false;
};

// Nothing if the device bears no pool's mark. Fails if both copies are damaged, or if either is too new.
Task<Result<std::optional<Label>>> read_label(Device& device);

// Writes one copy; the caller flushes.
Task<Status> write_superblock(Device& device, const Superblock& superblock, std::size_t copy);

// Writes and flushes one copy after the other.
Task<Status> write_label(Device& device, const Superblock& superblock);

Uuid random_uuid();

}  // namespace coppice::engine
