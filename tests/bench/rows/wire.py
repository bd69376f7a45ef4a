"""Plain reads and writes, against the null target, tgt and any further LUNs."""
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import fio
from load import LARGE_READ, LARGE_WRITE, RANDOM_READ, RANDOM_WRITE, Sample, Work
from results import RATE, Row, Series, series_of
from rounds import alternate
from server import start_coppice
from settings import Settings
from targets import further_luns, start_null, start_tgt


@dataclass(frozen=True)
class Trial:
    name: str
    title: str
    work: Work
    against: str
    at_least: float
    cpu_name: str = ""  # Of a second row, which judges the CPU time of the same turns.

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name, self.cpu_name) if self.cpu_name else (self.name,)

    def measure(self, settings: Settings) -> Iterator[Row]:
        with start_coppice(settings) as server, start_tgt(settings) as tgt, start_null(settings) as null:
            luns = {"coppice": server.create("disk"), "null": null, "tgt": tgt} | further_luns(settings)
            turns: dict[str, Callable[[Work], Sample]] = {label: lun.fill().turn for label, lun in luns.items()}
            if self.work.write and not self.work.random:  # The disk's bandwidth bounds these.
                turns["fio"] = partial(fio.write_new_file, settings)
            work = self.work.lasting(settings.scale.seconds)
            series = series_of(alternate(settings.scale.rounds, turns, lambda turn: turn(work)))
        yield Row(self.name, self.title, RATE, series, self.against, at_least=self.at_least)
        if self.cpu_name:
            costs = [Series(each.label, each.cpu) for each in series if each.cpu]
            yield Row(self.cpu_name, f"Server CPU per {self.title}", "µs", costs, "tgt", at_most=0.25)


TRIALS = [
    Trial("read-4k", "4 KiB random read, depth 32", RANDOM_READ, "null", 0.85, "cpu-read"),
    Trial("read-4k-d1", "4 KiB random read, depth 1", replace(RANDOM_READ, depth=1), "null", 0.8),
    Trial("write-4k", "4 KiB random write, depth 32", RANDOM_WRITE, "null", 0.8, "cpu-write"),
    Trial("read-1m", "1 MiB read, depth 8", LARGE_READ, "null", 0.5),
    Trial("write-1m", "1 MiB write, depth 8", LARGE_WRITE, "null", 0.4),
    Trial("fua-4k-d1", "4 KiB random FUA write, depth 1", replace(RANDOM_WRITE, fua=True, depth=1), "tgt", 1),
    Trial("fua-4k", "4 KiB random FUA write, depth 32", replace(RANDOM_WRITE, fua=True), "tgt", 2),
    Trial("fua-1m", "1 MiB FUA write, depth 8", replace(LARGE_WRITE, fua=True), "tgt", 2),
]
