// PDUs and login text, through a session to a disk. A second session stands by, and must come to no harm.
//
// Links: coppice_iscsi raw_initiator
#include "tests/fuzz/input.h"
#include "tests/fuzz/target.h"
#include "tests/iscsi/rig.h"

namespace coppice::fuzz {
namespace {

using namespace testing::raw;

constexpr std::size_t kMostSteps = 48;
constexpr char kSoil = '\xa7';
constexpr char kOrWrite = '\x8b';
constexpr const char* kSecret = "Zq7 the initiator";
constexpr const char* kMutualSecret = "Zq7 the target";
constexpr const char* kSecretMark = "Zq7";

// The first byte of an input.
enum Option : std::uint8_t { kNeedsChap = 1, kInitialR2t = 2, kShortOfMemory = 4, kInPieces = 8 };

// The byte before each PDU. A PDU is a header, a counted data segment and a byte of how many sectors to add to that.
enum Manner : std::uint8_t {
  kAsItIs = 1,     // No length or digest is mended.
  kNumbered = 2,   // It gets the CmdSN that is due.
  kWithProof = 4,  // The right CHAP_R is added.
  kUnread = 8,     // The answers are left waiting.
  kSlowDisk = 16,  // Writes do not finish until a later PDU.
};

class Script {
 public:
  explicit Script(std::uint32_t options) : needs_chap_((options & kNeedsChap) != 0) {
    world_.disk->resize(4 * kMiB);
    world_.listings.assign(12, {kTarget, {"192.0.2.1:3260,1"}});
    if ((options & kShortOfMemory) != 0) world_.budget = std::make_unique<iscsi::Budget>(2 * kMiB);
    bystander_.emplace(world_);
    bystander_->isid = 0xb157;
    bystander_->attach();
    if (needs_chap_) world_.accounts = {{"host", kSecret, "target", kMutualSecret}};
    link_.emplace(world_, iscsi::Session::Settings{1, (options & kInitialR2t) != 0, kMiB});
    if ((options & kInPieces) != 0) link_->chunk = 1021;
  }

  // An input that holds the mark of the secrets may have it echoed. So may the soil, which ORWRITE can also make.
  void run(Input& input, std::string_view whole) {
    guessed_ = whole.find(kSecretMark) != std::string_view::npos;
    own_soil_ = whole.find(kSoil) != std::string_view::npos || whole.find(kOrWrite) != std::string_view::npos;
    for (std::size_t count = 0; count < kMostSteps && !input.empty() && !link_->ending; ++count) step(input);
    world_.disk->hold_writes(false);
    read_answers();
    EXPECT_TRUE(link_->logged_in || world_.disk->space().used == 0) << "it wrote without logging in";
    EXPECT_TRUE(std::ranges::all_of(link_->reason, [](char letter) { return letter >= ' ' && letter <= '~'; }));
    link_.reset();
    EXPECT_TRUE(bystander_->is_quiet());
    bystander_.reset();
    EXPECT_EQ(world_.budget->used(), 0U);
  }

 private:
  void step(Input& input) {
    const std::uint32_t manner = input.number(1);
    Pdu pdu{.header = input.bytes(48)};
    pdu.data = input.counted();
    pdu.data.append(input.number(1) * 512, 'd');
    std::ranges::replace(pdu.data, kSoil, 'd');
    if ((manner & kWithProof) != 0 && challenge_.contains("CHAP_C")) {
      const int algorithm = std::stoi(challenge_["CHAP_A"]);
      pdu.data += text("CHAP_R=" + chap_response(algorithm, challenge_["CHAP_I"], kSecret, challenge_["CHAP_C"]));
      proved_ = true;
    }
    if ((manner & kNumbered) != 0) {
      pdu.set(kCmdSn, link_->cmd_sn);
      if ((pdu[kOpcode] & 0x40) == 0 && pdu[kOpcode] != 0x05) ++link_->cmd_sn;
    }
    world_.disk->hold_writes((manner & kSlowDisk) != 0);
    soil_buffers(1, kSoil);
    link_->transmit((manner & kAsItIs) != 0 ? pdu.header + pdu.data : link_->encode(pdu.set(kLength, 0)));
    if ((manner & kUnread) == 0) read_answers();
  }

  // receive() checks framing, padding, digests, StatSN and the window.
  void read_answers() {
    while (link_->has_output()) {
      const Pdu answer = link_->receive();
      EXPECT_EQ(answer[kOpcode] == 0x23, !link_->logged_in) << "opcode " << answer[kOpcode];
      EXPECT_LE(answer[kMaxCmdSn] + 1 - answer[kExpCmdSn], iscsi::Window::kSize);
      EXPECT_TRUE(guessed_ || answer.data.find(kSecretMark) == std::string::npos) << "it gave a secret away";
      if (answer[kOpcode] == 0x23) take_login(answer);
      const bool soiled = answer.data.find(std::string(12, kSoil)) != std::string::npos;
      EXPECT_TRUE(!soiled || (own_soil_ && answer[kOpcode] != 0x21)) << "leftover bytes in opcode " << answer[kOpcode];
    }
  }

