"""Stands for a fresh machine. The script `isolated` makes the namespaces in which that is safe."""
import os
import pathlib
import subprocess
import sys
import tempfile
import time
import unittest

if os.getpid() != 1:
    sys.exit("Run this through tests/deploy/isolated.")

PROGRAM = pathlib.Path(os.environ.pop("COPPICE"))
SOURCE = pathlib.Path(__file__).resolve().parents[2]
DEFAULT_LUN = "iscsi://127.0.0.1/iqn.2026-12.local.coppice:default/0"
PATIENCE = 300
for variable in [name for name in os.environ if name.startswith("COPPICE_")]:
    del os.environ[variable]


class MachineTest(unittest.TestCase):
    def setUp(self):
        self.folder = pathlib.Path(self.enterContext(tempfile.TemporaryDirectory(prefix="coppice-deploy-")))
        self.run_ok("ip", "link", "set", "lo", "up")

    def attempt(self, *command, **options):
        return subprocess.run(command, cwd=self.folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
                              timeout=PATIENCE, **options)

    def run_ok(self, *command, **options):
        result = self.attempt(*command, **options)
        self.assertEqual(result.returncode, 0, f"{command}\n{result.stdout}")
        return result.stdout

    def serve(self, *command, patience=PATIENCE, **options):
        """Starts a server, and waits for its greeting."""
        log = self.folder / "server.log"
        with open(log, "w") as output:
            server = subprocess.Popen(command, cwd=self.folder, stdout=output, stderr=output, **options)
        self.addCleanup(server.wait)
        self.addCleanup(server.kill)
        deadline = time.monotonic() + patience
        while "Web page:" not in log.read_text():
            self.assertTrue(server.poll() is None and time.monotonic() < deadline, log.read_text())
            time.sleep(0.1)
        return server

    def stop(self, server):
        server.terminate()
        self.assertEqual(server.wait(PATIENCE), 0)

    def check_serves(self, url=DEFAULT_LUN):
        """QEMU's iSCSI driver is libiscsi too."""
        self.assertIn("Vendor:COPPICE", self.run_ok("iscsi-inq", url))
        self.run_ok("qemu-io", "-f", "raw", "-c", "write -P 0x5a 1M 1M", "-c", "read -P 0x5a 1M 1M", url)
