"""Clones: deep, many at once, and left behind by their source."""
import statistics
import time
from collections.abc import Iterator
from dataclasses import replace

from load import RANDOM_READ, RANDOM_WRITE, Sample, Work, run_load
from processes import Failure
from results import RATE, Row, Series, series_of
from rounds import alternate, compare
from server import start_coppice
from settings import Settings, size_text
from targets import require_disk

WRITES_AT_EACH_DEPTH = 64
CLONES_ABOVE = 10


def depth(settings: Settings) -> Iterator[Row]:
    deepest = settings.scale.clone_depth
    with start_coppice(settings) as server:
        root = lun = server.create("depth0").fill()
        for level in range(1, deepest + 1):
            server.snapshot(f"depth{level - 1}@base")
            if level > 1:
                server.unmap(f"depth{level - 1}")
            lun = server.clone(f"depth{level - 1}@base", f"depth{level}")
            run_load(settings, [lun.url], replace(RANDOM_WRITE, count=WRITES_AT_EACH_DEPTH))
        server.settle()
        series = compare(settings, {f"depth {deepest:,}": lun, "depth 0": root}, RANDOM_READ)
    yield Row("clone-depth", f"Random reads at clone depth {deepest:,}", RATE, series, "depth 0", at_least=0.95)


def _sessions(settings: Settings, kind: str, work: Work) -> Iterator[Row]:
    scale = settings.scale
    many = f"{scale.sessions} sessions"
    with start_coppice(settings, 16 * scale.span) as server:
        golden = server.create("golden").fill()
        server.snapshot("golden@base")

        def turn(count: int) -> Sample:
            names = [f"clone{index}" for index in range(count)]
            urls = [server.clone("golden@base", name).url for name in names]
            server.settle()
            golden.warm(work)
            sample = run_load(settings, urls, work.lasting(scale.seconds), server.process.pid)
            for name in names:
                server.delete(name)
            server.settle()
            return sample

        samples = alternate(scale.rounds, {many: scale.sessions, "one session": 1}, turn)
    yield Row(f"sessions-{kind}", f"{many} on {scale.sessions} clones, random {kind}s together", RATE,
              series_of(samples), "one session", at_least=0.8)
    least = [min(each.sessions) / (statistics.mean(each.sessions) or 1) for each in samples[many]]
    yield Row(f"sessions-{kind}-least", f"The slowest of {many} against their mean, random {kind}s", "",
              [Series("in the worst round", [min(least)]), Series("in the median round", least)], at_least=0.5)


def reading_sessions(settings: Settings) -> Iterator[Row]:
    return _sessions(settings, "read", RANDOM_READ)


def writing_sessions(settings: Settings) -> Iterator[Row]:
    return _sessions(settings, "write", RANDOM_WRITE)


def _time_reclaim(settings: Settings) -> float:
    size = settings.scale.reclaimed
    room = (CLONES_ABOVE + 5) * size  # Below the warning level, whose unit attention would stop the client.
    require_disk(settings, room)
    with start_coppice(settings, room) as server:
        server.create("golden", size).fill(size)
        server.snapshot("golden@base")
        for index in range(CLONES_ABOVE):
            server.clone("golden@base", f"clone{index}").fill(size)
        server.unmap("golden")
        used = server.api("GET", "pool")["used"]
        began = time.monotonic()
        server.delete("golden")
        pool = server.job("pool/gc")
        seconds = time.monotonic() - began
    if used - pool["used"] < size or pool["reclaiming"]:
        raise Failure(f"{used - pool['used']} bytes of {size} came back, and {pool['reclaiming']} are on their way")
    return seconds


def reclaim(settings: Settings) -> Iterator[Row]:
    times = [_time_reclaim(settings) for _ in range(settings.scale.long_rounds)]
    yield Row("reclaim", f"Reclaiming {size_text(settings.scale.reclaimed)} from under ten clones", "s",
              [Series("coppice", times)])
