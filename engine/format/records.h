// The journal's records. Each is one transaction, and holds all that replay cannot derive. New ids are not among
// that: they come from a counter that only these records advance.
#pragma once

#include <boost/container/small_vector.hpp>
#include <variant>
#include <vector>

#include "engine/format/codec.h"

namespace coppice::engine {

using Runs = boost::container::small_vector<Run, 2>;

// Adds `run` to a list, as part of the last one if it follows on.
void append_run(auto& runs, Run run) {
  if (!runs.empty() && runs.back().end() == run.first) {
    runs.back().count += run.count;
  } else {
    runs.push_back(run);
  }
}

struct WriteRecord {
  DiskId volume{};
  std::uint64_t position = 0;  // In blocks, like every position in a tree.
  Runs runs;
  boost::container::small_vector<U32, 8> checksums;

  static void fields(auto& self, auto& archive) { archive(self.volume, self.position, self.runs, self.checksums); }
};

// Stays within one leaf.
struct UnmapRecord {
  DiskId volume{};
  std::uint64_t position = 0;
  std::uint32_t count = 0;

  static void fields(auto& self, auto& archive) { archive(self.volume, self.position, self.count); }
};

struct CreateRecord {
  DiskId source{};  // Of a clone.
  VolumeSpec spec;
  Uuid uuid{};
  Time time{};

  static void fields(auto& self, auto& archive) {
    auto& spec = self.spec;
    archive(self.source, self.uuid, self.time, spec.name, spec.size, spec.sector_size, spec.thick, spec.provisional,
            spec.masks, spec.labels, spec.attributes);
  }
};

struct ChangeRecord {
  DiskId volume{};
  VolumeChange change;

  static void fields(auto& self, auto& archive) {
    auto& change = self.change;
    archive(self.volume, change.name, change.size, change.thick, change.publish, change.labels, change.attributes);
  }
};

struct SnapshotRecord {
  struct Item {
    SnapshotSpec spec;
    Uuid uuid{};

    static void fields(auto& self, auto& archive) {
      archive(self.spec.volume, self.uuid, self.spec.name, self.spec.attributes);
    }
  };
  std::vector<Item> items;
  Time time{};

  static void fields(auto& self, auto& archive) { archive(self.time, self.items); }
};

struct RollbackRecord {
  DiskId snapshot{};
  std::optional<std::string> keep_as;
  Uuid uuid{};
  Time time{};

  static void fields(auto& self, auto& archive) { archive(self.snapshot, self.keep_as, self.uuid, self.time); }
};

struct RemoveRecord {
  DiskId disk{};
  Snapshots snapshots = Snapshots::kRefuse;
  bool erase = false;

  static void fields(auto& self, auto& archive) { archive(self.disk, self.snapshots, self.erase); }
};

struct PropertyRecord {
  DiskId owner{};
  std::string key;
  std::optional<std::string> value;

  static void fields(auto& self, auto& archive) { archive(self.owner, self.key, self.value); }
};

struct AdoptRecord {
  AdoptSpec spec;
  Uuid uuid{};

  static void fields(auto& self, auto& archive) {
    auto& spec = self.spec;
    archive(spec.filled, spec.snapshot.volume, self.uuid, spec.created, spec.size, spec.snapshot.name,
            spec.snapshot.attributes);
  }
};

// A record's type number is its place in this list, so add new ones at the end.
using Record = std::variant<WriteRecord, UnmapRecord, CreateRecord, ChangeRecord, SnapshotRecord, RollbackRecord,
                            RemoveRecord, PropertyRecord, AdoptRecord>;

// Appends the record's type, length and fields.
void encode_record(const Record& record, std::string& out);

// Takes the first record off `bytes`; nothing if it makes no sense.
std::optional<Record> take_record(std::string_view& bytes);

}  // namespace coppice::engine
