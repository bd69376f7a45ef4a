"""Images and pools on real block devices: loop devices over files of the test's own. Needs root."""
import os
import subprocess
import unittest

from fixture import MIB, ServerTest


class BlockDevices(ServerTest):
    def attach(self, name, contents):
        (self.folder / name).write_bytes(contents)
        device = subprocess.check_output(["losetup", "--find", "--show", self.folder / name], text=True).strip()
        self.addCleanup(subprocess.run, ["losetup", "--detach", device], check=True)
        return device

    def test_an_export_zeroes_holes_and_comes_back_the_same(self):
        image = os.urandom(MIB) + bytes(2 * MIB) + os.urandom(MIB)
        self.cli("volume", "import", "db", self.attach("in", image))
        self.assertEqual(self.cli_json("volume", "show", "db")["used"], 2 * MIB)

        old = os.urandom(5 * MIB)
        device = self.attach("out", old)
        self.refused(1, "--force", "volume", "export", "db", device)
        self.refused(1, ".", "volume", "export", "db", self.attach("small", old[:MIB]), "--force")
        self.assertTrue((self.folder / "small").read_bytes() == old[:MIB])
        self.cli("volume", "export", "db", device, "--force")
        self.assertTrue((self.folder / "out").read_bytes() == image + old[4 * MIB:])

    def test_a_pool_takes_in_a_block_device_and_grows_with_it(self):
        device = self.attach("member", b"x" * 32 * MIB)
        self.refused(1, "--force", "pool", "add", device)
        self.cli("pool", "add", device, "--force")
        self.refused(1, "enlarge", "pool", "grow", "64MiB", "--device", device)
        os.truncate(self.folder / "member", 64 * MIB)
        subprocess.run(["losetup", "--set-capacity", device], check=True)
        self.cli("pool", "grow", "64MiB", "--device", device)

        image = os.urandom(MIB) * (self.cli_json("pool", "status")["free"] // MIB - 8)
        (self.folder / "in.raw").write_bytes(image)
        self.cli("volume", "import", "db", "in.raw")
        self.crash_and_restart()
        self.cli("volume", "export", "db", "out.raw")
        self.assertTrue((self.folder / "out.raw").read_bytes() == image)
        self.assertIn(image[:4096], (self.folder / "member").read_bytes())
        self.stop()
        self.cli("pool", "check")


if __name__ == "__main__":
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    unittest.main()
