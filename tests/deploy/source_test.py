"""A clone of the last commit, built by the quick start and then installed. ccache has it all from tests/run's build."""
import shutil
import unittest

from machine import SOURCE, MachineTest

COLD_BUILD_SECONDS = 1500


class SourceTest(MachineTest):
    def test_a_clone_builds_serves_and_installs(self):
        (self.folder / "gitconfig").write_text("[safe]\ndirectory = *\n")  # Root may be cloning a user's checkout.
        self.run_ok("env", f"GIT_CONFIG_GLOBAL={self.folder}/gitconfig", "git", "clone", SOURCE.as_uri(), "clone")
        server = self.serve("clone/deploy/quickstart", patience=COLD_BUILD_SECONDS)
        self.check_serves()
        self.stop(server)

        self.run_ok("cmake", "--install", "clone/build", "--prefix", self.folder / "installed")
        shutil.rmtree(self.folder / "clone")
        self.assertTrue((self.folder / "installed/share/man/man1/coppice.1.gz").exists())
        server = self.serve("installed/bin/coppice", "serve")
        self.check_serves()
        self.stop(server)


if __name__ == "__main__":
    unittest.main()
