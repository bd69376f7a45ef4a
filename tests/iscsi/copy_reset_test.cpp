// A command that its own session aborts without having asked for that.
#include "tests/iscsi/rig.h"
#include "tests/scsi/cdb.h"

namespace coppice::testing::raw {
namespace {

using CopyAcrossLuns = SessionTest;

TEST_F(CopyAcrossLuns, EndsWithTaskAbortedWhenItsHostResetsTheOtherLun) {
  const auto source = std::make_shared<MemoryDisk>(4 * kMiB);
  const auto unit = [](std::shared_ptr<MemoryDisk> of, std::uint8_t number) {
    return scsi::Lun{scsi::LogicalUnit::create(std::move(of), {.naa = {0x60, number}, .serial = "serial"})};
  };
  scsi->set_luns({{0, unit(disk, 1)}, {1, unit(source, 2)}});
  link.lun = 1;
  link.attach();
  ASSERT_EQ(link.write(0, pattern(2 * kMiB)).status, 0);
  link.lun = 0;
  link.run(test_unit_ready());

  disk->hold_writes(true);
  const Call copy =
      extended_copy(hex("6002") + std::string(14, '\0'), hex("6001") + std::string(14, '\0'), {{{0, 4096}, 0}});
  Pdu command = link.command(copy.cdb, 0xa1, copy.out.size());
  command.data = copy.out;
  link.send(command);
  link.settle();
  ASSERT_EQ(disk->held_writes(), 1U);
  link.send(link.task_request(5).set(kLun, 1));
  link.settle();
  disk->hold_writes(false);

  std::map<std::uint32_t, Pdu> answers;
  for (int count = 0; count < 2; ++count) {
    const Pdu answer = link.receive();
    answers[answer[kOpcode]] = answer;
  }
  EXPECT_EQ(answers[0x21][kStatus], 0x40U);
  EXPECT_EQ(answers[0x21][kTag], command[kTag]);
  EXPECT_TRUE(answers.contains(0x22));
  EXPECT_EQ(disk->space().used, kMiB);
}

}  // namespace
}  // namespace coppice::testing::raw
