"""`send`, `receive`, and the replicas that they make."""
import contextlib
import hashlib
import signal
import subprocess
import unittest

from fixture import GIB, KIB, MIB, PATIENCE, PROGRAM, SOURCE, wait_until
from streams import Site

TIB = 1024 * GIB


class Streams(Site):
    def setUp(self):
        super().setUp()
        self.random = self.seeded()

    def copy(self, there, snapshot, since=None, to="copy"):
        stream = self.stream(snapshot, since)
        received = there.receive(to, stream)
        original = self.api("GET", f"/v1/snapshots/{snapshot}")
        self.assertEqual(received["name"], to + snapshot[snapshot.index("@"):])
        for key in ("identity", "created", "size", "sector_size", "masks"):
            self.assertEqual(received[key], original[key], key)
        expected = self.contents(snapshot)
        self.assertEqual((there.contents(received["name"]), there.contents(to)), (expected, expected))
        return stream

    def two_snapshots(self, size=3 * MIB):
        self.cli("volume", "create", "db", "64M")
        for name in "ab":
            self.write("db", [(0, self.random.randbytes(size))])
            self.cli("snapshot", "create", f"db@{name}")
        return self.stream("db@a"), self.stream("db@b", "db@a")

    def test_a_mib_of_changes_in_a_tib_makes_a_stream_of_about_a_mib(self):
        there = self.other()
        self.cli("volume", "create", "db", "1T")
        self.write("db", [(TIB - 16 * MIB, self.random.randbytes(16 * MIB))])
        self.cli("snapshot", "create", "db@0")
        self.copy(there, "db@0")
        everywhere = [gib * GIB + 4 * KIB * self.random.randrange(256) for gib in self.random.sample(range(1023), 64)]
        over_data = [TIB - 512 * sector for sector in self.random.sample(range(1, 32768), 2048)]
        for number, (offsets, size) in enumerate((([GIB], MIB), (over_data, 512), (everywhere, 16 * KIB)), 1):
            self.write("db", [(offset, self.random.randbytes(size)) for offset in offsets])
            self.cli("snapshot", "create", f"db@{number}")
            stream = self.copy(there, f"db@{number}", f"db@{number - 1}")
            print(f"{len(offsets)} writes of {size} bytes: {len(stream) / MIB:.4f} MiB")
            self.assertTrue(MIB < len(stream) < 1.1 * MIB, len(stream))
        self.assertEqual(there.holdings()[2], self.holdings()[2])
        ours, theirs = self.api("GET", "/v1/volumes/db"), there.api("GET", "/v1/volumes/copy")
        self.assertEqual([key for key in ("naa", "serial", "uuid") if ours[key] == theirs[key]], [])

    def test_the_streams_of_the_first_release_are_still_read(self):
        def filler(tag, size):
            return hashlib.shake_128(tag.encode()).digest(size)

        def digest(data):
            return hashlib.sha1(data).hexdigest()

        full, incremental = (SOURCE / f"tests/replication/version-1/{name}.stream" for name in ("full", "incremental"))
        first = filler("a", 8 * KIB) + bytes(MIB - 72 * KIB) + b"\x5a" * (64 * KIB)
        second = filler("a", 4 * KIB) + filler("b", 4 * KIB) + bytes(MIB - 8 * KIB)

        self.receive("old", full.read_bytes())
        snapshot = self.receive("old", incremental.read_bytes())

        self.assertEqual(self.contents("old@first"), (GIB, {0: digest(first)}))
        self.assertEqual(self.contents("old@second"),
                         (TIB, {0: digest(second), TIB - MIB: digest(bytes(MIB - 4 * KIB) + filler("c", 4 * KIB))}))
        self.assertEqual((snapshot["parent"], snapshot["sector_size"], snapshot["masks"]),
                         ("old@first", 4096, [{"offset": 2 * MIB, "length": MIB}]))
        self.assertEqual(self.api("GET", "/v1/volumes/old")["labels"], {"owner": "bücher"})

    def test_masked_data_stays_behind_and_a_clone_shares_with_its_origin(self):
        there = self.other(pool="  block_size: 64KiB\n")
        self.cli("volume", "create", "golden", "1T")
        self.write("golden", [(0, self.random.randbytes(2 * MIB))])
        self.cli("snapshot", "create", "golden@base")
        self.cli("clone", "golden@base", "vm", "--mask", f"512:{MIB}")
        self.write("vm", [(MIB + 512, b"v" * 512), (TIB - 512, b"w" * 512)])
        self.cli("volume", "resize", "vm", "16P")
        self.cli("snapshot", "create", "vm@a")

        self.assertLess(len(self.copy(there, "vm@a", to="alone")), MIB + 4 * KIB)
        too_early = there.offered(self.stream("vm@a", "golden@base"))
        there.refused(1, "unknown to this pool", "receive", "vm", stdin=too_early)
        self.copy(there, "golden@base", to="golden")
        self.assertLess(len(self.copy(there, "vm@a", "golden@base", to="vm")), 2 * KIB)
        self.assertEqual(there.api("GET", "/v1/snapshots/vm@a")["parent"], "golden@base")
        self.refused(1, "hides ranges", "send", "golden@base", "--since", "vm@a")

    def test_send_refuses_what_it_cannot_send_and_writes_nothing(self):
        self.two_snapshots()
        self.cli("volume", "create", "other", "1M")
        self.cli("snapshot", "create", "other@a")
        for words, reason in {"db": "VOLUME@SNAPSHOT", "db@c": "no snapshot", "db@a --since db@a": "its own base",
                              "db@a --since db": "VOLUME@SNAPSHOT", "db@a --since other@a": "in common"}.items():
            self.refused(1, reason, "send", *words.split())
        with open("/dev/full", "w") as full:
            result = self.run_program("send", "db@a", capture_output=False, stdout=full, stderr=subprocess.PIPE)
        self.assertEqual((result.returncode, result.stderr), (1, "coppice: cannot write to standard output\n"))
        link = self.request("GET", "/v1/snapshots/db@a/stream").headers["link"].split(">")[0][1:]
        self.cli("snapshot", "delete", "db@a")
        self.cli("snapshot", "create", "db@a")
        self.assertIn("replaced", self.request("GET", link).body["error"]["message"])

    def test_a_bad_stream_is_refused_with_the_reason_and_leaves_nothing(self):
        there = self.other()
        full, incremental = self.two_snapshots()

        def refuses(reason, stream, volume="copy"):
            before = there.holdings()
            there.refused(1, reason, "receive", volume, stdin=there.offered(stream))
            self.assertEqual(there.holdings(), before)

        refuses("is empty", b"")
        refuses("not a stream", b"QFI\xfb" + full)
        refuses("based on db@a .* unknown to copy", incremental)
        refuses("a name is", full, "no/name")
        for stream in (full, incremental):
            for size in (5, 100, 2 * MIB, len(stream) - 1):
                refuses(f"cut short, after {size} bytes", stream[:size])
            for at in (9, 20, self.random.randrange(MIB, 3 * MIB), len(stream) - 1):
                refuses("damaged after", stream[:at] + bytes([stream[at] ^ 1]) + stream[at + 1:])
            refuses("more follows its end", stream + stream)
            there.receive("copy", stream)
            refuses("here already", stream)

        self.cli("snapshot", "delete", "db@a")
        for name in "ac":
            self.cli("snapshot", "create", f"db@{name}")
        refuses("unknown to copy", self.stream("db@c", "db@a"))
        refuses("same name", self.stream("db@a", "db@b"))
        self.cli("clone", "db", "twin")
        self.cli("snapshot", "create", "twin@x")
        refuses("replica of another volume", self.stream("twin@x"))
        there.cli("volume", "create", "own", "64M")
        refuses("not a replica", full, "own")
        there.fill(2 * MIB)
        refuses("full", full, "second")
        there.assert_sound()

    def test_a_base_is_found_under_any_name_and_a_full_stream_fits_a_replica(self):
        full, incremental = self.two_snapshots(64 * KIB)
        self.receive("copy", full)
        self.cli("volume", "rename", "copy", "moved")
        self.receive("moved", incremental)
        self.io(self.url_of("db"), "discard 0 32k")
        self.cli("snapshot", "create", "db@c")
        self.copy(self, "db@c", to="moved")
        self.assertEqual(self.snapshots("moved"), ["a", "b", "c"])
        self.assertEqual(self.contents("moved@b"), self.contents("db@b"))
        self.assert_sound()

    @contextlib.contextmanager
    def stalled(self, stream):
        """A receive that has been given the first half of its stream."""
        with subprocess.Popen([PROGRAM, "receive", "copy"], env=self.environment, stdin=subprocess.PIPE,
                              stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as receiver:
            try:
                receiver.stdin.write(stream[:len(stream) // 2])
                receiver.stdin.flush()
                self.partial_beyond("copy", 0)
                yield receiver, lambda: receiver.communicate(stream[len(stream) // 2:], PATIENCE)[1].decode()
            finally:
                receiver.kill()

    def test_what_happens_during_a_receive_leaves_no_trace_of_it(self):
        full, incremental = self.two_snapshots()
        for stream in (full, incremental):
            before = self.holdings()
            with self.stalled(stream) as (receiver, _):
                self.assertEqual(self.names("/v1/tree"), before[3])
                receiver.send_signal(signal.SIGINT)
                self.assertEqual(receiver.wait(PATIENCE), 1)
            self.assertEqual(self.holdings(), before)
            with self.stalled(stream) as (_, go_on):
                self.crash_and_restart()
                self.assertRegex(go_on(), "begin again|no answer")
            self.assertEqual(self.holdings(), before)
            with self.stalled(stream) as (_, go_on):
                self.receive("copy", stream)
                self.assertIn("another took over", go_on())
        self.assertEqual(self.contents("copy"), self.contents("db@b"))

        self.cli("snapshot", "delete", "copy@b")
        with self.stalled(incremental) as (_, go_on):
            self.cli("snapshot", "delete", "copy@a")
            self.assertEqual(go_on(), "")
        self.assertEqual(self.contents("copy@b"), self.contents("db@b"))
        with self.stalled(full) as (_, go_on):
            self.cli("volume", "promote", "copy")
            self.assertIn("promoted", go_on())
        self.assertEqual(self.contents("copy"), self.contents("db@b"))
        self.cli("volume", "demote", "copy")
        with self.stalled(full) as (_, go_on):
            self.cli("volume", "delete", "copy", "--with-snapshots")
            self.assertIn("deleted", go_on())
        self.assertEqual(self.holdings(), (1, 2, 6 * MIB, ["db", "db@a", "db@b"]))
        self.assert_sound()

    def test_a_replica_is_read_only_until_it_is_promoted(self):
        full, incremental = self.two_snapshots(4 * KIB)
        self.receive("copy", full)
        self.stop()
        self.start("volumes: {copy: {size: 1G, snapshots: {every: 1h}}}\n")
        url = self.url_of("copy")

        def write():
            return subprocess.run(["qemu-io", "-f", "raw", "-c", "write 0 4k", url], capture_output=True, text=True)
        self.assertIn("write protected", write().stderr)
        self.assertTrue(self.api("GET", "/v1/luns")[-1]["read_only"])
        for words in ("volume resize copy 2G", "snapshot create copy@x", "snapshot create db@x copy@x",
                      "rollback copy@a", "volume schedule copy 1h"):
            self.refused(1, "copy is a replica|file gives the schedule", *words.split())
        self.assertIn("wait until it is promoted", self.cli("config", "reload"))
        self.receive("copy", incremental)
        self.assertEqual((self.snapshots("copy"), self.contents("copy")), (["a", "b"], self.contents("db@b")))
        self.cli("clone", "copy", "trial")
        self.write("trial", [(0, b"t" * 512)])

        self.assertFalse(self.cli_json("volume", "promote", "copy")["replica"])
        self.assertEqual(write().returncode, 0)
        wait_until(lambda: len(self.snapshots("copy")) == 3)
        self.cli("config", "reload")
        self.assertEqual(self.api("GET", "/v1/volumes/copy")["size"], GIB)
        self.refused(1, "not a replica", "volume", "promote", "copy")
        self.log_in(url)
        self.refused(1, "logged in", "volume", "demote", "copy")


if __name__ == "__main__":
    unittest.main()
