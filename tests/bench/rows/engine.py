"""The engine alone, through engine-load."""
import json
from collections.abc import Iterator

from load import SEEDS, Sample
from processes import output_of
from results import RATE, Row, series_of
from rounds import alternate
from settings import Settings
from targets import scratch, sync_file

THREADS = {"two threads": 2, "one thread": 1}


def one_and_two_threads(settings: Settings) -> Iterator[Row]:
    scale = settings.scale
    with scratch(settings) as folder:
        def turn(kind: str, threads: int) -> Sample:
            output = output_of(settings.build / "engine-load", folder / "pool.img", kind, threads, scale.span,
                               scale.seconds, next(SEEDS))
            sync_file(folder / "pool.img")
            return Sample(**json.loads(output))

        turn("fill", max(THREADS.values()))
        for kind in ("read", "write"):
            samples = alternate(scale.rounds, THREADS, lambda threads: turn(kind, threads))
            yield Row(f"engine-{kind}", f"The engine alone on two threads, 4 KiB random {kind}s", RATE,
                      series_of(samples), "one thread")
