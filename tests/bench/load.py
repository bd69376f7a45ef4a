"""Runs iscsi-load, and reads what it found."""
import contextlib
import itertools
import json
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from processes import Failure, child
from settings import KIB, MIB, Settings

TICKS_A_SECOND = 1000
SEEDS = itertools.count(1)  # Each load has the next, so a run repeats but no two loads share an order or data.


@dataclass(frozen=True)
class Work:
    """The options of iscsi-load."""
    size: int = 4 * KIB
    depth: int = 32
    write: bool = False
    fua: bool = False
    random: bool = True
    span: int = 0  # Zero: the scale's.
    seconds: float = 0  # Zero: `count` commands, or else each block of the span once.
    count: int = 0
    rate: float = 0

    def lasting(self, seconds: float) -> "Work":
        return replace(self, seconds=seconds)

    def over(self, span: int) -> "Work":
        return replace(self, span=span)


RANDOM_READ = Work()
RANDOM_WRITE = Work(write=True)
LARGE_READ = Work(size=MIB, depth=8, random=False)
LARGE_WRITE = replace(LARGE_READ, write=True)


@dataclass(frozen=True)
class Sample:
    """Percentiles, and the server's CPU time for each operation, are in microseconds."""
    operations: int
    seconds: float
    p50: float
    p99: float
    p999: float
    cpu: float  # Zero if the server's process is unknown.
    start: float = 0  # By time.monotonic().
    flush_refused: bool = False
    sessions: list[int] = field(default_factory=list)  # What each completed before the time was up.
    timeline: list[int] = field(default_factory=list)  # What completed in each tick.

    @property
    def rate(self) -> float:
        return self.operations / self.seconds

    def rate_from(self, moment: float, seconds: float) -> float:
        first = round((moment - self.start) * TICKS_A_SECOND)
        return sum(self.timeline[first:first + round(seconds * TICKS_A_SECOND)]) / seconds


class Load:
    """A load under way."""

    def __init__(self, process: "subprocess.Popen[str]") -> None:
        self.process = process
        self.start = float(self._line())

    def _line(self) -> str:
        assert self.process.stdout and self.process.stderr
        if line := self.process.stdout.readline():
            return line
        raise Failure(self.process.stderr.read().strip() or f"iscsi-load ended with status {self.process.wait()}")

    def wait(self) -> Sample:
        return Sample(**json.loads(self._line()))

    def stop(self) -> Sample:
        self.process.terminate()
        return self.wait()


@contextlib.contextmanager
def start_load(settings: Settings, urls: Sequence[str], work: Work, pid: int = 0) -> Iterator[Load]:
    options = vars(work) | {"span": work.span or settings.scale.span, "pid": pid, "seed": next(SEEDS)}
    words = [f"--{name}" if value is True else f"--{name}={value}" for name, value in options.items() if value]
    with child(settings.build / "iscsi-load", *words, *urls, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        yield Load(process)


def run_load(settings: Settings, urls: Sequence[str], work: Work, pid: int = 0) -> Sample:
    with start_load(settings, urls, work, pid) as load:
        return load.wait()
