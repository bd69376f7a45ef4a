// Catalog: changes to the version tree, and its stored entries.
#include "engine/store/catalog.h"

#include "engine/pool.h"

namespace coppice::engine {
namespace {

using State = Version::State;

std::vector<Range> merged(std::vector<Range> ranges) {
  std::ranges::sort(ranges, {}, &Range::offset);
  std::vector<Range> result;
  for (const Range& range : ranges) {
    if (result.empty() || range.offset > result.back().end()) {
      result.push_back(range);
    } else {
      result.back().length = std::max(result.back().end(), range.end()) - result.back().offset;
    }
  }
  return result;
}

}  // namespace

TextMap edited(TextMap map, const VolumeChange::Edits& edits) {
  for (const auto& [key, value] : edits) {
    map.erase(key);
    if (value) map.emplace(key, *value);
  }
  return map;
}

void Catalog::touch(const Volume& volume) { changes_.insert({EntryKind::kVolume, raw(volume.id)}); }

void Catalog::touch(Version& version) {
  if (!std::exchange(version.changed, true)) changes_.insert({EntryKind::kVersion, raw(version.id)});
  if (version.state == State::kHead && version.volume->thick) update_owed(*version.volume);
}

void Catalog::update_owed(Volume& volume) {
  owed_ -= std::exchange(volume.owed, 0);
  if (!volume.thick || volume.head == nullptr) return;
  owed_ += volume.owed = more_owed(volume, volume.head->size, volume.head->owned);
}

void Catalog::link(Version& child, Version* parent) {
  if (child.parent != nullptr) {
    std::vector<Version*>& siblings = child.parent->children;
    (siblings[child.place] = siblings.back())->place = child.place;
    siblings.pop_back();
  }
  child.parent = parent;
  if (parent == nullptr) return;
  child.place = parent->children.size();
  parent->children.push_back(&child);
}

Version& Catalog::begin_head(Volume& volume, Version* parent) {
  const DiskId id{next_id_++};
  Version& head = *(versions_[id] = std::make_unique<Version>());
  head.id = id;
  head.watermark = raw(id);
  head.volume = &volume;
  volume.head = &head;
  link(head, parent);
  if (parent != nullptr) {
    head.root = parent->root;
    head.size = parent->size;
    head.mapped = parent->mapped;
  }
  touch(head);
  return head;
}

// Continues the volume in a new version, and returns the old one for the caller to name or doom.
Version& Catalog::freeze(Volume& volume) {
  Version& frozen = *volume.head;
  begin_head(volume, &frozen);
  return frozen;
}

void Catalog::list_snapshot(Version& version) {
  version.volume->snapshots.emplace(version.name, &version);
  version.volume->history.emplace(version.id, &version);
  ++snapshot_count_;
}

void Catalog::name_snapshot(Version& version, const std::string& name, const Uuid& uuid, Time time) {
  version.state = State::kSnapshot;
  version.name = name;
  version.uuid = uuid;
  version.created = time;
  list_snapshot(version);
  touch(version);
}

void Catalog::doom(Version& version) {
  if (version.state == State::kSnapshot) {
    version.volume->snapshots.erase(std::exchange(version.name, {}));
    version.volume->history.erase(version.id);
    version.attributes.clear();
    --snapshot_count_;
    remove_properties(version.id);
  }
  version.state = State::kDoomed;
  version.volume = nullptr;
  doomed_.push_back(&version);
  touch(version);
}

void Catalog::remove_properties(DiskId owner) {
  auto entry = properties_.lower_bound({owner, ""});
  for (; entry != properties_.end() && entry->first.first == owner; entry = properties_.erase(entry)) {
    changes_.insert({EntryKind::kProperty, raw(owner), entry->first.second});
  }
}

std::vector<DiskId> Catalog::apply(const CreateRecord& record) {
  const VolumeSpec& spec = record.spec;
  const DiskId id{next_id_++};
  Volume& made = *(volumes_[raw(id)] = std::make_unique<Volume>());
  made = {.id = id,
          .family = id,
          .name = spec.name,
          .uuid = record.uuid,
          .created = record.time,
          .sector_size = spec.sector_size,
          .masks = spec.masks,
          .labels = spec.labels,
          .attributes = spec.attributes};
  names_.emplace(made.name, &made);

  Version* source = record.source == DiskId::kNone ? nullptr : *disk(record.source);
  const bool from_head = source != nullptr && source->state == State::kHead;
  if (source != nullptr) {
    Volume& origin = *source->volume;
    made.family = origin.family;
    made.sector_size = origin.sector_size;
    made.masks.insert(made.masks.end(), origin.masks.begin(), origin.masks.end());
    made.masks = merged(std::move(made.masks));
    if (from_head) doom(freeze(origin));
  }
  Version& first = begin_head(made, source);
  first.size = std::max(first.size, spec.size);
  if (from_head) first.cloned_from = record.source;
  made.thick = spec.thick;
  made.provisional = spec.provisional;
  update_owed(made);
  touch(made);
  return {id};
}

std::vector<DiskId> Catalog::apply(const ChangeRecord& record) {
  const VolumeChange& change = record.change;
  Volume& changed = *volume(record.volume);
  names_.erase(changed.name);
  changed.name = change.name.value_or(changed.name);
  names_.emplace(changed.name, &changed);
  changed.head->size = change.size.value_or(changed.head->size);
  changed.thick = change.thick.value_or(changed.thick);
  changed.provisional = changed.provisional && !change.publish;
  changed.labels = edited(changed.labels, change.labels);
  changed.attributes = edited(changed.attributes, change.attributes);
  update_owed(changed);
  touch(changed);
  touch(*changed.head);
  return {};
}

std::vector<DiskId> Catalog::apply(const SnapshotRecord& record) {
  std::vector<DiskId> made;
  for (const SnapshotRecord::Item& item : record.items) {
    Version& frozen = freeze(*volume(item.spec.volume));
    frozen.attributes = item.spec.attributes;
    name_snapshot(frozen, item.spec.name, item.uuid, record.time);
    made.push_back(frozen.id);
  }
  return made;
}

std::vector<DiskId> Catalog::apply(const RollbackRecord& record) {
  Version& target = *version(record.snapshot);
  Version& abandoned = *target.volume->head;
  begin_head(*target.volume, &target);
  if (record.keep_as) {
    name_snapshot(abandoned, *record.keep_as, record.uuid, record.time);
  } else {
    doom(abandoned);
  }
  return {};
}

std::vector<DiskId> Catalog::apply(const AdoptRecord& record) {
  const AdoptSpec& spec = record.spec;
  Volume& filled = *volume(spec.filled);
  Volume& adopter = *volume(spec.snapshot.volume);
  Version& frozen = *std::exchange(filled.head, nullptr);
  Version* abandoned = adopter.head;
  frozen.volume = &adopter;
  frozen.size = spec.size;
  frozen.attributes = spec.snapshot.attributes;
  name_snapshot(frozen, spec.snapshot.name, record.uuid, spec.created);
  begin_head(adopter, &frozen);
  if (abandoned != nullptr) {
    doom(*abandoned);
    apply(RemoveRecord{filled.id});
  }
  return {frozen.id};
}

std::vector<DiskId> Catalog::apply(const RemoveRecord& record) {
  Volume* owner = volume(record.disk);
  if (owner == nullptr) {
    Version& snapshot = *version(record.disk);
    owner = snapshot.volume;
    snapshot.erase = record.erase;
    doom(snapshot);
  } else {
    if (owner->head != nullptr) doom(*std::exchange(owner->head, nullptr));
    while (record.snapshots == Snapshots::kDelete && !owner->history.empty()) doom(*owner->history.rbegin()->second);
    update_owed(*owner);
    remove_properties(owner->id);
  }
  if (owner->head == nullptr && owner->history.empty()) {
    touch(*owner);
    names_.erase(owner->name);
    volumes_.erase(raw(owner->id));
  }
  return {};
}

std::vector<DiskId> Catalog::apply(const PropertyRecord& record) {
  properties_.erase({record.owner, record.key});
  if (record.value) properties_.emplace(std::pair(record.owner, record.key), *record.value);
  changes_.insert({EntryKind::kProperty, raw(record.owner), record.key});
  return {};
}

void Catalog::remove_provisional() {
  for (const DiskInfo& info : volumes({}, SIZE_MAX)) {
    if (info.provisional) apply(RemoveRecord{info.id, Snapshots::kDelete});
  }
}

void Catalog::make_ghost() {
  Version& ghost = *doomed_.front();
  doomed_.pop_front();
  ++deletions_;
  ghost.state = State::kGhost;
  ghost.root = {};
  untidy_.insert(ghost.id);
  touch(ghost);
}

void Catalog::tidy() {
  while (!untidy_.empty()) {
    Version& ghost = *version(untidy_.extract(untidy_.begin()).value());
    if (ghost.children.size() > 1) continue;
    if (!ghost.children.empty()) {
      Version& heir = *ghost.children[0];
      heir.watermark = ghost.watermark;
      heir.owned += ghost.owned;
      if (heir.cloned_from == DiskId::kNone) heir.cloned_from = ghost.cloned_from;
      link(heir, ghost.parent);
      touch(heir);
    }
    if (ghost.parent != nullptr && ghost.parent->state == State::kGhost) untidy_.insert(ghost.parent->id);
    link(ghost, nullptr);
    touch(ghost);
    versions_.erase(ghost.id);
  }
}

std::set<EntryKey> Catalog::cut() {
  for (const EntryKey& key : changes_) {
    Version* changed = key.kind == EntryKind::kVersion ? version(DiskId{key.id}) : nullptr;
    if (changed != nullptr) changed->changed = false;
  }
  return std::exchange(changes_, {});
}

std::optional<std::string> Catalog::encode_entry(const EntryKey& key) const {
  const DiskId id{key.id};
  if (key.kind == EntryKind::kProperty) return property(id, key.name);
  if (key.kind == EntryKind::kVolume && volume(id) != nullptr) return encode(*volume(id));
  const Version* found = key.kind == EntryKind::kVersion ? version(id) : nullptr;
  if (found == nullptr) return std::nullopt;
  const auto id_of = [](const auto* item) { return item != nullptr ? item->id : DiskId::kNone; };
  return encode(*found, id_of(found->parent), id_of(found->volume));
}

bool Catalog::restore_entry(const EntryKey& key, const std::string& value) {
  const DiskId id{key.id};
  if (key.kind == EntryKind::kProperty) return properties_.emplace(std::pair(id, key.name), value).second;
  if (key.id == 0 || key.id >= next_id_ || !key.name.empty() || volume(id) != nullptr) return false;
  if (key.kind == EntryKind::kVersion) return restore_version(id, value);
  Volume& restored = *(volumes_[key.id] = std::make_unique<Volume>());
  restored.id = id;
  return key.kind == EntryKind::kVolume && decode(value, restored) && check_name(restored.name) &&
         (restored.sector_size == 512 || restored.sector_size == 4096) &&
         names_.emplace(restored.name, &restored).second;
}

// A parent has a lower id than its children, so it is here already.
bool Catalog::restore_version(DiskId id, const std::string& value) {
  auto made = std::make_unique<Version>();
  Version& restored = *made;
  DiskId parent_id{};
  DiskId volume_id{};
  if (!decode(value, restored, parent_id, volume_id) || restored.state > State::kGhost) return false;
  Version* parent = version(parent_id);
  Volume* owner = volume(volume_id);
  const Root& root = restored.root;
  if ((parent == nullptr) != (parent_id == DiskId::kNone) || (parent != nullptr && parent->state == State::kHead) ||
      (owner != nullptr) != (restored.state < State::kDoomed) || root.height < 1 ||
      root.height > geometry_.max_height() || (root.pointer && root.pointer.checksum() == Pointer::kUnsealed) ||
      restored.size == 0 || restored.size > kMaxVolumeSize) {
    return false;
  }
  restored.id = id;
  restored.volume = owner;
  link(restored, parent);
  versions_.emplace(id, std::move(made));
  switch (restored.state) {
    case State::kHead:
      if (std::exchange(owner->head, &restored) != nullptr) return false;
      update_owed(*owner);
      return true;
    case State::kSnapshot:
      if (!check_snapshot_name(*owner, restored.name)) return false;
      list_snapshot(restored);
      return true;
    case State::kDoomed:
      doomed_.push_back(&restored);
      return true;
    case State::kDying:
      doomed_.push_front(&restored);
      return doomed_.size() == 1 || doomed_[1]->state != State::kDying;
    default:
      untidy_.insert(id);
      return true;
  }
}

}  // namespace coppice::engine
