// The rules of persistent reservations (SPC-4), as a value with no locks and no I/O.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "protocol/scsi/sense.h"

namespace coppice::scsi {

inline constexpr std::size_t kMaxIscsiName = 223;

// The two ends of an I_T nexus. It names the same path across logins and restarts.
struct Ports {
  std::string initiator;           // "NAME,i,0xISID".
  std::string target;              // The target's name.
  std::uint16_t portal_group = 0;  // In a Partnership, the port's number within its server's group.

  std::string target_port() const;
  bool operator==(const Ports&) const = default;
};

enum class ReservationType : std::uint8_t {
  kNone = 0,
  kWriteExclusive = 1,
  kExclusiveAccess = 3,
  kWriteExclusiveRegistrantsOnly = 5,
  kExclusiveAccessRegistrantsOnly = 6,
  kWriteExclusiveAllRegistrants = 7,
  kExclusiveAccessAllRegistrants = 8,
};

// Whether a reservation can have this type.
bool is_valid(ReservationType type);

// What a reservation lets one nexus do.
struct Rights {
  bool read = true;
  bool write = true;
};

// What a change means for the other nexuses.
struct Fallout {
  std::vector<std::pair<Ports, Sense>> attentions;
  std::vector<Ports> preempted;
};

// A service action that fails changes nothing. Those that take `self` and no key of its own expect it to be registered.
struct Reservations {
  static constexpr std::size_t kMaxRegistrants = 1024;

  struct Registrant {
    Ports ports;
    std::uint64_t key = 0;
    bool reserver = false;  // It is the one holder. Never set under an all registrants type.

    bool operator==(const Registrant&) const = default;
  };

  const Registrant* find(const Ports& ports) const;
  bool holds(const Registrant& registrant) const;
  Rights rights_of(const Ports& ports) const;
  // Whether the fields agree with each other, as they do after any sequence of the calls below.
  bool consistent() const;

  // Registers, changes the key or, with zero, unregisters.
  void set_key(const Ports& ports, std::uint64_t key, Fallout& fallout);
  Outcome reserve(const Ports& self, ReservationType wanted);
  Outcome release(const Ports& self, ReservationType named, Fallout& fallout);
  void clear(const Ports& self, Fallout& fallout);
  Outcome preempt(const Ports& self, std::uint64_t victim_key, ReservationType wanted, Fallout& fallout);
  Outcome move(const Ports& self, const Ports& heir, std::uint64_t heir_key, bool unregister);

  bool operator==(const Reservations&) const = default;

  std::uint32_t generation = 0;
  ReservationType type = ReservationType::kNone;
  bool aptpl = false;
  std::vector<Registrant> registrants;

 private:
  void establish(const Ports& holder, ReservationType wanted);
  void tell_others(const Ports& self, Sense sense, Fallout& fallout) const;
};

}  // namespace coppice::scsi
