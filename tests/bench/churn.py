"""Snapshots taken on a schedule, the old ones being deleted."""
import contextlib
import itertools
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from server import Coppice


@contextlib.contextmanager
def churn(server: Coppice, volume: str, interval: float, keep: int) -> Iterator[list[float]]:
    """Yields the times at which snapshots were done. It begins with `keep`, so deleting begins at once too.

    A slow deletion does not hold up the schedule, and a late snapshot is followed by the next without a pause.
    """
    names = (f"{volume}@churn{index}" for index in itertools.count())
    kept = list(itertools.islice(names, keep))
    for name in kept:
        server.snapshot(name)
    taken: list[float] = []
    deletions: list[Future[None]] = []
    over = threading.Event()

    def take() -> None:
        for due in itertools.count(time.monotonic(), interval):
            if over.wait(max(0, due - time.monotonic())):
                return
            kept.append(next(names))
            server.snapshot(kept[-1])
            taken.append(time.monotonic())
            deletions.append(threads.submit(server.delete, kept.pop(0)))

    with ThreadPoolExecutor(2) as threads:
        taker = threads.submit(take)
        try:
            yield taken
        finally:
            over.set()
            taker.exception()
    for call in (taker, *deletions):
        call.result()
    for name in kept:
        server.delete(name)