  void take_login(const Pdu& answer) {
    EXPECT_FALSE(refused_) << "a login went on after its refusal";
    EXPECT_LE(answer.data.size(), 8192U);
    refused_ = answer[kLoginStatus] != 0;
    for (const std::string& pair : answer.pairs()) {
      const std::string key = pair.substr(0, pair.find('=')), value = pair.substr(pair.find('=') + 1);
      if (value == "NotUnderstood") continue;
      EXPECT_TRUE(key != "CHAP_R" || proved_) << "the target proved itself to a stranger";
      (key.starts_with("CHAP_") ? challenge_ : link_->agreed)[key] = value;
    }
    if (refused_ || (answer[kFlags] & 0x80) == 0) return;
    EXPECT_TRUE(proved_ || !needs_chap_) << "it left the security stage without the secret";
    link_->logged_in = (answer[kFlags] & 3) == 3;
  }

  World world_;
  std::optional<Link> bystander_, link_;
  std::map<std::string, std::string> challenge_;
  bool needs_chap_;
  bool guessed_ = false;
  bool own_soil_ = false;
  bool proved_ = false;
  bool refused_ = false;
};

std::string step_of(const Pdu& pdu, char sectors = 0, int manner = 0) {
  return static_cast<char>(manner | kNumbered) + pdu.header + counted(pdu.data) + sectors;
}

}  // namespace

std::vector<std::string> seeds() {
  World world;
  Link pen(world);  // Only writes PDUs.
  const auto login = [&](const std::string& keys) {
    return step_of(pen.login_request(kToFullFeature, pen.names() + keys)) + step_of(pen.command(test_unit_ready()));
  };
  const std::string logout = step_of(pen.request(0x06, 0x80));
  const Pdu write = pen.write_command(0, 64 * kKiB), eager = pen.command(write_cdb(0, 2048), 0x21, 2048);
  const std::string data = step_of(Link::data_out(write, "").set(kTransferTag, 0), '\x80');
  const std::string transfers = step_of(write) + data + step_of(pen.read_command(0, 4096)) + step_of(pen.ping("ping"));
  const std::string chap = step_of(pen.login_request(kToOperational, pen.names() + "AuthMethod=CHAP,None")) +
                           step_of(pen.login_request(kInSecurity, "CHAP_A=7,5"));
  std::vector<std::string> seeds{
      '\0' + login("") + transfers + logout,
      '\x08' + login("HeaderDigest=CRC32C DataDigest=CRC32C,None MaxBurstLength=0x10000") + step_of(pen.ping("ping")),
      '\0' + login("InitialR2T=No ImmediateData=Yes FirstBurstLength=2048 X-key=1") + step_of(eager, 1) +
          step_of(Link::data_out(eager, "").set(kTransferTag, kNone).set(kOffset, 512), 3),
      '\x04' + login("MaxRecvDataSegmentLength=262144") + step_of(pen.read_command(0, 2 * kMiB), 0, kUnread) +
          step_of(write, 1, kUnread) + step_of(pen.abort_request(write)),
      '\x01' + chap + step_of(pen.login_request(kSecurityToEnd, "CHAP_N=host"), 0, kWithProof) + transfers,
      '\x01' + chap +
          step_of(pen.login_request(kToOperational, "CHAP_N=host CHAP_I=1 CHAP_C=0bAAECAw=="), 0, kWithProof) +
          step_of(pen.login_request(kToFullFeature, "DefaultTime2Wait=2")) + logout,
      '\x01' + chap + step_of(pen.login_request(kSecurityToEnd, "CHAP_N=host CHAP_R=0x00")),
  };
  for (const int function : {1, 2, 4, 5, 6, 7, 8}) {
    seeds.push_back('\0' + login("") + step_of(pen.write_command(0, 512), 1, kSlowDisk) +
                    step_of(pen.task_request(function), 0, kSlowDisk) + logout);
  }
  pen.target = "";
  const Pdu ask = pen.text_request("SendTargets=All");
  seeds.push_back('\0' + step_of(pen.login_request(kInOperational | kMoreText, pen.names())) +
                  step_of(pen.login_request(kToFullFeature, "MaxRecvDataSegmentLength=512")) + step_of(ask) +
                  step_of(pen.text_request("").set(kTag, ask[kTag]).set(kTransferTag, 1)) + logout);
  return seeds;
}

void check(std::string_view bytes) {
  Input input(bytes);
  Script(input.number(1)).run(input, bytes);
}

}  // namespace coppice::fuzz
