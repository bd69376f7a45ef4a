#include "protocol/scsi/reservations.h"

#include <algorithm>
#include <array>
#include <cstdio>

namespace coppice::scsi {
namespace {

using enum ReservationType;

bool held_by_all(ReservationType type) {
  return type == kWriteExclusiveAllRegistrants || type == kExclusiveAccessAllRegistrants;
}

bool open_to_registrants(ReservationType type) {
  return held_by_all(type) || type == kWriteExclusiveRegistrantsOnly || type == kExclusiveAccessRegistrantsOnly;
}

bool open_to_readers(ReservationType type) {
  return type == kWriteExclusive || type == kWriteExclusiveRegistrantsOnly || type == kWriteExclusiveAllRegistrants;
}

// Where PERSISTENT RESERVE OUT has these fields.
constexpr std::uint16_t kTypeInCdb = 2;
constexpr std::uint16_t kActionKeyInList = 8;
constexpr std::uint16_t kTransportIdInList = 24;

}  // namespace

std::string Ports::target_port() const {
  std::array<char, 16> suffix{};
  std::snprintf(suffix.data(), suffix.size(), ",t,0x%04x", portal_group);
  return target + suffix.data();
}

bool is_valid(ReservationType type) {
  return type == kWriteExclusive || type == kExclusiveAccess || open_to_registrants(type);
}

const Reservations::Registrant* Reservations::find(const Ports& ports) const {
  const auto found = std::ranges::find(registrants, ports, &Registrant::ports);
  return found == registrants.end() ? nullptr : &*found;
}

bool Reservations::holds(const Registrant& registrant) const { return registrant.reserver || held_by_all(type); }

Rights Reservations::rights_of(const Ports& ports) const {
  if (type == kNone) return {};
  const Registrant* registrant = find(ports);
  const bool inside = registrant != nullptr && (registrant->reserver || open_to_registrants(type));
  return {.read = inside || open_to_readers(type), .write = inside};
}

bool Reservations::consistent() const {
  if (std::ranges::count(registrants, 0U, &Registrant::key) != 0) return false;
  const auto reservers = std::ranges::count(registrants, true, &Registrant::reserver);
  if (type == kNone) return reservers == 0;
  return is_valid(type) && !registrants.empty() && reservers == (held_by_all(type) ? 0 : 1);
}

void Reservations::set_key(const Ports& ports, std::uint64_t key, Fallout& fallout) {
  const auto found = std::ranges::find(registrants, ports, &Registrant::ports);
  if (found == registrants.end()) {
    if (key != 0) registrants.push_back({.ports = ports, .key = key});
  } else if (key != 0) {
    found->key = key;
  } else {
    const bool ends_reservation = found->reserver || registrants.size() == 1;
    registrants.erase(found);
    if (!ends_reservation) return;
    if (open_to_registrants(type)) tell_others(ports, Sense::kReservationsReleased, fallout);
    type = kNone;
  }
}

Outcome Reservations::reserve(const Ports& self, ReservationType wanted) {
  if (!is_valid(wanted)) return Outcome::bad_cdb(kTypeInCdb);
  if (type != kNone && (type != wanted || !holds(*find(self)))) return StatusCode::kReservationConflict;
  establish(self, wanted);
  return {};
}

Outcome Reservations::release(const Ports& self, ReservationType named, Fallout& fallout) {
  if (!holds(*find(self))) return {};
  if (named != type) return Sense::kInvalidRelease;
  if (open_to_registrants(type)) tell_others(self, Sense::kReservationsReleased, fallout);
  establish(self, kNone);
  return {};
}

void Reservations::clear(const Ports& self, Fallout& fallout) {
  tell_others(self, Sense::kReservationsPreempted, fallout);
  registrants.clear();
  type = kNone;
}

Outcome Reservations::preempt(const Ports& self, std::uint64_t victim_key, ReservationType wanted, Fallout& fallout) {
  if (victim_key == 0 && !held_by_all(type)) return Outcome::bad_parameter(kActionKeyInList);
  const auto named = [&](const Registrant& other) { return victim_key == 0 || other.key == victim_key; };
  if (std::ranges::none_of(registrants, named)) return StatusCode::kReservationConflict;
  const bool takes_over = victim_key == 0 || std::ranges::any_of(registrants, [&](const Registrant& other) {
                            return other.reserver && named(other);
                          });
  if (takes_over && !is_valid(wanted)) return Outcome::bad_cdb(kTypeInCdb);

  // Only taking the reservation spares the caller's own registration when it has the key that it named.
  const auto victim = [&](const Registrant& other) { return named(other) && !(takes_over && other.ports == self); };
  for (const Registrant& other : registrants) {
    if (!victim(other)) continue;
    fallout.preempted.push_back(other.ports);
    if (other.ports != self) fallout.attentions.emplace_back(other.ports, Sense::kRegistrationsPreempted);
  }
  std::erase_if(registrants, victim);
  if (takes_over) {
    if (wanted != type) tell_others(self, Sense::kReservationsReleased, fallout);
    establish(self, wanted);
  } else if (registrants.empty()) {
    type = kNone;
  }
  return {};
}

Outcome Reservations::move(const Ports& self, const Ports& heir, std::uint64_t heir_key, bool unregister) {
  if (!find(self)->reserver) return StatusCode::kReservationConflict;
  if (heir_key == 0) return Outcome::bad_parameter(kActionKeyInList);
  if (heir.initiator == self.initiator) return Outcome::bad_parameter(kTransportIdInList);
  Fallout none;
  if (find(heir) == nullptr) set_key(heir, heir_key, none);
  establish(heir, type);
  if (unregister) set_key(self, 0, none);
  return {};
}

void Reservations::establish(const Ports& holder, ReservationType wanted) {
  type = wanted;
  for (Registrant& registrant : registrants) {
    registrant.reserver = type != kNone && !held_by_all(type) && registrant.ports == holder;
  }
}

void Reservations::tell_others(const Ports& self, Sense sense, Fallout& fallout) const {
  for (const Registrant& other : registrants) {
    if (other.ports != self) fallout.attentions.emplace_back(other.ports, sense);
  }
}

}  // namespace coppice::scsi
