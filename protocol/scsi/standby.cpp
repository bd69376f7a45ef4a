// The LUNs of a standby, which have an identity and a size but no data.
#include "protocol/scsi/session.h"

namespace coppice::scsi {
namespace {

class AbsentDisk final : public Disk {
 public:
  explicit AbsentDisk(const LunOutline& lun)
      : size_(lun.size), sector_size_(lun.sector_size), block_size_(lun.block_size) {}

  // True if that is news.
  bool set_size(std::uint64_t size) { return size_.exchange(size) != size; }

  std::uint64_t size() const override { return size_; }
  std::uint32_t sector_size() const override { return sector_size_; }
  std::uint32_t block_size() const override { return block_size_; }
  bool read_only() const override { return false; }
  bool shared() const override { return true; }
  Space space() const override { return {}; }

  Task<Status> read(std::uint64_t /*offset*/, Bytes /*into*/) override { co_return absent(); }
  Task<Status> write(std::uint64_t /*offset*/, ConstBytes /*data*/, bool /*durable*/) override { co_return absent(); }
  Task<Result<bool>> update(std::uint64_t /*offset*/, std::size_t /*length*/, std::function<bool(Bytes)> /*edit*/,
                            bool /*durable*/) override {
    co_return absent();
  }
  Task<Status> unmap(std::uint64_t /*offset*/, std::uint64_t /*length*/, bool /*durable*/) override {
    co_return absent();
  }
  Task<Status> flush() override { co_return absent(); }
  Task<Result<Run>> run_at(std::uint64_t /*offset*/, std::uint64_t /*limit*/) override { co_return absent(); }
  std::string load_state() const override { return {}; }
  Task<Status> save_state(std::string /*state*/) override { co_return absent(); }

 private:
  static Error absent() { return {ErrorCode::kIo, "another server has the disk"}; }

  std::atomic<std::uint64_t> size_;
  const std::uint32_t sector_size_;
  const std::uint32_t block_size_;
};

Unit& unit_of(const Lun& lun) { return static_cast<Unit&>(*lun.unit); }

}  // namespace

void join_partnership(Target& target, std::shared_ptr<Partnership> partnership) {
  static_cast<TargetDevice&>(target).amend([&](TargetView& view) { view.partnership = std::move(partnership); });
}

Outline outline_of(const Target& target) {
  Outline outline;
  const std::shared_ptr<const TargetView> view = static_cast<const TargetDevice&>(target).view();
  for (const auto& [number, lun] : view->luns) {
    const Unit& unit = unit_of(lun);
    LunOutline& one = outline[number] = {.serial = unit.serial(),
                                         .size = unit.disk().size(),
                                         .sector_size = unit.sector_size(),
                                         .block_size = unit.disk().block_size(),
                                         .read_only = lun.read_only || unit.disk().read_only()};
    std::memcpy(one.naa.data(), unit.naa().data(), unit.naa().size());
  }
  return outline;
}

void stand_by(Target& target, const Outline& outline) {
  auto& device = static_cast<TargetDevice&>(target);
  device.amend([](TargetView& view) { view.standby = true; });
  const Outline before = outline_of(target);
  const std::shared_ptr<const TargetView> view = device.view();
  std::map<std::uint16_t, Lun> luns;
  for (const auto& [number, lun] : outline) {
    const auto old = before.find(number);
    Lun& shown = luns[number] = {.read_only = lun.read_only};
    if (old == before.end() || old->second.naa != lun.naa || old->second.serial != lun.serial) {
      shown.unit = LogicalUnit::create(std::make_shared<AbsentDisk>(lun), {.naa = lun.naa, .serial = lun.serial});
      continue;
    }
    shown.unit = view->luns.at(number).unit;
    if (static_cast<AbsentDisk&>(unit_of(shown).disk()).set_size(lun.size)) shown.unit->capacity_changed();
  }
  device.set_luns(std::move(luns));
}

void hand_over(Target& standby, const std::shared_ptr<Target>& active) {
  static_cast<TargetDevice&>(standby).amend(
      [&](TargetView& view) { view.successor = std::static_pointer_cast<TargetDevice>(active); });
}

}  // namespace coppice::scsi
