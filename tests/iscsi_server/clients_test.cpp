// libiscsi itself, and the logins and opening commands of other initiators as their sources and documents give them.
#include <iscsi/iscsi.h>
#include <iscsi/scsi-lowlevel.h>
#include <poll.h>

#include "tests/iscsi_server/rig.h"

namespace coppice::testing::raw {
namespace {

using ::testing::IsEmpty;

using Context = std::unique_ptr<iscsi_context, decltype(&iscsi_destroy_context)>;

class Libiscsi : public ServiceTest {
 protected:
  static Context context(const std::string& name = kHost) {
    Context made(iscsi_create_context(name.c_str()), iscsi_destroy_context);
    iscsi_set_targetname(made.get(), kTarget);
    iscsi_set_session_type(made.get(), ISCSI_SESSION_NORMAL);
    iscsi_set_noautoreconnect(made.get(), 1);
    return made;
  }

  bool connect(const Context& client, std::size_t index = 0) {
    return iscsi_full_connect_sync(client.get(), portal(index).c_str(), 0) == 0;
  }

  static unsigned char* bytes(std::string& data) { return reinterpret_cast<unsigned char*>(data.data()); }

  static void expect_round_trip(const Context& client, std::uint64_t sector, std::string data) {
    const auto size = static_cast<std::uint32_t>(data.size());
    scsi_task* task = iscsi_write16_sync(client.get(), 0, sector, bytes(data), size, 512, 0, 0, 0, 0, 0);
    ASSERT_NE(task, nullptr) << iscsi_get_error(client.get());
    EXPECT_EQ(task->status, SCSI_STATUS_GOOD);
    EXPECT_EQ(task->residual_status, SCSI_RESIDUAL_NO_RESIDUAL);
    scsi_free_scsi_task(task);

    std::string back(size, '\0');
    scsi_iovec part{back.data(), size};
    task = iscsi_read16_iov_sync(client.get(), 0, sector, size, 512, 0, 0, 0, 0, 0, &part, 1);
    ASSERT_NE(task, nullptr) << iscsi_get_error(client.get());
    scsi_free_scsi_task(task);
    EXPECT_TRUE(back == data) << size;
  }
};

TEST_F(Libiscsi, DiscoversEveryTarget) {
  for (int index = 0; index < 300; ++index) add_target("iqn.2026-12.test:" + std::to_string(index));
  start();
  const Context scout = context();
  iscsi_set_session_type(scout.get(), ISCSI_SESSION_DISCOVERY);
  ASSERT_EQ(iscsi_connect_sync(scout.get(), portal().c_str()), 0);
  ASSERT_EQ(iscsi_login_sync(scout.get()), 0) << iscsi_get_error(scout.get());
  iscsi_discovery_address* found = iscsi_discovery_sync(scout.get());
  int count = 0;
  for (const auto* each = found; each != nullptr; each = each->next, ++count) {
    EXPECT_EQ(each->portals->portal, portal() + ",1");
  }
  iscsi_free_discovery_data(scout.get(), found);
  EXPECT_EQ(count, 301);
  EXPECT_EQ(iscsi_logout_sync(scout.get()), 0);
}

TEST_F(Libiscsi, ReadsWhatItWroteInEveryModeOverBothFamilies) {
  options.portals = {"127.0.0.1:0", "[::1]:0"};
  start();
  for (unsigned mode = 0; mode < 4; ++mode) {
    const Context client = context();
    iscsi_set_initial_r2t(client.get(), mode % 2 == 0 ? ISCSI_INITIAL_R2T_NO : ISCSI_INITIAL_R2T_YES);
    iscsi_set_immediate_data(client.get(), mode < 2 ? ISCSI_IMMEDIATE_DATA_YES : ISCSI_IMMEDIATE_DATA_NO);
    iscsi_set_header_digest(client.get(), mode % 3 == 0 ? ISCSI_HEADER_DIGEST_CRC32C : ISCSI_HEADER_DIGEST_NONE);
    ASSERT_TRUE(connect(client, mode % 2)) << iscsi_get_error(client.get());
    for (const std::size_t size : {512UL, 65536UL, kMiB, 4096UL, 3 * kMiB + 512}) {
      expect_round_trip(client, 7, pattern(size, mode + size));
    }
    EXPECT_EQ(iscsi_logout_sync(client.get()), 0);
    EXPECT_THAT(service->sessions(), IsEmpty());
  }
}

TEST_F(Libiscsi, Moves32MebibytesInOneCommand) {
  start();
  const Context client = context();
  ASSERT_TRUE(connect(client));
  expect_round_trip(client, 0, pattern(32 * kMiB));
}

TEST_F(Libiscsi, ChecksTheTargetWithMutualChap) {
  access.targets[0].chap = {{"host", "twelve-bytes", "target", "another-secret"}};
  start();
  for (const auto& [secret, expected, works] :
       {std::tuple("twelve-bytes", "another-secret", true), std::tuple("twelve-bytes", "not-its-secret", false),
        std::tuple("wrong-secret", "another-secret", false)}) {
    const Context client = context();
    iscsi_set_initiator_username_pwd(client.get(), "host", secret);
    iscsi_set_target_username_pwd(client.get(), "target", expected);
    ASSERT_EQ(iscsi_connect_sync(client.get(), portal().c_str()), 0);
    EXPECT_EQ(iscsi_login_sync(client.get()) == 0, works) << iscsi_get_error(client.get());
  }
}

TEST_F(Libiscsi, KeepsHundredsOfCommandsInFlightOnSeveralSessions) {
  options.limits.session_buffers = kMiB;
  start();
  static constexpr std::size_t kStride = 40 * kKiB, kWrites = 300;
  const auto work = [this](std::size_t session) {
    const Context client = context(kHost + std::to_string(session));
    ASSERT_TRUE(connect(client));
    std::size_t good = 0;
    const iscsi_command_cb count = [](iscsi_context* /*client*/, int status, void* task, void* counter) {
      EXPECT_EQ(status, SCSI_STATUS_GOOD);
      scsi_free_scsi_task(static_cast<scsi_task*>(task));
      ++*static_cast<std::size_t*>(counter);
    };
    const std::size_t start = session * kWrites * kStride;
    std::string data = pattern(kWrites * kStride, session + 1);
    for (std::size_t at = 0, turn = 0; at < data.size(); ++turn) {
      const std::size_t size = std::min(turn % 3 == 0 ? 4 * kKiB : kStride, data.size() - at);
      iscsi_write16_task(client.get(), 0, (start + at) / 512, bytes(data) + at, size, 512, 0, 0, 0, 0, 0, count, &good);
      at += size;
    }
    while (iscsi_queue_length(client.get()) > 0) {
      pollfd socket{iscsi_get_fd(client.get()), static_cast<short>(iscsi_which_events(client.get())), 0};
      ASSERT_EQ(poll(&socket, 1, 60'000), 1);
      ASSERT_EQ(iscsi_service(client.get(), socket.revents), 0);
    }
    EXPECT_GE(good, kWrites);
    EXPECT_TRUE(disk().contents(start, data.size()) == data);
  };
  const std::jthread first(work, 0), second(work, 1), third(work, 2);
}

struct Profile {
  const char* name;
  const char* chap_algorithms;
  const char* offers;
  std::uint32_t largest_data_out;
  std::vector<std::pair<const char*, std::size_t>> opening;  // Each CDB, and the length that it expects.
};

void PrintTo(const Profile& profile, std::ostream* out) { *out << profile.name; }

constexpr std::pair<const char*, std::size_t> kReportLuns{"a0 00 00 000000 00001000 00 00", 4096},
    kInquiry{"12 00 00 0024 00", 36}, kPages{"12 01 00 00ff 00", 255}, kSerial{"12 01 80 00ff 00", 255},
    kIdentity{"12 01 83 00ff 00", 255}, kBlockLimits{"12 01 b0 0040 00", 64}, kMedium{"12 01 b1 0040 00", 64},
    kThin{"12 01 b2 0040 00", 64}, kCapacity10{"25", 8}, kCapacity16{"9e 10 0000000000000000 00000020 00 00", 32},
    kAllModes{"1a 00 3f 00 c0 00", 192}, kCaching{"1a 00 08 00 c0 00", 192},
    kFirstSector{"28 00 00000000 00 0001", 512};

const std::vector<Profile> kProfiles = {
    {"Windows",
     "5",
     "HeaderDigest=None,CRC32C DataDigest=None,CRC32C ErrorRecoveryLevel=2 InitialR2T=No ImmediateData=Yes "
     "MaxRecvDataSegmentLength=65536 MaxBurstLength=262144 FirstBurstLength=65536 MaxConnections=32 "
     "DataPDUInOrder=Yes DataSequenceInOrder=Yes DefaultTime2Wait=0 DefaultTime2Retain=60 MaxOutstandingR2T=16",
     65536,
     {kReportLuns, kInquiry, kPages, kSerial, kIdentity, kMedium, kCapacity10, kAllModes, kCaching, kFirstSector}},
    {"Esxi",
     "5",
     "HeaderDigest=None DataDigest=None InitialR2T=No ImmediateData=Yes MaxRecvDataSegmentLength=131072 "
     "FirstBurstLength=262144 MaxBurstLength=262144 MaxOutstandingR2T=1 ErrorRecoveryLevel=0 DefaultTime2Wait=2 "
     "DefaultTime2Retain=0",
     131072,
     {kReportLuns, kInquiry, kPages, kIdentity, kBlockLimits, kThin, kCapacity16, kAllModes, {"16", 0}, {"17", 0}}},
    {"OpenIscsi",
     "8,7,6,5",
     "HeaderDigest=None DataDigest=None DefaultTime2Wait=2 DefaultTime2Retain=0 IFMarker=No OFMarker=No "
     "ErrorRecoveryLevel=0 InitialR2T=No ImmediateData=Yes MaxBurstLength=16776192 FirstBurstLength=262144 "
     "MaxOutstandingR2T=1 MaxConnections=1 DataPDUInOrder=Yes DataSequenceInOrder=Yes MaxRecvDataSegmentLength=262144",
     262144,
     {kInquiry, kReportLuns, kPages, kSerial, kIdentity, kCapacity16, kBlockLimits, kMedium, kThin, kAllModes,
      kCaching}},
    {"Ipxe",
     "5",
     "HeaderDigest=None DataDigest=None MaxConnections=1 InitialR2T=Yes ImmediateData=No MaxRecvDataSegmentLength=8192 "
     "MaxBurstLength=262144 FirstBurstLength=65536 DefaultTime2Wait=0 DefaultTime2Retain=0 MaxOutstandingR2T=1 "
     "DataPDUInOrder=Yes DataSequenceInOrder=Yes ErrorRecoveryLevel=0",
     512,
     {kCapacity10, kFirstSector}},
    {"Edk2",
     "7,5",
     "HeaderDigest=None DataDigest=None ErrorRecoveryLevel=0 MaxConnections=1 InitialR2T=No ImmediateData=Yes "
     "MaxRecvDataSegmentLength=65536 MaxBurstLength=262144 FirstBurstLength=65536 DefaultTime2Wait=2 "
     "DefaultTime2Retain=20 MaxOutstandingR2T=1 DataPDUInOrder=Yes DataSequenceInOrder=Yes",
     65536,
     {kInquiry, kPages, kBlockLimits, kCapacity10, kCapacity16, kFirstSector}},
};

class Initiators : public ServiceTest, public ::testing::WithParamInterface<Profile> {
 protected:
  // EDK2 wants an answer to every key and nothing else, in one response; iPXE gives up on any Reject.
  static void expect_just_answers(Client& client, const std::string& offers) {
    const Pdu response = client.login_step(kToFullFeature, offers);
    EXPECT_EQ(response[kFlags], kToFullFeature);
    std::map<std::string, std::string> unanswered = Pdu{.data = text(offers)}.keys();
    for (const auto& [key, value] : response.keys()) {
      EXPECT_EQ(unanswered.erase(key), 1U) << key << " was not offered";
      EXPECT_TRUE(value != "Reject" && value != "NotUnderstood") << key;
    }
    EXPECT_THAT(unanswered, IsEmpty());
  }
};

TEST_P(Initiators, LogInOpenTheDiskAndUseIt) {
  const Profile& profile = GetParam();
  start();
  for (const bool chap : {false, true}) {
    if (chap) access.targets[0].chap = {{"host", "twelve-bytes"}};
    reload();
    Client client(portal());
    ASSERT_EQ(client.authenticate({"host", "twelve-bytes", profile.chap_algorithms})[kFlags], kToOperational);
    EXPECT_EQ(client.agreed["TargetPortalGroupTag"], "1");
    EXPECT_EQ(client.agreed["AuthMethod"], chap ? "CHAP" : "None");
    EXPECT_EQ(client.agreed["CHAP_C"].starts_with("0x"), chap);
    expect_just_answers(client, profile.offers);
    client.send_segment = profile.largest_data_out;

    const Outcome first = client.run(test_unit_ready());
    EXPECT_TRUE(first.status == 0 || first.sense == "06/29/00") << first.sense;
    for (const auto& [cdb, length] : profile.opening) {
      const Outcome outcome = client.run(from_hex(cdb), length);
      EXPECT_EQ(outcome.status, 0) << cdb << ": " << outcome.sense;
      EXPECT_EQ(std::ssize(outcome.data) - outcome.residual, static_cast<std::int64_t>(length)) << cdb;
    }
    const std::string data = pattern(kMiB + 17408, chap ? 2 : 3);
    EXPECT_EQ(client.write(64, data).residual, 0);
    EXPECT_TRUE(client.read(64, data.size()).data == data);
    EXPECT_EQ(client.ask(client.request(0x46, 0x80))[kOpcode], 0x26U);
    EXPECT_TRUE(client.is_closed());
  }
}

INSTANTIATE_TEST_SUITE_P(Documented, Initiators, ::testing::ValuesIn(kProfiles));

TEST_F(Initiators, WindowsDiscoveryGetsOnlyWhatItOffered) {
  start();
  Client client(portal());
  client.target = "";
  client.isid = 0x01370000;
  EXPECT_EQ(client.login_step(kToOperational, client.names() + "AuthMethod=None").data, text("AuthMethod=None"));
  expect_just_answers(client,
                      "HeaderDigest=None,CRC32C DataDigest=None,CRC32C MaxRecvDataSegmentLength=65536 "
                      "DefaultTime2Wait=0 DefaultTime2Retain=60");
  EXPECT_EQ(client.send_targets().size(), 2U);
}

}  // namespace
}  // namespace coppice::testing::raw
