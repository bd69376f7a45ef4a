#pragma once

#include <boost/unordered/unordered_flat_map.hpp>
#include <deque>
#include <memory>
#include <set>

#include "engine/store/catalog_log.h"
#include "engine/store/version.h"

namespace coppice::engine {

TextMap edited(TextMap map, const VolumeChange::Edits& edits);

// Volumes, versions and properties. A management record is checked and applied in the same way when it is new and
// when it is replayed. The pool's lock guards it.
class Catalog {
 public:
  Catalog(const Geometry& geometry, std::uint64_t next_id) : geometry_(geometry), next_id_(next_id) {}

  // A volume's head, or a snapshot.
  Result<Version*> disk(DiskId id) const;
  Result<Version*> head(DiskId volume) const;
  Version* version(DiskId id) const;
  static std::string name_of(const Version& version);

  // Whether the record can be applied, and how many more blocks thick volumes would then be owed.
  Result<std::uint64_t> check(const CreateRecord& record) const;
  Result<std::uint64_t> check(const ChangeRecord& record) const;
  Result<std::uint64_t> check(const SnapshotRecord& record) const;
  Result<std::uint64_t> check(const RollbackRecord& record) const;
  Result<std::uint64_t> check(const AdoptRecord& record) const;
  Result<std::uint64_t> check(const RemoveRecord& record) const;
  Result<std::uint64_t> check(const PropertyRecord& record) const;

  // Each applies a record that passed its check, and returns the disks that it made.
  std::vector<DiskId> apply(const CreateRecord& record);
  std::vector<DiskId> apply(const ChangeRecord& record);
  std::vector<DiskId> apply(const SnapshotRecord& record);
  std::vector<DiskId> apply(const RollbackRecord& record);
  std::vector<DiskId> apply(const AdoptRecord& record);
  std::vector<DiskId> apply(const RemoveRecord& record);
  std::vector<DiskId> apply(const PropertyRecord& record);
  void remove_provisional();

  // Call after changing a version's fields.
  void touch(Version& version);

  // For the collector: the deleted versions, in the order in which it takes them.
  const std::deque<Version*>& doomed() const { return doomed_; }
  // The first of them holds nothing any more.
  void make_ghost();
  std::uint64_t deletions() const { return deletions_; }  // How often that has happened.
  // Removes ghosts with fewer than two children. No doubt may be waiting.
  void tidy();

  Result<DiskInfo> info(DiskId id) const;
  Result<DiskInfo> find(std::string_view name) const;
  std::vector<DiskInfo> volumes(std::string_view after, std::size_t limit) const;
  std::vector<DiskInfo> snapshots(DiskId volume, DiskId after, std::size_t limit) const;
  std::optional<std::string> property(DiskId owner, const std::string& key) const;
  TextMap properties(DiskId owner, const std::string& prefix) const;
  const std::map<DiskId, std::unique_ptr<Version>>& versions() const { return versions_; }
  std::uint64_t volume_count() const { return volumes_.size(); }
  std::uint64_t snapshot_count() const { return snapshot_count_; }
  std::uint64_t owed() const { return owed_; }
  std::uint64_t next_id() const { return next_id_; }

  // The keys that changed since the last cut.
  const std::set<EntryKey>& changes() const { return changes_; }
  std::set<EntryKey> cut();
  std::optional<std::string> encode_entry(const EntryKey& key) const;
  // Takes the stored entries, in order. False if they make no sense.
  [[nodiscard]] bool restore_entry(const EntryKey& key, const std::string& value);

 private:
  Volume* volume(DiskId id) const;
  Status check_free_name(std::string_view name) const;
  Status check_snapshot_name(const Volume& volume, std::string_view name) const;
  std::uint64_t more_owed(const Volume& volume, std::uint64_t size, std::uint64_t owned) const;
  DiskInfo describe(const Volume& volume) const;
  DiskInfo describe(const Version& snapshot) const;
  void describe_lineage(const Version& version, DiskInfo& info) const;
  bool restore_version(DiskId id, const std::string& value);

  void touch(const Volume& volume);
  void update_owed(Volume& volume);
  Version& begin_head(Volume& volume, Version* parent);
  Version& freeze(Volume& volume);
  void name_snapshot(Version& version, const std::string& name, const Uuid& uuid, Time time);
  void list_snapshot(Version& version);
  void doom(Version& version);
  void remove_properties(DiskId owner);
  static void link(Version& child, Version* parent);

  Geometry geometry_;
  std::uint64_t next_id_;
  boost::unordered_flat_map<std::uint64_t, std::unique_ptr<Volume>> volumes_;
  std::map<std::string, Volume*, std::less<>> names_;
  std::map<DiskId, std::unique_ptr<Version>> versions_;
  std::map<std::pair<DiskId, std::string>, std::string> properties_;
  std::deque<Version*> doomed_;
  std::set<DiskId> untidy_;
  std::set<EntryKey> changes_;
  std::uint64_t snapshot_count_ = 0;
  std::uint64_t owed_ = 0;
  std::uint64_t deletions_ = 0;
};

}  // namespace coppice::engine
