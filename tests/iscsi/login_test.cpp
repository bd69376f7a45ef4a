#include "tests/iscsi/rig.h"

namespace coppice::testing::raw {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::Not;

using Login = SessionTest;
using Text = SessionTest;

class Chap : public SessionTest {
 protected:
  Chap() { accounts = {{"first", "first-secret"}, {"host", "twelve-bytes", "target", "another-secret"}}; }
  Credentials right{"host", "twelve-bytes"};
};

void expect_refusal(Link& link, const Pdu& request, std::uint32_t status) {
  const Pdu response = link.ask(request);
  EXPECT_EQ(response[kOpcode], 0x23U);
  EXPECT_EQ(response[kLoginStatus], status) << link.reason;
  EXPECT_EQ(response[kFlags] & 0x80, 0U);
  EXPECT_EQ(response[kIsidEnd], request[kOpcode] == 0x43 ? request[kIsidEnd] : link.isid);
  EXPECT_EQ(response.data, "");
  EXPECT_TRUE(link.is_closed());
}

TEST_F(Login, AnswersEachKeyByItsRule) {
  const std::vector<std::pair<std::string, std::string>> cases = {
      {"HeaderDigest=None,CRC32C", "None"},
      {"HeaderDigest=MD5,CRC32C,None", "CRC32C"},
      {"DataDigest=MD5", "Reject"},
      {"InitialR2T=No", "No"},
      {"InitialR2T=Yes", "Yes"},
      {"InitialR2T=maybe", "Reject"},
      {"ImmediateData=No", "No"},
      {"ImmediateData=Yes", "Yes"},
      {"MaxRecvDataSegmentLength=512", "262144"},
      {"MaxBurstLength=16776192", "1048576"},
      {"MaxBurstLength=0x2000", "8192"},
      {"MaxBurstLength=511", "Reject"},
      {"MaxBurstLength=4294967808", "Reject"},
      {"FirstBurstLength=1048576", "262144"},
      {"FirstBurstLength=65536 MaxBurstLength=4096", "4096"},
      {"MaxConnections=32", "1"},
      {"MaxOutstandingR2T=16", "1"},
      {"ErrorRecoveryLevel=2", "0"},
      {"DefaultTime2Wait=2", "2"},
      {"DefaultTime2Retain=60", "0"},
      {"DataPDUInOrder=No", "Yes"},
      {"DataSequenceInOrder=No", "Yes"},
      {"IFMarker=Yes", "No"},
      {"OFMarkInt=1~65535", "Reject"},
      {"TaskReporting=FastAbort,RFC3720", "RFC3720"},
      {"RDMAExtensions=Yes", "No"},
      {"X-com.example.key=1", "NotUnderstood"},
  };
  for (const auto& [offer, answer] : cases) {
    Link fresh(*this);
    ASSERT_EQ(fresh.login(offer), 0U) << offer;
    EXPECT_EQ(fresh.agreed[offer.substr(0, offer.find('='))], answer) << offer;
  }
}

TEST_F(Login, VolunteersOnlyThePortalGroupTag) {
  const Pdu response = link.login_step(kToFullFeature, link.names() + "InitiatorAlias=desk");
  EXPECT_THAT(response.pairs(), ElementsAre("TargetPortalGroupTag=1"));
  EXPECT_EQ(response[kFlags], kToFullFeature);
  EXPECT_EQ(response[kTsih], 7U);
  EXPECT_EQ(response[kExpCmdSn], link.cmd_sn);
  EXPECT_EQ(response[kMaxCmdSn], link.cmd_sn + 255);
}

TEST_F(Login, CanBeConfiguredToRefuseUnsolicitedData) {
  Link strict(*this, {.initial_r2t = true});
  ASSERT_EQ(strict.login("InitialR2T=No"), 0U);
  EXPECT_EQ(strict.agreed["InitialR2T"], "Yes");
}

TEST_F(Login, MayGoFromTheSecurityStageStraightToWork) {
  EXPECT_EQ(link.login_step(kSecurityToEnd, link.names() + "AuthMethod=None")[kFlags], kSecurityToEnd);
  EXPECT_TRUE(link.is_quiet());
}

TEST_F(Login, RefusesABadFirstRequest) {
  const std::string names = link.names();
  const auto request = [&](const std::string& keys) { return link.login_request(kToFullFeature, keys); };
  Pdu unterminated = request(names);
  unterminated.data.pop_back();
  std::string many_keys = names;
  for (int index = 0; index < 300; ++index) many_keys += " X-" + std::to_string(index) + "=1";
  const std::string to_target = std::string(" TargetName=") + kTarget;

  const std::vector<std::pair<Pdu, std::uint32_t>> cases = {
      {request(to_target), 0x0207},
      {request("InitiatorName=iqn.x"), 0x0207},
      {request(names + "SessionType=Boot"), 0x0209},
      {request(names).set(kVersionMin, 1), 0x0205},
      {request("InitiatorName=" + to_target), 0x0200},
      {request("InitiatorName=iqn.a\nb" + to_target), 0x0200},
      {request("InitiatorName=iqn.\xff" + to_target), 0x0200},
      {request("InitiatorName=" + std::string(224, 'a') + to_target), 0x0200},
      {request(names + "NoEquals"), 0x0200},
      {request(names + std::string(64, 'K') + "=1"), 0x0200},
      {request(names + "ImmediateData=Yes ImmediateData=No"), 0x0200},
      {request(names + "MaxRecvDataSegmentLength=0"), 0x0200},
      {request(names + "X-long=" + std::string(8192, 'v')), 0x0200},
      {request(many_keys), 0x0200},
      {unterminated, 0x0200},
      {request(names).set(kFlags, 0x0c), 0x0200},  // Already in the full feature phase.
      {request(names).set(kFlags, 0x84), 0x0200},  // Backwards.
      {request(names).set(kFlags, 0x82), 0x0200},  // To a stage that does not exist.
      {request(names).set(kFlags, 0xc7), 0x0200},  // Both moving on and continuing.
  };
  for (const auto& [pdu, status] : cases) {
    SCOPED_TRACE(iscsi::quote(pdu.data));
    Link fresh(*this);
    expect_refusal(fresh, pdu, status);
    EXPECT_THAT(fresh.reason, Not(HasSubstr("\n")));
  }
}

TEST_F(Login, NothingMayChangeMidway) {
  const auto request = [&](const std::string& keys) { return link.login_request(kToFullFeature, keys); };
  for (const Pdu& second :
       {request("InitiatorName=iqn.2026-12.test:other"), request("TargetName=iqn.2026-12.test:other"),
        request("SessionType=Discovery"), request("").set(kIsidEnd, 2), request("").set(kCid, 9),
        request("MaxBurstLength=512"), request("").set(kFlags, kToOperational)}) {
    Link fresh(*this);
    ASSERT_EQ(fresh.login_step(kInOperational, fresh.names() + "MaxBurstLength=4096")[kLoginStatus], 0U);
    expect_refusal(fresh, second, 0x0200);
  }
  link.target = "";
  link.login_step(kToOperational, link.names());
  expect_refusal(link, request(std::string("SessionType=Normal TargetName=") + kTarget), 0x0200);
}

TEST_F(Login, NamesMayBeRepeatedInAnyLetterCase) {
  link.login_step(kToOperational, link.names());
  link.name = "IQN.2026-12.Test:HOST";
  EXPECT_EQ(link.login("SessionType=Normal"), 0U);
}

TEST_F(Login, NoCommandIsTakenBeforeItEnds) {
  Pdu write = link.write_command(0, 512);
  write.data = pattern(512);
  link.send(write);
  EXPECT_TRUE(link.is_closed());

  Link midway(*this);
  midway.login_step(kToOperational, midway.names());
  expect_refusal(midway, write, 0x020b);

  Link hasty(*this);
  hasty.send(hasty.login_request(kToFullFeature, hasty.names()));
  expect_refusal(hasty, write, 0x020b);
  EXPECT_EQ(disk->space().used, 0U);
}

TEST_F(Login, RequestAndAnswerMaySpanPdus) {
  std::string keys = link.names();
  for (int index = 0; index < 200; ++index) keys += " X-" + std::string(50, 'k') + std::to_string(index) + "=1";
  const std::string whole = text(keys);
  Pdu first = link.login_request(kInOperational | kMoreText, "");
  first.data = whole.substr(0, 7001);
  const Pdu pause = link.ask(first);
  EXPECT_EQ(pause[kFlags], kInOperational);
  EXPECT_EQ(pause.data, "");

  Pdu second = link.login_request(kToFullFeature, "");
  second.data = whole.substr(7001);
  const Pdu start = link.ask(second);
  EXPECT_EQ(start[kFlags], kInOperational | kMoreText);
  EXPECT_LE(start.data.size(), 8192U);
  const Pdu rest = link.login_step(kToFullFeature, "");
  EXPECT_EQ(rest[kFlags], kToFullFeature);
  EXPECT_EQ(start.keys().size() + rest.keys().size(), 201U);
}

TEST_F(Login, TextAndStepsAreLimited) {
  const Pdu filler = link.login_request(kInOperational | kMoreText, std::string(8191, 'x'));
  for (int count = 0; count < 8; ++count) ASSERT_EQ(link.ask(filler)[kLoginStatus], 0U);
  expect_refusal(link, filler, 0x0200);

  Link endless(*this);
  const Pdu idle = endless.login_request(kInOperational, endless.names());
  for (int count = 0; count < 256; ++count) ASSERT_EQ(endless.ask(idle)[kLoginStatus], 0U);
  expect_refusal(endless, idle, 0x0200);
}

TEST_F(Chap, TakesTheFirstAlgorithmThatItKnows) {
  const std::map<std::string, std::string> cases = {
      {"5", "5"}, {"6", "6"}, {"7,5", "7"}, {"8,7,6,5", "8"}, {"99,5", "5"}};
  for (const auto& [offer, chosen] : cases) {
    Link fresh(*this);
    right.algorithms = offer;
    EXPECT_EQ(fresh.login_with(right), 0U);
    EXPECT_EQ(fresh.agreed["CHAP_A"], chosen);
    EXPECT_TRUE(fresh.is_quiet());
  }
  right.algorithms = "99";
  EXPECT_EQ(link.login_with(right), 0x0201U);
}

TEST_F(Chap, RefusesAWrongUserOrSecretWithoutLoggingIt) {
  for (const Credentials& wrong : {Credentials{"host", "first-secret"}, Credentials{"nobody", "twelve-bytes"},
                                   Credentials{"host", ""}, Credentials{"target", "another-secret"}}) {
    Link fresh(*this);
    EXPECT_EQ(fresh.login_with(wrong), 0x0201U);
    EXPECT_TRUE(fresh.is_closed());
    EXPECT_EQ(fresh.reason, "wrong CHAP user or secret, as user \"" + wrong.user + "\"");
  }
}

TEST_F(Chap, NoStepCanBeSkipped) {
  const std::vector<std::pair<std::uint8_t, std::string>> openings = {
      {kToFullFeature, ""},
      {kInOperational, "AuthMethod=CHAP"},
      {kToOperational, "AuthMethod=None"},
      {kSecurityToEnd, ""},
      {kInSecurity, "CHAP_A=5"},
      {kSecurityToEnd, "AuthMethod=CHAP CHAP_N=host CHAP_R=0x00"}};
  for (const auto& [flags, keys] : openings) {
    Link fresh(*this);
    expect_refusal(fresh, fresh.login_request(flags, fresh.names() + keys), 0x0201);
  }
  for (const char* answer : {"CHAP_N=host", "CHAP_N=host CHAP_R=", "CHAP_N=host CHAP_R=0x", "CHAP_R=0x00", "CHAP_A=5",
                             "AuthMethod=None", "CHAP_I=1 CHAP_C=0x0102030405060708"}) {
    Link fresh(*this);
    fresh.login_step(kInSecurity, fresh.names() + "AuthMethod=CHAP CHAP_A=5");
    expect_refusal(fresh, fresh.login_request(kSecurityToEnd, answer), 0x0201);
  }
  link.login_step(kToOperational, link.names() + "AuthMethod=CHAP");
  EXPECT_EQ(link.login_step(kSecurityToEnd, "")[kFlags], kInSecurity);
  expect_refusal(link, link.login_request(kToFullFeature, ""), 0x0200);
}

TEST_F(Chap, TheTargetProvesItselfWithEveryAlgorithm) {
  for (int algorithm = 5; algorithm <= 8; ++algorithm) {
    Link fresh(*this);
    right.algorithms = std::to_string(algorithm);
    right.extra = "CHAP_I=0xc8 CHAP_C=0bAAECAwQFBgcICQoLDA0ODw==";
    const Pdu response = fresh.authenticate(right);
    EXPECT_EQ(response[kFlags], kToOperational);
    const std::string proof = chap_response(algorithm, "200", "another-secret", "000102030405060708090a0b0c0d0e0f");
    EXPECT_THAT(response.pairs(), ElementsAre("CHAP_N=target", "CHAP_R=" + proof));
  }
}

TEST_F(Chap, RefusesAChallengeReflectedFromThisOrAnotherConnection) {
  Link other(*this);
  other.login_step(kInSecurity, other.names() + "AuthMethod=CHAP CHAP_A=5");
  const std::string echo = " CHAP_I=" + other.agreed["CHAP_I"] + " CHAP_C=" + other.agreed["CHAP_C"];
  right.extra = echo;
  EXPECT_EQ(link.login_with(right), 0x0201U);
  EXPECT_NE(link.agreed["CHAP_C"], other.agreed["CHAP_C"]);
  EXPECT_THAT(link.reason, HasSubstr("reflected"));

  const std::string proof = chap_response(5, other.agreed["CHAP_I"], right.secret, other.agreed["CHAP_C"]);
  expect_refusal(other, other.login_request(kToOperational, "CHAP_N=host CHAP_R=" + proof + echo), 0x0201);
  EXPECT_THAT(other.reason, HasSubstr("reflected"));
}

TEST_F(Chap, RefusesMutualChapThatItCannotAnswerSafely) {
  accounts.push_back({"same", "shared-secret", "target", "shared-secret"});
  const std::string challenge = "CHAP_I=1 CHAP_C=0x0102030405060708";
  for (const Credentials& asking :
       {Credentials{"first", "first-secret", "5", challenge}, Credentials{"same", "shared-secret", "5", challenge},
        Credentials{"host", "twelve-bytes", "5", "CHAP_I=256 CHAP_C=0x01"},
        Credentials{"host", "twelve-bytes", "5", "CHAP_I=1 CHAP_C=0xzz"},
        Credentials{"host", "twelve-bytes", "5", "CHAP_I=1 CHAP_C=0x" + std::string(2050, '1')},
        Credentials{"host", "twelve-bytes", "5", "CHAP_I=1"}}) {
    Link fresh(*this);
    const Pdu response = fresh.authenticate(asking);
    EXPECT_EQ(response[kLoginStatus], 0x0201U);
    EXPECT_EQ(response.data, "");
  }
}

TEST_F(Text, ALongListOfTargetsComesInParts) {
  std::vector<std::string> expected;
  for (int index = 0; index < 100; ++index) {
    listings.push_back({"iqn.2026-12.test:" + std::to_string(index), {"127.0.0.1:3260,1"}});
    expected.insert(expected.end(), {"TargetName=" + listings.back().target, "TargetAddress=127.0.0.1:3260,1"});
  }
  link.target = "";
  ASSERT_EQ(link.login("MaxRecvDataSegmentLength=512"), 0U);
  const Pdu first = link.ask(link.text_request("SendTargets=All"));
  EXPECT_EQ(first[kFlags], kMoreText);
  EXPECT_LE(first.data.size(), 512U);
  EXPECT_EQ(link.send_targets(), expected);  // Which abandons the first exchange.
  EXPECT_THAT(link.send_targets("IQN.2026-12.test:0"), ElementsAre(expected[0], expected[1]));
}

TEST_F(Text, ARequestMaySpanPdus) {
  listings = {{kTarget, {}}};
  link.target = "";
  ASSERT_EQ(link.login(), 0U);
  const Pdu pause = link.ask(link.request(0x04, kMoreText, "SendTar").set(kTransferTag, kNone));
  EXPECT_EQ(pause[kFlags], 0U);
  const Pdu answer =
      link.ask(link.text_request("gets=All").set(kTag, pause[kTag]).set(kTransferTag, pause[kTransferTag]));
  EXPECT_THAT(answer.pairs(), ElementsAre(std::string("TargetName=") + kTarget));
}

TEST_F(Text, ANormalSessionLearnsOnlyOfItsOwnTarget) {
  listings = {{"iqn.2026-12.test:other", {}}, {kTarget, {}}};
  link.attach();
  EXPECT_THAT(link.send_targets("All"), ElementsAre("SendTargets=Reject"));
  EXPECT_THAT(link.send_targets("iqn.2026-12.test:other"), IsEmpty());
  EXPECT_THAT(link.send_targets(""), ElementsAre(std::string("TargetName=") + kTarget));
}

TEST_F(Text, OnlyTheSegmentLengthCanChangeAfterLogin) {
  link.attach();
  const Pdu answer = link.ask(link.text_request("MaxRecvDataSegmentLength=512 DataDigest=CRC32C TargetName=iqn.x"));
  EXPECT_THAT(answer.pairs(), ElementsAre("DataDigest=Reject", "MaxRecvDataSegmentLength=262144", "TargetName=Reject"));
  EXPECT_EQ(link.read(0, 2048).pdus.size(), 4U);
}

TEST_F(Text, BadRequestsAreRejectedAndTheSessionGoesOn) {
  link.attach();
  for (const Pdu& bad :
       {link.text_request("NoEquals"), link.text_request("a=b").set(kTransferTag, 5),
        link.text_request("a=b").set(kFlags, 0xc0), link.text_request("a=" + std::string(65536, 'b'))}) {
    EXPECT_EQ(link.ask(bad)[kOpcode], 0x3fU);
  }
  EXPECT_EQ(link.run(test_unit_ready()).status, 0);
  EXPECT_EQ(link.max_cmd_sn, link.cmd_sn + 255);
}

TEST_F(Text, ADiscoverySessionTakesNoCommands) {
  link.target = "";
  ASSERT_EQ(link.login(), 0U);
  EXPECT_EQ(link.ask(link.read_command(0, 512))[kOpcode], 0x3fU);
  EXPECT_TRUE(link.is_closed());
}

}  // namespace
}  // namespace coppice::testing::raw
