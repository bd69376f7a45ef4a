"""Reads whose speed depends on the disk, and on where the data lies."""
import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import fio
from load import LARGE_READ, RANDOM_READ, RANDOM_WRITE, Sample
from processes import Failure
from results import RATE, Row, series_of
from rounds import alternate, compare
from server import Coppice, start_coppice
from settings import Settings, size_text
from targets import Lun

HOLES_ALLOWED = 0.001


def _longest_written(path: Path) -> range:
    """A hole is read without the disk, so fio must stay out of the pool's, but for the slivers between its regions."""
    stretches = [range(0)]
    with open(path, "rb") as file, contextlib.suppress(OSError):  # Past the last data.
        while True:
            start = os.lseek(file.fileno(), stretches[-1].stop, os.SEEK_DATA)
            end = os.lseek(file.fileno(), start, os.SEEK_HOLE)
            if start - stretches[-1].stop <= (end - start) * HOLES_ALLOWED:
                start = stretches.pop().start
            stretches.append(range(start, end))
    return max(stretches, key=len)


def against_fio(settings: Settings) -> Iterator[Row]:
    scale = settings.scale
    with start_coppice(settings, io="direct") as server:
        lun = server.create("disk").fill()
        extent = _longest_written(server.file)
        if len(extent) < scale.span // 2:
            raise Failure("the pool's file has no written stretch of even half the span, for fio to read")
        work = RANDOM_READ.lasting(scale.seconds)
        turns: dict[str, Callable[[], Sample]] = {"coppice": lambda: lun.run(work),
                                                  "fio": lambda: fio.read(server.file, extent, work)}
        samples = alternate(scale.rounds, turns, lambda turn: turn())
    yield Row("direct-read", "`io: direct`, 4 KiB random read, depth 32", RATE, series_of(samples), "fio",
              at_least=0.85, note=f"fio reads {size_text(len(extent))} of the pool's file.")


@contextlib.contextmanager
def _aged_and_fresh(settings: Settings, io: str) -> Iterator[tuple[Coppice, Lun, Lun]]:
    """In two pools, so that compacting one cannot move the other."""
    with start_coppice(settings, io=io) as server, start_coppice(settings, io=io) as other:
        aged = server.create("disk").fill()
        aged.run(RANDOM_WRITE)
        yield server, aged, other.create("disk").fill()


def _fragmented(settings: Settings, io: str, aged: Lun, fresh: Lun) -> Row:
    return Row(f"fragmented-{io}", f"`io: {io}`, 1 MiB read after random overwrites", RATE,
               compare(settings, {"overwritten": aged, "fresh": fresh}, LARGE_READ), "fresh")


def compaction(settings: Settings) -> Iterator[Row]:
    with _aged_and_fresh(settings, "direct") as (server, aged, fresh):
        yield _fragmented(settings, "direct", aged, fresh)
        server.job("pool/compact")
        server.settle()
        yield Row("compacted", "`io: direct`, 1 MiB read after random overwrites and `pool compact`", RATE,
                  compare(settings, {"compacted": aged, "fresh": fresh}, LARGE_READ), "fresh", at_least=0.9)


def fragmented_buffered(settings: Settings) -> Iterator[Row]:
    with _aged_and_fresh(settings, "buffered") as (_, aged, fresh):
        yield _fragmented(settings, "buffered", aged, fresh)
