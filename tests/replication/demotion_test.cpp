#include <gmock/gmock.h>

#include "tests/support/initiator.h"
#include "tests/support/test_server.h"

namespace coppice::testing {
namespace {

// The next command of any host would carry it on, over whatever streams had brought.
TEST(Demotion, IsRefusedWhileASanitizeIsUnfinished) {
  TestServer server;
  server.start("volumes: {db: {size: 64MiB, limits: {bandwidth: 64KiB}}}\ntargets: {$TARGET: {luns: {0: db}}}\n");
  const Request overwrite{.cdb = {0x48, 0x81, 0, 0, 0, 0, 0, 0, 5, 0}, .data_out = {1, 0, 0, 1, 'x'}};
  ASSERT_EQ(LunClient(server).insist(overwrite).outcome, "good");
  server.stop();
  server.start();

  EXPECT_THAT(server.refused("volume demote db"), ::testing::HasSubstr("SANITIZE"));
}

}  // namespace
}  // namespace coppice::testing
