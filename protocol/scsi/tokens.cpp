#include "protocol/scsi/tokens.h"

#include <openssl/crypto.h>

#include "protocol/scsi/limits.h"

namespace coppice::scsi {

void Tokens::add(const TokenBytes& token, std::vector<Extent> extents, Duration timeout) {
  const std::scoped_lock lock(mutex_);
  if (entries_.size() == kMaxTokens) {
    const auto worth = [](const Entry& entry) { return std::pair(entry.lapsed == Sense::kNone, entry.last_use); };
    const auto least = std::ranges::min_element(entries_, {}, worth);
    lapse(*least, Sense::kTokenCancelled);
    entries_.erase(least);
  }
  entries_.push_back({token, std::move(extents), timeout, Executor::current().now()});
  ++live_;
}

Outcome Tokens::use(const TokenBytes& token, std::vector<Extent>* extents) {
  const std::scoped_lock lock(mutex_);
  Entry* entry = find(token);
  if (entry == nullptr) return Sense::kTokenUnknown;
  const Instant now = Executor::current().now();
  if (now - entry->last_use > entry->timeout) lapse(*entry, Sense::kTokenExpired);
  if (entry->lapsed != Sense::kNone) return entry->lapsed;
  entry->last_use = now;
  if (extents != nullptr) *extents = entry->extents;
  return {};
}

void Tokens::remove(const TokenBytes& token) {
  const std::scoped_lock lock(mutex_);
  if (Entry* entry = find(token)) lapse(*entry, Sense::kTokenDeleted);
}

void Tokens::cancel_all() {
  const std::scoped_lock lock(mutex_);
  for (Entry& entry : entries_) lapse(entry, Sense::kTokenCancelled);
}

void Tokens::cancel_overlapping(const Extent& changed) {
  const Instant now = Executor::current().now();
  const std::scoped_lock lock(mutex_);
  for (Entry& entry : entries_) {
    if (now - entry.last_use > entry.timeout) lapse(entry, Sense::kTokenExpired);
    if (std::ranges::any_of(entry.extents, [&](const Extent& extent) { return extent.overlaps(changed); })) {
      lapse(entry, Sense::kTokenCancelled);
    }
  }
}

Tokens::Entry* Tokens::find(const TokenBytes& token) {
  const auto found = std::ranges::find_if(
      entries_, [&](const Entry& entry) { return CRYPTO_memcmp(entry.token.data(), token.data(), token.size()) == 0; });
  return found == entries_.end() ? nullptr : &*found;
}

void Tokens::lapse(Entry& entry, Sense why) {
  if (entry.lapsed != Sense::kNone) return;
  entry.lapsed = why;
  entry.extents.clear();
  --live_;
}

}  // namespace coppice::scsi
