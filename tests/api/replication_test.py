"""Scheduled replication between two servers, over TLS."""
import contextlib
import os
import re
import socket
import ssl
import subprocess
import threading
import time
import unittest

from fixture import KIB, MIB, wait_until
from streams import Site


class SecureSite(Site):
    management = "  tls: {cert: server.pem, key: server.key}\n"

    def prepare(self):
        self.make_certificates("server", "stranger")
        self.tls = ssl.create_default_context(cafile=self.folder / "server.pem")


class Cable:
    """Carries connections to a port on loopback, counts what goes there, and can be pulled."""

    def __init__(self, port):
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port = self.listener.getsockname()[1]
        self.carried = 0
        self.breaks_at = float("inf")
        threading.Thread(target=self.accept, args=[port], daemon=True).start()

    def close(self):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def broken(self):
        return self.carried >= self.breaks_at

    def accept(self, port):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self.join, args=[self.listener.accept()[0], port], daemon=True).start()

    def join(self, near, port):
        with contextlib.suppress(OSError), near, socket.create_connection(("127.0.0.1", port)) as far:
            back = threading.Thread(target=self.carry, args=[far, near, 0], daemon=True)
            back.start()
            self.carry(near, far, 1)
            back.join()

    def carry(self, source, sink, weight):
        with contextlib.suppress(OSError):
            while (data := source.recv(64 * KIB)) and not self.broken():
                self.carried += weight * len(data)
                sink.sendall(data)
        for end in (source, sink):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


