"""The benchmark at its quick scale. No figure is judged, only that each is there and is handled truly."""
import json
import os
import signal
import subprocess
import tempfile
import time
import unittest
from pathlib import Path
from unittest import mock
from xml.etree import ElementTree

from load import RANDOM_READ, RANDOM_WRITE, Work, run_load
from processes import sleep_until
from report import NOT_A_MEASUREMENT
from results import Row, Series
from settings import MIB, QUICK, Settings
from targets import start_null

RUN = Path(__file__).with_name("run")
BUILD = Path(os.environ["BUILD"])
# Postmark boots a guest. The others differ from a row that is run only in their numbers.
SKIPPED = ("postmark", "read-4k", "cpu-read", "read-4k-d1", "read-1m", "write-1m", "fua-4k-d1", "fua-1m",
           "fragmented-buffered", "sessions-read", "sessions-read-least")


class BenchmarkTest(unittest.TestCase):
    def setUp(self) -> None:
        self.outputs = Path(self.enterContext(tempfile.TemporaryDirectory(prefix="coppice-bench-")))
        self.pools = Path(self.enterContext(tempfile.TemporaryDirectory(dir=BUILD)))
        self.saved, self.chart = self.outputs / "results.json", self.outputs / "chart.svg"
        self.command: list[str | Path] = [RUN, "--quick", "--build", BUILD, "--folder", self.pools,
                                          "--json", self.saved, "--chart", self.chart]
        self.settings = Settings(BUILD, self.outputs, QUICK)

    def bench(self, *words: str | Path, status: int = 0) -> str:
        done = subprocess.run([*self.command, *words], capture_output=True, text=True)
        self.assertEqual(done.returncode, status, done.stdout + done.stderr)
        return done.stdout

    def test_measures_the_rows_and_redraws_them(self) -> None:
        tables = self.bench("--skip", ",".join(SKIPPED), "--markdown")
        rows = json.loads(self.saved.read_text())["rows"]
        self.assertEqual([row["name"] for row in rows],
                         [name for name in self.bench("--list").split() if name not in SKIPPED])
        for row in rows:
            self.assertIn(row["title"], tables)
            self.assertTrue(all(series["values"] for series in row["series"]), row)
        self.assertEqual(list(self.pools.iterdir()), [])

        drawn = self.chart.read_text()
        self.assertIn(NOT_A_MEASUREMENT, tables)
        self.assertIn(NOT_A_MEASUREMENT, ElementTree.fromstring(drawn).itertext())
        self.chart.unlink()
        self.assertEqual(self.bench("--from", self.saved, "--markdown"), tables)
        self.assertEqual(self.chart.read_text(), drawn)

    def test_compares_a_further_lun_and_keeps_its_secret(self) -> None:
        with start_null(self.settings) as lun:
            output = self.bench("--only", "read-1m", lun.url + "?target_password=hush")
        self.assertIn(lun.url.removeprefix("iscsi://"), output)
        self.assertNotIn("hush", output + self.saved.read_text() + self.chart.read_text())

    def test_a_row_that_cannot_be_measured_fails_the_run(self) -> None:
        with start_null(self.settings) as lun:
            os.kill(lun.pid, signal.SIGKILL)
            self.assertRegex(self.bench("--only", "read-1m", lun.url, status=1), "read-1m +FAILED")

    def test_cleans_up_when_interrupted(self) -> None:
        with subprocess.Popen([*self.command, "--only", "read-4k", "--seconds", "100"],
                              stdout=subprocess.DEVNULL) as run:
            children = Path(f"/proc/{run.pid}/task/{run.pid}/children")
            while len(started := children.read_text().split()) < 4:  # Three targets and a client.
                with self.assertRaises(subprocess.TimeoutExpired):
                    run.wait(0.01)
            run.terminate()
        self.assertEqual(run.returncode, 128 + signal.SIGTERM)
        self.assertEqual([pid for pid in started if Path("/proc", pid).exists()], [])
        self.assertEqual(list(self.pools.iterdir()), [])

    def test_a_stall_counts_against_every_paced_write_that_fell_due(self) -> None:
        with start_null(self.settings) as lun, lun.start(Work(write=True, depth=1, seconds=0.5, rate=1000)) as load:
            os.kill(lun.pid, signal.SIGSTOP)
            stopped = time.monotonic() - load.start
            sleep_until(load.start + 1)
            os.kill(lun.pid, signal.SIGCONT)
            sample = load.wait()
        self.assertAlmostEqual(sample.operations, 500, delta=1)
        if stopped > 0.4:
            self.skipTest("the machine is too busy to stop the target in time")
        self.assertGreater(sample.p99, 500_000)

    def test_an_untimed_load_writes_each_block_once(self) -> None:
        with start_null(self.settings) as lun:
            sample = lun.run(RANDOM_WRITE.over(MIB))
        self.assertEqual((sample.operations, sum(sample.timeline), sample.sessions), (256, 256, [256]))

    def test_a_turn_of_reads_first_reads_the_span_untimed(self) -> None:
        with start_null(self.settings) as lun, mock.patch("targets.run_load", wraps=run_load) as loads:
            sample = lun.turn(RANDOM_READ.over(2 * MIB))
            lun.turn(RANDOM_WRITE.over(MIB))
        works = [call.args[2] for call in loads.call_args_list]
        self.assertEqual([(work.write, work.size, work.span) for work in works],
                         [(False, MIB, 2 * MIB), (False, 4096, 2 * MIB), (True, 4096, MIB)])
        self.assertEqual(sample.operations, 512)

    def test_verdicts_follow_the_medians(self) -> None:
        series = [Series("ours", [1, 80, 900]), Series("theirs", [100, 100, 1])]
        for row, verdict in ((Row("", "", "", series, "theirs", at_least=0.8), "holds"),
                             (Row("", "", "", series, "theirs", at_least=0.81), "miss"),
                             (Row("", "", "", series, "theirs", at_least=0.8, shortfall="Too slow."), "miss"),
                             (Row("", "", "", series, at_most=80), "holds"),
                             (Row("", "", "", series, at_most=79), "miss"),
                             (Row("", "", "", series, "theirs"), "")):
            self.assertEqual(row.verdict, verdict, row)


if __name__ == "__main__":
    unittest.main()
