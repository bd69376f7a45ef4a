#include "server/iscsi/lookout.h"

#include <gtest/gtest.h>

namespace coppice::server {
namespace {

using namespace std::chrono_literals;

// The time spent polling, for each of many commands that come `gap` after the last answer.
Duration polled_per_command(bool lone, Duration gap) {
  constexpr int kCommands = 3200;
  Lookout lookout;
  Duration polled{};
  for (int command = 0; command < kCommands; ++command) {
    const Instant answered(command * gap);
    lookout.received(lone, answered);
    for (Instant now = answered; now < answered + gap && lookout.polls(now); now += 1us) polled += 1us;
  }
  return polled / kCommands;
}

TEST(Lookout, PollsOnlyForANearHostThatSendsOneCommandAtATime) {
  EXPECT_GT(polled_per_command(true, 30us), 29us);
  EXPECT_LT(polled_per_command(true, 300us), 3us);
  EXPECT_EQ(polled_per_command(false, 30us), 0us);
}

}  // namespace
}  // namespace coppice::server
