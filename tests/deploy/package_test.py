"""The .deb, installed by dpkg over a private copy of this machine's folders, and run as its unit says."""
import os
import pathlib
import re
import signal
import socket
import unittest

from machine import DEFAULT_LUN, PATIENCE, PROGRAM, MachineTest

UNIT = pathlib.Path("/lib/systemd/system/coppice.service")
CONFIGURATION = pathlib.Path("/etc/coppice/coppice.yaml")


def unit_values(key):
    return re.findall(f"^{key}=(.*)$", UNIT.read_text(), re.MULTILINE)


class PackageTest(MachineTest):
    def setUp(self):
        super().setUp()
        self.folder.chmod(0o755)
        self.run_ok("cpack", "--config", PROGRAM.parent / "CPackConfig.cmake", "-B", self.folder)
        (self.package,) = self.folder.glob("coppice_*.deb")
        # With an empty /run, the package's scripts find no systemd to talk to.
        self.run_ok("mount", "-t", "tmpfs", "tmpfs", "/run")
        for name in ("etc", "usr", "var") + (() if os.path.islink("/lib") else ("lib",)):
            upper, work = pathlib.Path(f"/run/{name}.upper"), pathlib.Path(f"/run/{name}.work")
            upper.mkdir()
            work.mkdir()
            self.run_ok("mount", "-t", "overlay", "-o", f"lowerdir=/{name},upperdir={upper},workdir={work}", "overlay",
                        f"/{name}")
        # Neither a package nor a pool that this machine really has may take part.
        self.run_ok("dpkg", "--purge", "coppice")
        self.run_ok("rm", "-rf", "/var/lib/coppice", "/etc/coppice")

    def install(self):
        self.run_ok("dpkg", "--no-triggers", "--path-include=/usr/share/*", "--install", self.package)

    def command(self, key, *tracer):
        return ["setpriv", "--reuid", *unit_values("User"), "--regid", *unit_values("Group"), "--clear-groups",
                "--no-new-privs", "env", "-C", *unit_values("WorkingDirectory"), *unit_values("Environment"),
                *tracer, *unit_values(key)[0].split()]

    def system_calls(self, group):
        words = re.findall(r"^\s+([@\w-]+)$", self.run_ok("systemd-analyze", "syscall-filter", group), re.MULTILINE)
        return {call for word in words for call in (self.system_calls(word) if word.startswith("@") else [word])}

    def check_files(self):
        self.assertIn("liburing", self.run_ok("dpkg-query", "--showformat=${Depends}", "--show", "coppice"))
        self.assertIn(".TH", self.run_ok("zcat", "/usr/share/man/man1/coppice.1.gz"))
        self.run_ok("bash", "-c", ". /usr/share/bash-completion/completions/coppice && complete -p coppice")
        for path in ("/usr/share/coppice/coppice.schema.json", "/usr/share/doc/coppice/examples/vmware.yaml",
                     "/etc/systemd/system/multi-user.target.wants/coppice.service"):
            self.assertTrue(os.path.exists(path), path)
        self.assertEqual(self.run_ok("stat", "-c", "%U:%G %a", CONFIGURATION.parent), "root:coppice 750\n")
        self.assertEqual(self.run_ok("systemd-analyze", "verify", "--man=no", "--recursive-errors=no", UNIT), "")
        self.run_ok("systemd-analyze", "security", "--offline=yes", "--threshold=20", UNIT)

    def test_from_installation_to_purge(self):
        self.install()
        self.check_files()

        manager = self.enterContext(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        manager.bind("\0manager")
        manager.settimeout(PATIENCE)
        tracer = self.serve(*self.command("ExecStart", "strace", "-f", "-qq", "-o", "/var/lib/coppice/calls"),
                            env={**os.environ, "NOTIFY_SOCKET": "@manager"})
        self.assertEqual(manager.recv(100), b"READY=1")
        self.check_serves()

        original = CONFIGURATION.read_text()
        CONFIGURATION.write_text(original + "nonsense: 1\n")
        self.assertIn("nonsense", self.attempt(*self.command("ExecReload")).stdout)
        self.assertEqual([str(self.attempt(*self.command("ExecStart")).returncode)],
                         unit_values("RestartPreventExitStatus"))
        edited = original.replace("size: 10GiB", "size: 11GiB")
        CONFIGURATION.write_text(edited)
        self.run_ok(*self.command("ExecReload"))
        self.assertEqual(int(self.run_ok("iscsi-readcapacity16", "--size", DEFAULT_LUN)), 11 << 30)

        calls = pathlib.Path("/var/lib/coppice/calls")
        os.kill(int(calls.read_text().split()[0]), signal.SIGTERM)
        self.assertEqual(tracer.wait(PATIENCE), 0)
        allowed, denied = unit_values("SystemCallFilter")
        made = set(re.findall(r"^\d+ +(\w+)\(", calls.read_text(), re.MULTILINE))
        self.assertIn("accept", " ".join(made))
        self.assertEqual(made - (self.system_calls(allowed) - self.system_calls(denied.lstrip("~"))), set())

        self.install()
        self.assertEqual(CONFIGURATION.read_text(), edited)
        self.run_ok("dpkg", "--no-triggers", "--purge", "coppice")
        self.assertFalse(os.path.exists("/usr/bin/coppice") or CONFIGURATION.exists())
        self.install()
        server = self.serve(*self.command("ExecStart"))
        self.run_ok("qemu-io", "-f", "raw", "-c", "read -P 0x5a 1M 1M", DEFAULT_LUN)
        self.stop(server)


if __name__ == "__main__":
    unittest.main()
