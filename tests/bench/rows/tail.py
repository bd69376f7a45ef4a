"""The slowest writes of a steady load."""
import statistics
from collections.abc import Iterator
from dataclasses import replace

from churn import churn
from load import RANDOM_WRITE, Sample
from results import Row, series_of
from rounds import alternate
from server import start_coppice
from settings import MIB, Settings
from targets import Lun, further_luns, start_tgt

SNAPSHOTS = 12  # In one turn. Deleting them is what gives the collector work.
COUNTERS = ("journal_checkpoints_total", "collector_freed_bytes_total")


def paced_writes(settings: Settings) -> Iterator[Row]:
    scale = settings.scale
    checkpoints, collected = [], []
    with start_coppice(settings) as server, start_tgt(settings) as tgt:
        ours = server.create("disk")
        luns = {"coppice": ours, "tgt": tgt} | further_luns(settings)
        for lun in luns.values():
            lun.fill()
        top = statistics.median(tgt.run(RANDOM_WRITE.lasting(scale.seconds)).rate for _ in range(scale.rounds))
        work = replace(RANDOM_WRITE, seconds=scale.paced_seconds, rate=top / 2)

        def turn(lun: Lun) -> Sample:
            if lun is not ours:
                return lun.run(work)
            before = [server.metric(name) for name in COUNTERS]
            with churn(server, "disk", scale.paced_seconds / SNAPSHOTS, keep=1), lun.start(work) as load:
                sample = load.wait()
                checkpoints.append(server.metric(COUNTERS[0]) - before[0])
                collected.append(server.metric(COUNTERS[1]) - before[1])
            server.settle()
            return sample

        samples = alternate(scale.long_rounds, luns, turn)
    yield Row("tail", f"99.9th percentile over {scale.paced_seconds:g} s of random writes at half of tgt's top rate",
              "µs", series_of(samples, "p999"), "tgt", at_most=1,
              note=f"{work.rate:,.0f} a second, through {min(checkpoints):.0f} checkpoints and the collection of "
                   f"{min(collected) / MIB:,.0f} MiB.",
              shortfall="" if all(checkpoints + collected) else "A turn met no checkpoint, or no collection.")
