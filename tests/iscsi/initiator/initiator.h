// An initiator that can send anything. It shares no code with the target: its fields are the RFC's byte offsets.
#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <string_view>
#include <vector>

namespace coppice::testing::raw {

inline constexpr std::uint32_t kNone = 0xffffffff;
inline constexpr const char* kTarget = "iqn.2026-12.test:disks";
inline constexpr const char* kHost = "iqn.2026-12.test:host";

// Login flags.
inline constexpr std::uint8_t kInSecurity = 0x00, kToOperational = 0x81, kSecurityToEnd = 0x83;
inline constexpr std::uint8_t kInOperational = 0x04, kToFullFeature = 0x87, kMoreText = 0x40;

struct Field {
  std::size_t offset, width;
};
inline constexpr Field kOpcode{0, 1}, kFlags{1, 1}, kResponse{2, 1}, kStatus{3, 1}, kVersionMin{3, 1}, kAhsWords{4, 1},
    kLength{5, 3}, kLun{9, 1}, kIsidEnd{10, 4}, kTsih{14, 2}, kTag{16, 4}, kTransferTag{20, 4}, kExpectedLength{20, 4},
    kReferencedTag{20, 4}, kCid{20, 2}, kCmdSn{24, 4}, kStatSn{24, 4}, kExpCmdSn{28, 4}, kMaxCmdSn{32, 4},
    kRefCmdSn{32, 4}, kDataSn{36, 4}, kLoginStatus{36, 2}, kOffset{40, 4}, kResidual{44, 4}, kDesiredLength{44, 4};

struct Pdu {
  std::uint32_t operator[](Field field) const;
  Pdu& set(Field field, std::uint32_t value);
  // Its text, in order or by key.
  std::vector<std::string> pairs() const;
  std::map<std::string, std::string> keys() const;

  std::string header = std::string(48, '\0');
  std::string data;
  std::string extra_header;
};

struct Outcome {
  int status = -1;    // If none came.
  std::string sense;  // As "06/29/00".
  std::string data;
  std::int64_t residual = 0;  // Overflow is positive, underflow negative.
  std::vector<Pdu> pdus;      // All that the target sent for it.
};

struct Credentials {
  std::string user, secret;
  std::string algorithms = "5";
  std::string extra;  // More keys for the request that has the response.
};

// "a=b c=d" as iSCSI text.
std::string text(std::string_view spaced);
std::string from_hex(std::string_view digits);
// A CHAP_R value. `id` and `challenge` are as on the wire.
std::string chap_response(int algorithm, const std::string& id, const std::string& secret,
                          const std::string& challenge);
// Bytes that differ from sector to sector and from seed to seed.
std::string pattern(std::size_t size, unsigned seed = 1);
std::string read_cdb(std::uint32_t sector, std::size_t bytes);
std::string write_cdb(std::uint32_t sector, std::size_t bytes);
inline std::string test_unit_ready() { return from_hex("00"); }

// Everything that it receives is checked for its digests, padding and StatSN.
class Initiator {
 public:
  virtual ~Initiator() = default;

  virtual void transmit(std::string_view bytes) = 0;
  // Whether the target closes the connection without sending anything more.
  virtual bool is_closed() = 0;

  std::string encode(const Pdu& pdu) const;
  void send(const Pdu& pdu) { transmit(encode(pdu)); }
  // Fails the test, and returns a PDU of zeros, if none comes.
  Pdu receive();
  Pdu ask(const Pdu& pdu);

  Pdu login_request(std::uint8_t flags, std::string_view spaced) const;
  // Also adopts what the response agrees to.
  Pdu login_step(std::uint8_t flags, std::string_view spaced);
  // The keys that open a login: to `target`, or for discovery if that is empty.
  std::string names() const;
  // These return the login status, or the last response.
  std::uint32_t login(const std::string& keys = "");
  Pdu authenticate(const Credentials& credentials);
  std::uint32_t login_with(const Credentials& credentials);
  // Logs in, fails the test if it cannot, and clears the unit attention of a new session.
  void attach(const std::string& keys = "");

  // These take the next task tag and, unless immediate, the next CmdSN.
  Pdu request(std::uint8_t opcode, std::uint8_t flags, std::string data = {});
  Pdu command(const std::string& cdb, std::uint8_t flags = 0x81, std::size_t length = 0);
  Pdu read_command(std::uint32_t sector, std::size_t bytes) { return command(read_cdb(sector, bytes), 0xc1, bytes); }
  Pdu write_command(std::uint32_t sector, std::size_t bytes) { return command(write_cdb(sector, bytes), 0xa1, bytes); }
  Pdu ping(std::string data = {}) { return request(0x40, 0x80, std::move(data)).set(kTransferTag, kNone); }
  Pdu text_request(std::string_view spaced) { return request(0x04, 0x80, text(spaced)).set(kTransferTag, kNone); }
  Pdu task_request(std::uint8_t function) { return request(0x42, 0x80 | function).set(kLun, lun); }
  Pdu abort_request(const Pdu& victim);
  static Pdu data_out(const Pdu& ready, std::string data);

  // Whole exchanges, within what was negotiated.
  Outcome run(const std::string& cdb, std::size_t data_in = 0);
  Outcome run(const std::string& cdb, const std::string& data_out);
  Outcome read(std::uint32_t sector, std::size_t bytes) { return run(read_cdb(sector, bytes), bytes); }
  Outcome write(std::uint32_t sector, const std::string& data) { return run(write_cdb(sector, data.size()), data); }
  Outcome finish(const Pdu& command, const std::string& data_out = {});
  std::vector<std::string> send_targets(const std::string& which = "All");
  // A ping is the very next thing to be answered: the session lives, and has nothing else to say.
  bool is_quiet();

  std::string name = kHost;
  std::string target = kTarget;
  std::uint32_t isid = 1;
  std::uint8_t lun = 0;
  std::uint32_t cmd_sn = 0xfffffff0;  // Soon wraps.
  std::uint32_t max_cmd_sn = 0;
  std::uint32_t send_segment = 8192;
  std::map<std::string, std::string> agreed;
  bool logged_in = false;  // Digests apply from then on.

 protected:
  // Fewer bytes if no more come.
  virtual std::string take(std::size_t size) = 0;

 private:
  bool uses(const char* digest) const;
  std::uint32_t number(const char* key, std::uint32_t otherwise) const;
  void check_numbers(const Pdu& pdu);
  void send_burst(const Pdu& command, std::uint32_t transfer_tag, std::size_t offset, std::string_view data);

  std::int64_t stat_sn_ = -1;
  std::uint32_t tag_ = 0;
};

}  // namespace coppice::testing::raw