class Replication(SecureSite):
    def setUp(self):
        super().setUp()
        self.random = self.seeded()
        self.there = self.other(SecureSite)
        self.cable = self.enterContext(contextlib.closing(Cable(self.there.port)))
        self.cli("volume", "create", "db", "1G")

    def link(self, site=None, peer=None, others="", **keys):
        site, peer = site or self, peer or self.there
        keys = {"to": f"https://127.0.0.1:{self.cable.port if peer is self.there else peer.port}", "volumes": "db",
                "token_file": peer.folder / "token", "ca_file": peer.folder / "server.pem", "every": "1h", **keys}
        site.more = "replication:\n  offsite:\n" + "".join(f"    {key}: {value}\n" for key, value in keys.items())
        site.more += others
        site.configure(site.more)
        return site.cli("config", "reload")

    def unlink(self, site):
        site.more = ""
        site.configure()
        site.cli("config", "reload")

    def status(self, site=None):
        return wait_until(lambda: (site or self).api("GET", "/v1/replication"))[0]

    def round(self, site=None):
        """Runs a whole one from now, and gives its error."""
        wait_until(lambda: not self.status(site)["running"])
        (site or self).cli("replication", "run", "offsite")
        return wait_until(lambda: not (status := self.status(site))["running"] and status)["error"]

    def assert_converges(self, site=None, to=None):
        self.assertIsNone(self.round(site))
        self.assertEqual((to or self.there).contents("db"), (site or self).contents("db"))

    def change(self, size=64 * KIB, site=None):
        (site or self).write("db", [(512 * self.random.randrange(1024), self.random.randbytes(size))])

    def test_the_history_arrives_and_the_replica_follows_rollbacks_and_resizes(self):
        for name in "ab":
            self.change()
            self.cli("snapshot", "create", f"db@{name}")
        self.assertIn("link offsite", self.link(every="1s", keep=2))
        first = wait_until(lambda: self.there.snapshots("db")[2:])[0]
        wait_until(lambda: first not in self.there.snapshots("db"))
        self.link(keep=2)
        self.cli("volume", "resize", "db", "2G")
        self.write("db", [(1500 * MIB, b"far" * 512)])
        self.assert_converges()
        self.cli("rollback", "db@a", "--discard")
        self.assert_converges()
        self.cli("volume", "resize", "db", "2G")
        self.assert_converges()

        theirs = self.there.snapshots("db")
        self.assertEqual((theirs[:2], len(theirs)), (["a", "b"], 4))
        self.assertEqual(self.snapshots("db"), ["a", "b", theirs[-1]])
        self.assertEqual(self.there.contents("db@b"), self.contents("db@b"))
        self.refused(1, "replicates db over offsite", "volume", "rename", "db", "other")
        self.refused(1, "no link", "replication", "run", "elsewhere")

    def test_a_broken_link_and_a_killed_sender_resume_and_retention_waits(self):
        self.change(24 * MIB)
        self.cli("volume", "schedule", "db", "1h")
        first = wait_until(lambda: self.snapshots("db"))[0]
        self.cable.breaks_at = 9 * MIB
        self.link()
        wait_until(lambda: self.status()["error"])
        self.assertEqual(self.there.names("/v1/volumes"), [])
        self.assertEqual(self.there.api("GET", "/v1/replicas/db")["partial"]["name"], first)

        self.cli("volume", "schedule", "db", "1s", "--keep-last", "1")
        wait_until(lambda: "schedule: deleted" in self.log())
        self.cli("volume", "schedule", "db", "off")
        self.cable.breaks_at = 18 * MIB
        self.round()
        self.assertTrue(self.cable.broken())
        self.server.kill()
        self.server.wait()
        self.cable.breaks_at = float("inf")
        self.start()

        self.assert_converges()
        self.assertEqual(self.there.snapshots("db")[0], first)
        print(f"24 MiB took {self.cable.carried / MIB:.1f} MiB, with two breaks")
        self.assertLess(self.cable.carried, 32 * MIB)

    def test_it_converges_after_either_is_killed_at_any_point(self):
        self.link(every="1s", keep=1)
        for count in range(int(os.environ.get("REPLICATION_KILLS", "8"))):
            self.change(self.random.choice([4 * KIB, 5 * MIB]))
            carried = self.cable.carried + self.random.choice([0, 1000, 2000, 2 * MIB, 5 * MIB])
            self.api("POST", "/v1/replication/offsite/run")
            deadline = time.monotonic() + 0.3
            while self.cable.carried <= carried and time.monotonic() < deadline:
                time.sleep(0.001)
            time.sleep(self.random.choice([0, 0.002, 0.02]))
            (self.there if count % 2 == 0 else self).crash_and_restart()
        self.link(keep=1)
        self.assert_converges()
        self.assertEqual(self.there.holdings()[:3], (1, 1, self.holdings()[2]))
        self.assertEqual(self.there.snapshots("db"), self.snapshots("db"))
        self.there.assert_sound()
        self.assert_sound()

    def test_a_receiver_killed_midway_keeps_what_it_had(self):
        self.change()
        self.link(bandwidth="2MiB")
        self.assert_converges()
        before, contents = self.there.holdings(), self.there.contents("db")
        self.change(8 * MIB)
        self.cable.breaks_at = self.cable.carried + 3 * MIB // 2
        started = time.monotonic()
        self.assertIn("no answer", self.round())
        self.assertGreater(time.monotonic() - started, 0.6)
        self.there.partial_beyond("db", 0)

        self.there.crash_and_restart()

        self.assertEqual((self.there.holdings(), self.there.contents("db")), (before, contents))
        self.cable.breaks_at = float("inf")
        self.link()
        self.assert_converges()

    def test_lag_and_failures_show_and_the_token_does_not(self):
        (self.folder / "wrong").write_text("not-the-token-of-anyone\n")
        for reason, keys in (("not trusted", {"ca_file": self.there.folder / "stranger.pem"}),
                             ("not trusted.*mismatch", {"to": f"https://localhost:{self.there.port}"}),
                             ("token is wrong", {"token_file": "wrong"}),
                             ("read-only token", {"token_file": self.there.folder / "reader"}),
                             ("no volume missing", {"volumes": "missing"})):
            self.link(**keys)
            self.assertRegex(self.round(), reason)
        self.assertEqual((self.status()["replicated"], self.there.holdings()[0]), (None, 0))

        self.link(prefix="a-")
        self.assertIsNone(self.round())
        replicated = self.there.api("GET", "/v1/snapshots")[-1]
        self.assertEqual((replicated["volume"], replicated["created"]), ("a-db", self.status()["replicated"]))
        self.cable.breaks_at = 0
        self.crash_and_restart()
        wait_until(lambda: self.status()["lag"] >= 1 and self.status()["error"])
        self.assertEqual(self.status()["replicated"], replicated["created"])
        table, metrics = self.cli("replication", "status"), self.api("GET", "/metrics").decode()
        self.assertRegex(table, r"offsite +db +https://\S+ +a-db +20\S+ +\d+s .*failed: no answer")
        samples = dict(re.findall(r'coppice_replication_(\w+){link="offsite",volume="db"} (\d+)', metrics))
        self.assertEqual((samples["failing"], samples["interval_seconds"]), ("1", "3600"))
        self.assertTrue(1 <= int(samples["lag_seconds"]) <= self.status()["lag"])
        subprocess.run(["promtool", "check", "metrics"], input=metrics, text=True, check=True)
        self.assertNotIn(self.there.token, table + metrics + self.link() + self.log() + self.there.log())

    def test_a_replica_that_is_changed_meanwhile(self):
        self.change()
        self.cli("snapshot", "create", "db@nightly")
        self.link()
        self.assert_converges()
        self.cli("snapshot", "delete", "db@nightly")
        self.change()
        self.cli("snapshot", "create", "db@nightly")
        self.assert_converges()
        self.assertIn("passed over db@nightly", self.log())

        for name in self.there.snapshots("db"):
            self.there.cli("snapshot", "delete", f"db@{name}")
        self.io(self.url_of("db"), "discard 0 256k")
        self.assert_converges()
        self.there.cli("volume", "delete", "db", "--with-snapshots")
        self.assert_converges()

        self.there.fill(4 * MIB)
        before = self.there.holdings()
        self.change(8 * MIB)
        self.assertIn("full", self.round())
        self.assertEqual(self.there.holdings(), before)
        self.there.cli("volume", "delete", "filler")
        self.assert_converges()

    def test_losing_the_common_snapshot_costs_the_replica_nothing_recent(self):
        self.cli("volume", "schedule", "db", "1h")
        old = wait_until(lambda: self.snapshots("db"))[0]
        stream = self.stream(f"db@{old}")
        self.cli("volume", "schedule", "db", "off")
        time.sleep(1)
        self.link(keep=1)
        self.assert_converges()
        recent = self.there.snapshots("db")
        self.there.receive("db", stream)
        self.assertEqual(self.there.api("POST", "/v1/replicas/db/prune", {"keep": {"last": 1}})["deleted"], [])

        self.there.cli("snapshot", "delete", f"db@{old}")
        self.cli("snapshot", "delete", f"db@{recent[0]}")
        self.link()
        self.assert_converges()
        self.assertNotIn(old, self.there.snapshots("db"))

    def test_a_link_spares_its_old_snapshot_while_another_link_builds_on_it(self):
        direct = f"https://127.0.0.1:{self.there.port}"
        self.link(to=direct)
        self.assertIsNone(self.round())
        shared = self.snapshots("db")[-1]
        self.there.receive("second-db", self.stream(f"db@{shared}"))
        self.unlink(self)
        self.change(2 * MIB)
        self.cable.breaks_at = MIB
        second = (f"  second: {{to: 'https://127.0.0.1:{self.cable.port}', prefix: second-, volumes: db, every: 1h,\n"
                  f"    token_file: {self.there.folder}/token, ca_file: {self.there.folder}/server.pem}}\n")
        self.configure("replication:\n" + second)
        self.cli("config", "reload")
        wait_until(lambda: self.status()["error"])

        self.link(to=direct, others=second)
        self.assert_converges()
        self.assertIn(shared, self.snapshots("db"))
        self.link(to=direct)
        self.assert_converges()
        self.assertNotIn(shared, self.snapshots("db"))

    def test_a_rival_for_the_name_does_not_disturb_a_transfer(self):
        rival = self.other(SecureSite)
        rival.cli("volume", "create", "db", "1G")
        self.change(4 * MIB)
        self.cable.breaks_at = 3 * MIB
        self.link()
        self.round()
        partial = self.there.partial_beyond("db", 0)
        self.link(rival, to=f"https://127.0.0.1:{self.there.port}")
        self.assertIn("replica of another volume", self.round(rival))
        self.assertEqual((self.there.partial_beyond("db", 0), rival.snapshots("db")), (partial, []))

    def test_a_link_that_never_finishes_a_round_piles_up_no_snapshots(self):
        self.cable.breaks_at = 0
        self.link()
        for _ in range(4):
            self.change(MIB // 2)
            self.cable.breaks_at = self.cable.carried + 3 * MIB // 4 if self.snapshots("db") else MIB // 4
            self.round()
        self.assertGreaterEqual(len(self.there.snapshots("db")), 3)
        self.assertLessEqual(len(self.snapshots("db")), 2)

    def test_a_damaged_block_holds_up_only_the_snapshots_that_have_it(self):
        self.write("db", [(0, b"\x5a" * 4 * KIB)])
        self.cli("snapshot", "create", "db@damaged")
        self.stop()
        with open(self.folder / "pool.img", "r+b") as pool:
            place = next(at for at in range(0, 256 * MIB, 4 * KIB) if pool.read(4 * KIB) == b"\x5a" * 4 * KIB)
            os.pwrite(pool.fileno(), b"!", place)
        self.start()
        self.link()
        self.assertIn("checksum", self.round())
        self.assertEqual((self.snapshots("db"), self.there.holdings()[0]), (["damaged"], 0))
        self.write("db", [(0, b"\x5b" * 4 * KIB)])
        self.assert_converges()
        self.assertIn("passed over db@damaged", self.log())

    def test_failing_over_and_back_sends_only_the_changes(self):
        self.change(4 * MIB)
        self.link()
        self.assert_converges()
        self.change()
        never_sent = self.contents("db")
        self.there.cli("volume", "promote", "db")
        self.change(site=self.there)
        promoted = self.there.contents("db")
        self.assertIn("not a replica", self.round())
        self.assertEqual(self.there.contents("db"), promoted)

        self.unlink(self)
        kept = self.cli_json("volume", "demote", "db")["kept"]
        self.link(self.there, self, keep=1)
        self.assert_converges(self.there, self)
        self.assertLess(self.status(self.there)["sent"], MIB)
        self.assertEqual(self.contents(kept), never_sent)

        self.unlink(self.there)
        self.there.cli("volume", "demote", "db")
        self.cli("volume", "promote", "db")
        self.change()
        self.link()
        self.assert_converges()
        self.assertLess(self.status()["sent"], MIB)

    def test_a_replica_passes_on_what_it_receives_and_keeps_what_the_next_needs(self):
        last = self.other(SecureSite)
        self.change(2 * MIB)
        self.link(keep=1)
        self.assertIsNone(self.round())
        self.link(self.there, last)
        self.assert_converges(self.there, last)
        needed = last.snapshots("db")
        for _ in range(2):
            self.change()
            self.assert_converges()
        self.assertEqual(self.there.snapshots("db"), needed + self.snapshots("db"))
        self.assert_converges(self.there, last)
        self.assertLess(self.status(self.there)["sent"], 3 * MIB)


if __name__ == "__main__":
    unittest.main()
