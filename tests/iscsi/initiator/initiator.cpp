#include "tests/iscsi/initiator/initiator.h"

#include <gtest/gtest.h>
#include <openssl/evp.h>

#include <algorithm>
#include <array>
#include <cstdio>
#include <random>
#include <sstream>

namespace coppice::testing::raw {
namespace {

std::string crc32c(std::string_view bytes) {
  std::uint32_t crc = 0xffffffff;
  for (const char byte : bytes) {
    crc ^= static_cast<unsigned char>(byte);
    for (int bit = 0; bit < 8; ++bit) crc = (crc >> 1) ^ ((crc & 1) != 0 ? 0x82f63b78 : 0);
  }
  std::string digest;
  for (int shift = 0; shift < 32; shift += 8) digest += static_cast<char>(~crc >> shift);
  return digest;
}

std::string hex(unsigned char byte) {
  std::array<char, 3> digits{};
  std::snprintf(digits.data(), digits.size(), "%02x", byte);
  return digits.data();
}

std::string transfer_cdb(char opcode, std::uint32_t sector, std::size_t bytes) {
  Pdu cdb{.header = std::string(16, '\0')};
  cdb.header[0] = opcode;
  return cdb.set({6, 4}, sector).set({10, 4}, bytes / 512).header;
}

}  // namespace

std::uint32_t Pdu::operator[](Field field) const {
  std::uint32_t value = 0;
  for (const char byte : header.substr(field.offset, field.width))
    value = value << 8 | static_cast<unsigned char>(byte);
  return value;
}

Pdu& Pdu::set(Field field, std::uint32_t value) {
  for (std::size_t index = field.width; index-- > 0; value >>= 8)
    header[field.offset + index] = static_cast<char>(value);
  return *this;
}

std::vector<std::string> Pdu::pairs() const {
  std::vector<std::string> found;
  std::istringstream stream(data);
  for (std::string pair; std::getline(stream, pair, '\0');) found.push_back(pair);
  return found;
}

std::map<std::string, std::string> Pdu::keys() const {
  std::map<std::string, std::string> found;
  for (const std::string& pair : pairs()) {
    const std::size_t equals = pair.find('=');
    EXPECT_TRUE(found.emplace(pair.substr(0, equals), pair.substr(equals + 1)).second) << "repeated: " << pair;
  }
  return found;
}

std::string text(std::string_view spaced) {
  std::string result;
  std::istringstream stream{std::string(spaced)};
  for (std::string pair; std::getline(stream, pair, ' ');) {
    if (!pair.empty()) result += pair + '\0';
  }
  return result;
}

std::string from_hex(std::string_view digits) {
  std::string packed(digits.starts_with("0x") ? digits.substr(2) : digits);
  std::erase(packed, ' ');
  std::string bytes;
  for (std::size_t at = 0; at < packed.size(); at += 2) {
    bytes += static_cast<char>(std::stoi(packed.substr(at, 2), nullptr, 16));
  }
  return bytes;
}

std::string chap_response(int algorithm, const std::string& id, const std::string& secret,
                          const std::string& challenge) {
  const std::array hashes = {EVP_md5(), EVP_sha1(), EVP_sha256(), EVP_sha3_256()};
  const std::string message = static_cast<char>(std::stoi(id)) + secret + from_hex(challenge);
  std::array<unsigned char, EVP_MAX_MD_SIZE> digest{};
  unsigned size = 0;
  EVP_Digest(message.data(), message.size(), digest.data(), &size, hashes.at(algorithm - 5), nullptr);
  std::string response = "0x";
  for (unsigned index = 0; index < size; ++index) response += hex(digest[index]);
  return response;
}

std::string pattern(std::size_t size, unsigned seed) {
  std::minstd_rand random(seed);
  std::string period(std::min<std::size_t>(size, 65521), '\0');  // A prime, so no two sectors line up.
  for (char& byte : period) byte = static_cast<char>(random() >> 8);
  std::string bytes;
  while (bytes.size() < size) bytes.append(period, 0, size - bytes.size());
  return bytes;
}

std::string read_cdb(std::uint32_t sector, std::size_t bytes) { return transfer_cdb('\x88', sector, bytes); }
std::string write_cdb(std::uint32_t sector, std::size_t bytes) { return transfer_cdb('\x8a', sector, bytes); }

bool Initiator::uses(const char* digest) const {
  return logged_in && agreed.contains(digest) && agreed.at(digest) == "CRC32C";
}

std::uint32_t Initiator::number(const char* key, std::uint32_t otherwise) const {
  return agreed.contains(key) ? std::stoul(agreed.at(key)) : otherwise;
}

std::string Initiator::encode(const Pdu& pdu) const {
  Pdu framed{.header = pdu.header};
  if (!pdu.data.empty()) framed.set(kLength, pdu.data.size());
  std::string bytes = framed.set(kAhsWords, pdu.extra_header.size() / 4).header + pdu.extra_header;
  if (uses("HeaderDigest")) bytes += crc32c(bytes);
  const std::string padded = pdu.data + std::string(-pdu.data.size() % 4, '\0');
  return bytes + padded + (uses("DataDigest") && !padded.empty() ? crc32c(padded) : "");
}

Pdu Initiator::receive() {
  Pdu pdu{.header = take(48)};
  if (pdu.header.size() != 48) {
    ADD_FAILURE() << "no PDU came";
    return {};
  }
  if (uses("HeaderDigest")) {
    EXPECT_EQ(take(4), crc32c(pdu.header));
  }
  const std::size_t length = pdu[kLength];
  pdu.data = take(length);
  const std::string padding = take(-length % 4);
  EXPECT_EQ(padding, std::string(-length % 4, '\0'));
  if (uses("DataDigest") && length > 0) {
    EXPECT_EQ(take(4), crc32c(pdu.data + padding));
  }
  check_numbers(pdu);
  return pdu;
}

void Initiator::check_numbers(const Pdu& pdu) {
  if (logged_in) {
    EXPECT_GE(static_cast<std::int32_t>(pdu[kMaxCmdSn] - max_cmd_sn), 0) << "the window went back";
  }
  max_cmd_sn = pdu[kMaxCmdSn];
  if (pdu[kOpcode] == 0x25 && (pdu[kFlags] & 1) == 0) return;
  if (stat_sn_ >= 0) {
    EXPECT_EQ(pdu[kStatSn], stat_sn_);
  }
  stat_sn_ = pdu[kStatSn] + (pdu[kOpcode] == 0x31 ? 0 : 1);
}

Pdu Initiator::ask(const Pdu& pdu) {
  send(pdu);
  return receive();
}

Pdu Initiator::login_request(std::uint8_t flags, std::string_view spaced) const {
  Pdu pdu{.data = text(spaced)};
  return pdu.set(kOpcode, 0x43).set(kFlags, flags).set({8, 1}, 0x40).set(kIsidEnd, isid).set(kCmdSn, cmd_sn);
}

Pdu Initiator::login_step(std::uint8_t flags, std::string_view spaced) {
  Pdu response = ask(login_request(flags, spaced));
  EXPECT_EQ(response[kOpcode], 0x23U);
  agreed.merge(response.keys());
  logged_in = response[kLoginStatus] == 0 && (response[kFlags] & 0x83) == 0x83;
  send_segment = number("MaxRecvDataSegmentLength", 8192);
  return response;
}

std::string Initiator::names() const {
  return "InitiatorName=" + name + (target.empty() ? " SessionType=Discovery " : " TargetName=" + target + " ");
}

std::uint32_t Initiator::login(const std::string& keys) {
  const Pdu response = login_step(kToFullFeature, names() + keys);
  return response[kOpcode] == 0 ? kNone : response[kLoginStatus];
}

Pdu Initiator::authenticate(const Credentials& credentials) {
  Pdu response = login_step(kToOperational, names() + "AuthMethod=CHAP,None");
  if (response[kLoginStatus] != 0 || agreed["AuthMethod"] != "CHAP") return response;
  EXPECT_EQ(response[kFlags], 0U) << "it left the security stage before CHAP";
  response = login_step(kInSecurity, "CHAP_A=" + credentials.algorithms);
  if (response[kLoginStatus] != 0) return response;
  const std::string proof =
      chap_response(std::stoi(agreed["CHAP_A"]), agreed["CHAP_I"], credentials.secret, agreed["CHAP_C"]);
  return login_step(kToOperational, "CHAP_N=" + credentials.user + " CHAP_R=" + proof + " " + credentials.extra);
}

std::uint32_t Initiator::login_with(const Credentials& credentials) {
  const std::uint32_t status = authenticate(credentials)[kLoginStatus];
  return status != 0 ? status : login_step(kToFullFeature, "")[kLoginStatus];
}

void Initiator::attach(const std::string& keys) {
  ASSERT_EQ(login(keys), 0U);
  run(test_unit_ready());
}

Pdu Initiator::request(std::uint8_t opcode, std::uint8_t flags, std::string data) {
  Pdu pdu{.data = std::move(data)};
  return pdu.set(kOpcode, opcode).set(kFlags, flags).set(kTag, ++tag_).set(kCmdSn, opcode >= 0x40 ? cmd_sn : cmd_sn++);
}

Pdu Initiator::command(const std::string& cdb, std::uint8_t flags, std::size_t length) {
  Pdu pdu = request(0x01, flags).set(kLun, lun).set(kExpectedLength, length);
  pdu.header.replace(32, cdb.size(), cdb);
  return pdu;
}

Pdu Initiator::abort_request(const Pdu& victim) {
  return task_request(1).set(kReferencedTag, victim[kTag]).set(kRefCmdSn, victim[kCmdSn]);
}

Pdu Initiator::data_out(const Pdu& ready, std::string data) {
  Pdu pdu{.data = std::move(data)};
  pdu.set(kOpcode, 0x05).set(kFlags, 0x80).set(kTag, ready[kTag]);
  return pdu.set(kTransferTag, ready[kTransferTag]).set(kOffset, ready[kOffset]);
}

Outcome Initiator::run(const std::string& cdb, std::size_t data_in) {
  const Pdu pdu = command(cdb, data_in > 0 ? 0xc1 : 0x81, data_in);
  send(pdu);
  return finish(pdu);
}

Outcome Initiator::run(const std::string& cdb, const std::string& data_out) {
  const std::size_t first_burst = std::min<std::size_t>(number("FirstBurstLength", 65536), data_out.size());
  const std::size_t immediate = agreed["ImmediateData"] == "No" ? 0 : std::min<std::size_t>(first_burst, send_segment);
  const bool unsolicited = agreed["InitialR2T"] == "No" && immediate < first_burst;
  Pdu pdu = command(cdb, unsolicited ? 0x21 : 0xa1, data_out.size());
  pdu.data = data_out.substr(0, immediate);
  send(pdu);
  if (unsolicited) send_burst(pdu, kNone, immediate, std::string_view(data_out).substr(0, first_burst));
  return finish(pdu, data_out);
}

// Sends `data` from `offset` to its end.
void Initiator::send_burst(const Pdu& command, std::uint32_t transfer_tag, std::size_t offset, std::string_view data) {
  std::string bytes;
  for (std::uint32_t data_sn = 0; offset < data.size(); offset += send_segment) {
    Pdu pdu = data_out(command, std::string(data.substr(offset, send_segment)));
    pdu.set(kTransferTag, transfer_tag).set(kOffset, offset).set(kDataSn, data_sn++);
    bytes += encode(pdu.set(kFlags, offset + send_segment >= data.size() ? 0x80 : 0));
  }
  transmit(bytes);
}

Outcome Initiator::finish(const Pdu& command, const std::string& data_out) {
  Outcome outcome;
  for (;;) {
    const Pdu pdu = outcome.pdus.emplace_back(receive());
    if (pdu[kTag] != command[kTag]) {
      ADD_FAILURE() << "opcode " << pdu[kOpcode] << " came for another task";
      return outcome;
    }
    EXPECT_EQ(pdu[kDataSn], outcome.pdus.size() - 1);
    if (pdu[kOpcode] == 0x31) {
      EXPECT_LE(pdu[kDesiredLength], number("MaxBurstLength", 262144));
      const std::size_t end = pdu[kOffset] + pdu[kDesiredLength];
      send_burst(command, pdu[kTransferTag], pdu[kOffset], std::string_view(data_out).substr(0, end));
      continue;
    }
    if (pdu[kOpcode] == 0x25) {
      EXPECT_EQ(pdu[kOffset], outcome.data.size());
      outcome.data += pdu.data;
      if ((pdu[kFlags] & 1) == 0) continue;
    } else if (pdu.data.size() >= 16) {
      outcome.sense = hex(pdu.data[4] & 15) + "/" + hex(pdu.data[14]) + "/" + hex(pdu.data[15]);
    }
    outcome.status = static_cast<int>(pdu[kStatus]);
    const int sign = ((pdu[kFlags] & 4) != 0 ? 1 : 0) - ((pdu[kFlags] & 2) != 0 ? 1 : 0);
    EXPECT_EQ(sign != 0, pdu[kResidual] != 0);
    outcome.residual = sign * std::int64_t{pdu[kResidual]};
    return outcome;
  }
}

std::vector<std::string> Initiator::send_targets(const std::string& which) {
  Pdu whole;
  for (Pdu pdu = text_request("SendTargets=" + which);;) {
    const Pdu response = ask(pdu);
    whole.data += response.data;
    if (response[kOpcode] != 0x24 || (response[kFlags] & 0x80) != 0) return whole.pairs();
    pdu = text_request("").set(kTag, response[kTag]).set(kTransferTag, response[kTransferTag]);
  }
}

bool Initiator::is_quiet() {
  const Pdu pdu = ping();
  const Pdu echo = ask(pdu);
  return echo[kOpcode] == 0x20 && echo[kTag] == pdu[kTag];
}

}  // namespace coppice::testing::raw
