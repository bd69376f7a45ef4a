#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "base/result.h"
#include "protocol/iscsi/text.h"

namespace coppice::iscsi {

struct ChapAccount {
  std::string user;
  std::string secret;
  std::string mutual_user;  // Both empty unless the target can prove itself too.
  std::string mutual_secret;

  bool operator==(const ChapAccount&) const = default;
};

// The security stage of one login: AuthMethod, then CHAP (RFC 7143, section 12.1.3).
class Authentication {
 public:
  // With no accounts, everybody passes.
  explicit Authentication(std::vector<ChapAccount> accounts);

  // Takes the security keys from one request and answers them. A failure ends the login; its message has no secret.
  Status step(Keys& keys, Answer& answer);

  bool started() const { return state_ != State::kMethod; }
  bool passed() const { return accounts_.empty() || account_.has_value(); }
  // Who the initiator proved to be.
  const std::optional<ChapAccount>& account() const { return account_; }

 private:
  enum class State : std::uint8_t { kMethod, kAlgorithm, kResponse, kOver };

  Status choose_method(std::string_view offers, Answer& answer);
  Status challenge(std::string_view algorithms, Answer& answer);
  Status verify(std::string_view user, Keys& keys, Answer& answer);
  Status prove(const ChapAccount& account, std::string_view id, std::string_view challenge, Answer& answer) const;

  std::vector<ChapAccount> accounts_;
  State state_ = State::kMethod;
  const char* hash_ = nullptr;
  char id_ = 0;
  std::string challenge_;
  std::optional<ChapAccount> account_;
};

}  // namespace coppice::iscsi
