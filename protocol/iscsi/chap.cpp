#include "protocol/iscsi/chap.h"

#include <openssl/crypto.h>
#include <openssl/evp.h>

#include <algorithm>
#include <array>

#include "base/random.h"

namespace coppice::iscsi {
namespace {

struct Algorithm {
  std::uint32_t number;
  const char* hash;
};

constexpr auto kAlgorithms = std::to_array<Algorithm>({{5, "MD5"}, {6, "SHA1"}, {7, "SHA256"}, {8, "SHA3-256"}});
constexpr std::size_t kMaxChallenge = 1024;
constexpr std::size_t kMarkSize = 4;

Error refusal(std::string why) { return {ErrorCode::kInvalid, std::move(why)}; }

// Empty if OpenSSL does not provide the hash, as with MD5 in FIPS mode.
std::string hash_of(const char* hash, std::string_view message) {
  std::array<unsigned char, EVP_MAX_MD_SIZE> result{};
  std::size_t size = 0;
  if (EVP_Q_digest(nullptr, hash, nullptr, message.data(), message.size(), result.data(), &size) != 1) return {};
  return {reinterpret_cast<const char*>(result.data()), size};
}

std::string random_bytes(std::size_t size) {
  std::string bytes(size, '\0');
  fill_random(std::as_writable_bytes(std::span(bytes)));
  return bytes;
}

// Our challenges end in a keyed hash of their start, so that we know one again on whichever connection it comes back.
std::string marked(std::string_view start) {
  static const std::string key = random_bytes(32);
  return std::string(start) + hash_of("SHA256", key + std::string(start)).substr(0, kMarkSize);
}

bool is_our_challenge(std::string_view challenge) {
  return challenge.size() > kMarkSize && marked(challenge.substr(0, challenge.size() - kMarkSize)) == challenge;
}

bool same_secret_bytes(std::string_view left, std::string_view right) {
  return !left.empty() && left.size() == right.size() && CRYPTO_memcmp(left.data(), right.data(), left.size()) == 0;
}

}  // namespace

Authentication::Authentication(std::vector<ChapAccount> accounts) : accounts_(std::move(accounts)) {}

Status Authentication::step(Keys& keys, Answer& answer) {
  if (const auto offers = keys.take("AuthMethod")) TRY(choose_method(*offers, answer));
  if (const auto algorithms = keys.take("CHAP_A")) {
    TRY(challenge(*algorithms, answer));
  } else if (const auto user = keys.take("CHAP_N")) {
    TRY(verify(*user, keys, answer));
  }
  for (const Keys::Pair& pair : keys.remaining()) {
    if (pair.key.starts_with("CHAP_")) return refusal("it sent " + quote(pair.key) + " out of turn");
  }
  return {};
}

Status Authentication::choose_method(std::string_view offers, Answer& answer) {
  if (state_ != State::kMethod) return refusal("it sent AuthMethod out of turn");
  const std::string_view method = accounts_.empty() ? "None" : "CHAP";
  if (std::ranges::count(split_list(offers), method) == 0) {
    return refusal(accounts_.empty() ? "it insists on authentication, and no CHAP secret is set"
                                     : "it did not offer CHAP, which is required");
  }
  answer.add("AuthMethod", method);
  state_ = accounts_.empty() ? State::kOver : State::kAlgorithm;
  return {};
}

Status Authentication::challenge(std::string_view algorithms, Answer& answer) {
  if (state_ != State::kAlgorithm) return refusal("it sent CHAP_A out of turn");
  for (const std::string_view offer : split_list(algorithms)) {
    const auto* algorithm = std::ranges::find(kAlgorithms, parse_number(offer).value_or(0), &Algorithm::number);
    const std::size_t size = algorithm == kAlgorithms.end() ? 0 : hash_of(algorithm->hash, "").size();
    if (size == 0) continue;
    hash_ = algorithm->hash;
    id_ = random_bytes(1)[0];
    challenge_ = marked(random_bytes(size - kMarkSize));
    answer.add("CHAP_A", std::to_string(algorithm->number));
    answer.add("CHAP_I", std::to_string(static_cast<unsigned char>(id_)));
    answer.add("CHAP_C", "0x" + to_hex(challenge_));
    state_ = State::kResponse;
    return {};
  }
  return refusal("none of its CHAP algorithms is supported: " + quote(algorithms));
}

Status Authentication::verify(std::string_view user, Keys& keys, Answer& answer) {
  if (state_ != State::kResponse) return refusal("it sent CHAP_N out of turn");
  state_ = State::kOver;
  const std::string response = parse_binary(keys.take("CHAP_R").value_or("")).value_or("");
  const ChapAccount* match = nullptr;
  for (const ChapAccount& account :
       accounts_) {  // All of them, so that the time taken does not tell which users exist.
    const bool right = same_secret_bytes(response, hash_of(hash_, id_ + account.secret + challenge_));
    if (right && account.user == user && match == nullptr) match = &account;
  }
  if (match == nullptr) return refusal("wrong CHAP user or secret, as user " + quote(user));

  const auto id = keys.take("CHAP_I");
  const auto challenge = keys.take("CHAP_C");
  if (id || challenge) TRY(prove(*match, id.value_or(""), challenge.value_or(""), answer));
  account_ = *match;
  return {};
}

Status Authentication::prove(const ChapAccount& account, std::string_view id, std::string_view challenge,
                             Answer& answer) const {
  const auto number = parse_number(id);
  const std::string bytes = parse_binary(challenge).value_or("");
  if (!number || *number > 255 || bytes.empty() || bytes.size() > kMaxChallenge) {
    return refusal("its CHAP challenge is malformed");
  }
  if (is_our_challenge(bytes)) return refusal("it reflected a CHAP challenge of ours");
  if (account.mutual_secret.empty()) return refusal("it asks for mutual CHAP, and no mutual secret is set");
  if (account.mutual_secret == account.secret) return refusal("mutual CHAP needs a different secret in each direction");
  answer.add("CHAP_N", account.mutual_user);
  answer.add("CHAP_R", "0x" + to_hex(hash_of(hash_, static_cast<char>(*number) + account.mutual_secret + bytes)));
  return {};
}

}  // namespace coppice::iscsi
