// MODE SENSE and MODE SELECT, 6 and 10 (SPC-4, SBC-3).
#include "protocol/scsi/commands.h"

namespace coppice::scsi {
namespace {

struct Mode6Cdb {
  std::uint8_t opcode, flags, page, subpage, length, control;
};

struct Mode10Cdb {
  std::uint8_t opcode, flags, page, subpage;
  Reserved<3> reserved;
  Be16 length;
  std::uint8_t control;
};
static_assert(kIsLayout<Mode6Cdb, 6> && kIsLayout<Mode10Cdb, 10>);

struct Header6 {
  std::uint8_t data_length, medium_type, device, descriptors_length;
};

struct Header10 {
  Be16 data_length;
  std::uint8_t medium_type, device, long_lba, reserved;
  Be16 descriptors_length;
};
static_assert(kIsLayout<Header6, 4> && kIsLayout<Header10, 8>);

struct ShortDescriptor {
  Be32 sectors, sector_size;
};

struct LongDescriptor {
  Be64 sectors;
  Reserved<4> reserved;
  Be32 sector_size;
};
static_assert(kIsLayout<ShortDescriptor, 8> && kIsLayout<LongDescriptor, 16>);

// A page with its fixed values. The second byte is the length of the rest.
using PageBytes = std::array<std::uint8_t, 40>;

constexpr std::uint8_t kCaching = 0x08;
constexpr std::uint8_t kControlPage = 0x0A;
constexpr std::uint8_t kAllPages = 0x3F;
constexpr std::uint8_t kSavable = 0x80;

constexpr PageBytes kModePages[] = {
    {0x01, 0x0A, 0, 0, 0, 0, 0, 0x80},  // Error recovery. LBPERE: soft thresholds are reported.
    {kCaching, 0x12},
    // One task set, no log saving, unrestricted reordering, TASK ABORTED for others' aborts, no limit on BUSY.
    {kControlPage, 0x0A, 0x02, 0x10, 0, 0x40, 0, 0, 0xFF, 0xFF},
    {0x1A, 0x26},        // Power conditions: no timers.
    {0x1C, 0x0A, 0x08},  // Informational exceptions: none are reported.
};

// A bit that MODE SELECT can change.
struct Switch {
  std::uint8_t page, byte, bit;
  bool Modes::* field;
  bool inverted = false;
};

constexpr Switch kSwitches[] = {
    {kCaching, 2, 0x04, &Modes::cache_off, true},
    {kControlPage, 2, 0x04, &Modes::descriptor_sense},
    {kControlPage, 4, 0x08, &Modes::write_protect},
};

enum class PageControl : std::uint8_t { kCurrent, kChangeable, kDefault, kSaved };

// An initiator can turn the write cache off, and on again, but never past what the administrator allows it.
bool available(const Switch& it, std::uint8_t page, const Request& request) {
  return it.page == page && (page != kCaching || request.unit().may_cache(*request.path));
}

PageBytes with_values(PageBytes page, const Modes& modes, const Request& request) {
  for (const Switch& it : kSwitches) {
    if (available(it, page[0], request) && modes.*it.field != it.inverted) page[it.byte] |= it.bit;
  }
  return page;
}

PageBytes changeable_bits(const PageBytes& page, const Request& request) {
  PageBytes mask{page[0], page[1]};
  for (const Switch& it : kSwitches) {
    if (available(it, page[0], request)) mask[it.byte] |= it.bit;
  }
  return mask;
}

bool is_short(const Request& request) { return request.row->usage.length == sizeof(Mode6Cdb); }

std::uint16_t length_in_cdb(const Request& request) {
  return is_short(request) ? request.cdb<Mode6Cdb>().length : request.cdb<Mode10Cdb>().length.value();
}

Writer sense_pages(const Request& request, const SavedState& state, std::uint8_t code, PageControl control) {
  Modes modes;
  if (control == PageControl::kCurrent) modes = state.modes;
  if (control == PageControl::kSaved) modes = state.saved_modes;
  Writer pages;
  for (const PageBytes& fixed : kModePages) {
    if (code != kAllPages && code != fixed[0]) continue;
    PageBytes page =
        control == PageControl::kChangeable ? changeable_bits(fixed, request) : with_values(fixed, modes, request);
    page[0] |= kSavable;
    pages.append(bytes_of(page).first(page[1] + 2));
  }
  return pages;
}

// Neither the capacity nor the sector size can be changed; a capacity of zero means as it is.
template <class Descriptor>
bool keeps_geometry(ConstBytes bytes, std::uint64_t sectors, std::uint32_t sector_size) {
  const auto descriptor = load<Descriptor>(bytes);
  return bytes.size() == sizeof descriptor && descriptor.sector_size == sector_size &&
         (descriptor.sectors == 0 || descriptor.sectors == sectors);
}

Outcome take_header(const Request& request, Reader& list) {
  Header10 header{};
  if (is_short(request)) {
    header.descriptors_length = list.get<Header6>().descriptors_length;
  } else {
    header = list.get<Header10>();
  }
  const ConstBytes descriptor = list.take(header.descriptors_length);
  if (list.overrun()) return Sense::kParameterListLength;
  const Unit& unit = request.unit();
  const bool kept = (header.long_lba & 1) != 0
                        ? keeps_geometry<LongDescriptor>(descriptor, unit.sectors(), unit.sector_size())
                        : keeps_geometry<ShortDescriptor>(descriptor, saturate32(unit.sectors()), unit.sector_size());
  if (descriptor.empty() || kept) return {};
  return Outcome::bad_parameter(is_short(request) ? sizeof(Header6) : sizeof(Header10));
}

// Takes the page that starts `position` bytes into the list, and puts its switches into `modes`.
Outcome take_page(const Request& request, Reader& list, std::size_t position, Modes& modes) {
  auto given = load<PageBytes>(list.rest());
  given[0] &= ~kSavable;
  if (list.rest().size() < 2) return Sense::kParameterListLength;
  const auto* fixed = std::ranges::find(kModePages, given[0], [](const PageBytes& page) { return page[0]; });
  if (fixed == std::end(kModePages)) return Outcome::bad_parameter(position);
  if (given[1] != (*fixed)[1]) return Outcome::bad_parameter(position + 1);
  const std::size_t size = list.take(given[1] + 2).size();
  if (list.overrun()) return Sense::kParameterListLength;

  const PageBytes changeable = changeable_bits(*fixed, request);
  for (std::size_t at = 2; at < size; ++at) {
    if ((given[at] & ~changeable[at]) != (*fixed)[at]) return Outcome::bad_parameter(position + at);
  }
  for (const Switch& it : kSwitches) {
    if (available(it, given[0], request)) modes.*it.field = ((given[it.byte] & it.bit) != 0) != it.inverted;
  }
  return {};
}

}  // namespace

Task<Outcome> mode_sense(Request& request) {
  constexpr std::uint8_t kNoDescriptors = 0x08;
  constexpr std::uint8_t kLongLbaAccepted = 0x10;
  constexpr std::uint8_t kWriteProtected = 0x80;
  constexpr std::uint8_t kDpoFua = 0x10;

  const auto cdb = request.cdb<Mode6Cdb>();  // Both lengths of CDB begin alike.
  if (cdb.subpage != 0 && cdb.subpage != 0xFF) co_return Outcome::bad_cdb(offsetof(Mode6Cdb, subpage));
  const Unit& unit = request.unit();
  const SavedState state = unit.state();
  const Writer pages = sense_pages(request, state, cdb.page & kAllPages, static_cast<PageControl>(cdb.page >> 6));
  if (pages.size() == 0) co_return Outcome::bad_cdb(offsetof(Mode6Cdb, page));

  Writer descriptor;
  const bool long_lba = request.flag(kLongLbaAccepted) && !request.flag(kNoDescriptors);
  if (long_lba) {
    descriptor.put(LongDescriptor{.sectors = unit.sectors(), .sector_size = unit.sector_size()});
  } else if (!request.flag(kNoDescriptors)) {
    descriptor.put(ShortDescriptor{saturate32(unit.sectors()), unit.sector_size()});
  }
  const bool protect = request.path->read_only || request.disk().read_only() || state.modes.write_protect;
  const std::uint8_t device = kDpoFua | bit_if(protect, kWriteProtected);
  const std::size_t body = descriptor.size() + pages.size();
  Writer data;
  if (is_short(request)) {
    data.put(Header6{.data_length = static_cast<std::uint8_t>(sizeof(Header6) - 1 + body),
                     .device = device,
                     .descriptors_length = static_cast<std::uint8_t>(descriptor.size())});
  } else {
    data.put(Header10{.data_length = sizeof(Header10) - 2 + body,
                      .device = device,
                      .long_lba = bit_if(long_lba, 1),
                      .descriptors_length = descriptor.size()});
  }
  co_return request.answer(data.append(descriptor.bytes()).append(pages.bytes()), length_in_cdb(request));
}

Task<Outcome> mode_select(Request& request) {
  constexpr std::uint8_t kPageFormat = 0x10;
  constexpr std::uint8_t kSavePages = 0x01;

  ConstBytes bytes;
  CO_TRY(co_await request.receive_list(length_in_cdb(request), bytes));
  Reader list(bytes);
  if (!list.empty()) CO_TRY(take_header(request, list));
  if (!list.empty() && !request.flag(kPageFormat)) co_return Outcome::bad_cdb(1);

  Unit& unit = request.unit();
  const AsyncMutex::Guard guard = co_await unit.lock_state();
  CO_TRY(request.proceed());
  SavedState next = unit.state();
  const Modes before = next.modes;
  while (!list.empty()) CO_TRY(take_page(request, list, bytes.size() - list.rest().size(), next.modes));
  if (request.flag(kSavePages)) next.saved_modes = next.modes;
  // Protection is the whole unit's, and so not for a host that may only read to set or lift.
  const bool protection_changes = next.modes.write_protect != before.write_protect ||
                                  next.saved_modes.write_protect != unit.state().saved_modes.write_protect;
  if (protection_changes && request.path->read_only) co_return Sense::kWriteProtected;
  const bool changed = next.modes != before;
  CO_TRY(co_await unit.commit(std::move(next)));
  if (!changed) co_return {};
  unit.raise(Sense::kModeParametersChanged, request.path);
  // A host that turns the cache off, or protects the disk, will not flush what it wrote before.
  CO_TRY(co_await request.disk().flush());
  co_return {};
}

}  // namespace coppice::scsi
