"""dm-multipath across an active server and its standby, set up as docs/ceph.md says. Run it under ../ceph/cluster."""
import os
import pathlib
import re
import signal
import tempfile
import unittest

from machines import PATIENCE, Guest, Server, Writer, host, wait_until

TARGET = "iqn.2026-12.com.example:guest"
ADDRESSES = "192.0.2.1", "192.0.2.3"
MANUAL = (pathlib.Path(__file__).resolve().parents[2] / "docs/ceph.md").read_text()
MULTIPATH_CONF = re.search(r"^defaults \{.*?(?=^```)", MANUAL, re.DOTALL | re.MULTILINE)[0]
# So that the guest gives up on a frozen server sooner than in ten seconds.
ISCSID_CONF = "node.conn[0].timeo.noop_out_interval = 2\nnode.conn[0].timeo.noop_out_timeout = 3"


class FailoverTest(unittest.TestCase):
    def start_server(self, index):
        pool = (f"{{devices: [{{rbd: rbd/guest, ceph_conf: {os.environ['CEPH_CONF']}, size: 256MiB}}], "
                "failover: {lease: 2s}}")
        configuration = (f"iscsi: {{portals: ['{ADDRESSES[index]}']}}\nvolumes: {{disk: {{size: 32MiB}}}}\n"
                         f"targets: {{{TARGET}: {{allow: [192.0.2.0/24], luns: {{0: disk}}}}}}\n")
        folder = self.enterContext(tempfile.TemporaryDirectory(prefix="coppice-guest-"))
        server = Server(folder, configuration, pool, 8260 + index, standby=index > 0)
        self.addCleanup(server.kill)
        self.addCleanup(lambda: print(server.log()))  # Shown only if the test fails.
        return server

    def test_writes_carry_on_when_the_active_server_is_killed_or_frozen(self):
        Guest.make_network()
        host("ip", "addr", "add", f"{ADDRESSES[1]}/24", "dev", "guest0")
        first, second = self.start_server(0), self.start_server(1)
        guest = Guest()
        self.addCleanup(guest.close)
        guest(f"""
            echo '{ISCSID_CONF}' >/etc/iscsi/iscsid.conf; iscsid
            echo '{MULTIPATH_CONF}' >/etc/multipath.conf; /usr/lib/systemd/systemd-udevd --daemon
        """)
        for address, tag in zip(ADDRESSES, (1, 257)):
            self.assertEqual(guest(f"iscsiadm -m discovery -t sendtargets -p {address}"),
                             f"{address}:3260,{tag} {TARGET}")
        guest("iscsiadm -m node --login")
        wait_until(lambda: guest.attempt("[[ -b /dev/sda && -b /dev/sdb ]]")[0] == 0, "the guest has both paths")
        guest("udevadm settle; multipathd")

        def await_paths(*states):
            """As multipathd's checker has them: a standby is a ghost."""
            script = "multipathd show paths raw format '%m %T'"
            wait_until(lambda: sorted(re.findall(r"^36\w+ (\w+)", guest.attempt(script)[1], re.M)) == sorted(states),
                       f"the paths are {states}")

        await_paths("ready", "ghost")
        writer = Writer(guest, "/dev/dm-0")
        first.kill()
        wait_until(lambda: second.health() == 200, "the standby has taken over")
        writer.expect_writes()

        first.start(standby=True)
        await_paths("ready", "ghost")
        second.process.send_signal(signal.SIGSTOP)
        wait_until(lambda: first.health() == 200, "the first server has taken over again")
        writer.expect_writes()
        second.process.send_signal(signal.SIGCONT)
        self.assertEqual(second.process.wait(PATIENCE), 1)

        writer.finish()
        self.assertNotRegex(guest("dmesg"), r"I/O error,? (on )?dev dm-")
        first.stop()
        first("pool check")


if __name__ == "__main__":
    unittest.main()
