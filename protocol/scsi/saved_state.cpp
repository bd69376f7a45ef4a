#include "protocol/scsi/saved_state.h"

#include "protocol/scsi/wire.h"

namespace coppice::scsi {
namespace {

constexpr std::array<char, 4> kMagic = {'C', 'P', 'L', 'U'};
constexpr std::uint16_t kVersion = 1;

// Followed by the boot id, the sanitize pattern and the registrants. Each text has a 16-bit length before it.
struct Header {
  std::array<char, 4> magic;
  Be16 version;
  std::uint8_t flags, modes, saved_modes, reservation_type;
  Be16 registrants;
  Be32 generation;
};
static_assert(kIsLayout<Header, 16>);

constexpr std::uint8_t kSavedAptpl = 0x01;
constexpr std::uint8_t kSanitizing = 0x02;
constexpr std::uint8_t kUnrestrictedExit = 0x04;

// Followed by the initiator port's name and the target's.
struct RegistrantRecord {
  Be64 key;
  Be16 portal_group;
  std::uint8_t reserver;
};
static_assert(kIsLayout<RegistrantRecord, 11>);

constexpr std::uint8_t kCacheOff = 0x01;
constexpr std::uint8_t kWriteProtect = 0x02;
constexpr std::uint8_t kDescriptorSense = 0x04;

std::uint8_t pack(const Modes& modes) {
  return bit_if(modes.cache_off, kCacheOff) | bit_if(modes.write_protect, kWriteProtect) |
         bit_if(modes.descriptor_sense, kDescriptorSense);
}

Modes unpack(std::uint8_t bits) {
  return {.cache_off = (bits & kCacheOff) != 0,
          .write_protect = (bits & kWriteProtect) != 0,
          .descriptor_sense = (bits & kDescriptorSense) != 0};
}

void put_text(Writer& out, std::string_view text) { out.put(Be16(text.size())).append(to_bytes(text)); }
std::string get_text(Reader& in) { return std::string(to_text(in.take(in.get<Be16>()))); }

}  // namespace

std::string SavedState::encode(std::string_view boot_id) const {
  const std::uint8_t flags = bit_if(reservations.aptpl, kSavedAptpl) | bit_if(sanitize.has_value(), kSanitizing) |
                             bit_if(sanitize && sanitize->unrestricted_exit, kUnrestrictedExit);
  Writer out(Header{.magic = kMagic,
                    .version = kVersion,
                    .flags = flags,
                    .modes = pack(modes),
                    .saved_modes = pack(saved_modes),
                    .reservation_type = static_cast<std::uint8_t>(reservations.type),
                    .registrants = reservations.registrants.size(),
                    .generation = reservations.generation});
  put_text(out, boot_id);
  put_text(out, sanitize ? sanitize->pattern : "");
  for (const auto& [ports, key, reserver] : reservations.registrants) {
    out.put(RegistrantRecord{.key = key, .portal_group = ports.portal_group, .reserver = bit_if(reserver, 1)});
    put_text(out, ports.initiator);
    put_text(out, ports.target);
  }
  return std::string(to_text(out.bytes()));
}

std::optional<SavedState> SavedState::decode(std::string_view bytes, std::string_view boot_id) {
  SavedState state;
  if (bytes.empty()) return state;

  Reader in(to_bytes(bytes));
  const auto header = in.get<Header>();
  const std::string saved_in_boot = get_text(in);
  std::string pattern = get_text(in);
  if (header.registrants > Reservations::kMaxRegistrants) return std::nullopt;
  state.modes = unpack(header.modes);
  state.saved_modes = unpack(header.saved_modes);
  if ((header.flags & kSanitizing) != 0) {
    state.sanitize = SanitizeOrder{std::move(pattern), (header.flags & kUnrestrictedExit) != 0};
  }
  Reservations& reservations = state.reservations;
  reservations.generation = header.generation;
  reservations.type = ReservationType{header.reservation_type};
  reservations.aptpl = (header.flags & kSavedAptpl) != 0;
  reservations.registrants.resize(header.registrants);
  for (auto& [ports, key, reserver] : reservations.registrants) {
    const auto record = in.get<RegistrantRecord>();
    ports = {.initiator = get_text(in), .target = get_text(in), .portal_group = record.portal_group};
    key = record.key;
    reserver = record.reserver != 0;
  }
  // Encoding it again catches a wrong magic or version, unknown bits, and missing or surplus bytes.
  if (!reservations.consistent() || state.encode(saved_in_boot) != bytes) return std::nullopt;

  if (saved_in_boot != boot_id) {
    if (!reservations.aptpl) reservations = {};
    reservations.generation = 0;
    state.modes = state.saved_modes;
  }
  return state;
}

}  // namespace coppice::scsi
