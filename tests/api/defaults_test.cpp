// Other tests reach these limits by their names, or make them small. Here they are held to docs/limits.md.
#include <gtest/gtest.h>

#include "server/api/jobs.h"
#include "server/api/retries.h"
#include "server/api/transfers.h"
#include "server/http/server.h"
#include "server/iscsi/service.h"
#include "server/replication/peer.h"
#include "server/replication/receiver.h"

namespace coppice {
namespace {

using namespace std::chrono_literals;

TEST(StatedLimits, OfIscsi) {
  const server::IscsiLimits limits;
  EXPECT_EQ(limits.login_time, 15s);
  EXPECT_EQ(limits.discovery_time, 60s);
  EXPECT_EQ(limits.stall_time, 60s);
  EXPECT_EQ(limits.silence_time, 90s);
  EXPECT_EQ(limits.session_buffers, 16 * kMiB);
  EXPECT_EQ(limits.total_buffers, 512 * kMiB);
}

TEST(StatedLimits, OfTheManagementPort) {
  EXPECT_EQ(http::Limits().head_time, 20s);
  EXPECT_EQ(http::Limits().transfer_time, 120s);
  EXPECT_EQ(api::Retries::kMaxKept, 4096U);
  EXPECT_EQ(api::Jobs::kMaxRunning, 32U);
  EXPECT_EQ(api::Jobs::kMaxKept, 256U);
  EXPECT_EQ(api::Transfers::kIdleLimit, 10min);
}

TEST(StatedLimits, OfReplication) {
  EXPECT_EQ(replication::Receiver::Patience().plain, 3min);
  EXPECT_EQ(replication::Receiver::Patience().resumable, 24h);
  EXPECT_EQ(replication::Peer::kLimits.connect_time, 10s);
  EXPECT_EQ(replication::Peer::kLimits.answer_time, 2min);
}

}  // namespace
}  // namespace coppice
