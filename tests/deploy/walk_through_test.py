"""Runs the README's blocks that are marked `<!-- walk-through -->` as one script, beside a bare `coppice serve`."""
import os
import re
import unittest

from machine import PROGRAM, SOURCE, MachineTest

MARK = "<!-- walk-through -->"


class WalkThroughTest(MachineTest):
    def test_every_command_succeeds(self):
        readme = (SOURCE / "README.md").read_text()
        blocks = re.findall(rf"^{MARK}\n+```\w*\n(.*?)^```$", readme, re.MULTILINE | re.DOTALL)
        self.assertEqual(len(blocks), max(1, readme.count(MARK)))
        (self.folder / "build").symlink_to(PROGRAM.parent)
        server = self.serve(PROGRAM, "serve")
        self.run_ok("bash", "-euxo", "pipefail", "-c", "".join(blocks),
                    env={**os.environ, "PATH": f"{PROGRAM.parent}:{os.environ['PATH']}"})
        self.stop(server)


if __name__ == "__main__":
    unittest.main()
