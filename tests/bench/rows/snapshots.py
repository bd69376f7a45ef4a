"""What snapshots cost writers, and what taking one costs."""
import statistics
import time
from collections.abc import Iterator

from churn import churn
from load import RANDOM_WRITE, Sample
from processes import PATIENCE, Failure, sleep_until
from results import RATE, Row, Series, series_from, series_of
from rounds import alternate
from server import Coppice, start_coppice
from settings import Settings

BATCH = 100  # Volumes that share the many snapshots, since one request takes only one of each volume.
ENDLESS_WRITES = RANDOM_WRITE.lasting(PATIENCE)


def first_second(settings: Settings) -> Iterator[Row]:
    second = settings.scale.second
    before, after = [], []
    with start_coppice(settings) as server:
        lun = server.create("disk").fill()
        for _ in range(settings.scale.rounds):
            with lun.start(ENDLESS_WRITES) as load:
                sleep_until(load.start + 2 * second)
                asked = time.monotonic()
                server.snapshot("disk@now")
                sleep_until(asked + second)
                sample = load.stop()
            before.append(sample.rate_from(asked - second, second))
            after.append(sample.rate_from(asked, second))
            server.delete("disk@now")
            server.settle()
    yield Row("after-snapshot", "Random writes in the first second after a snapshot", RATE,
              series_from({"the second after": after, "the second before": before}), "the second before", at_least=0.9)


def ten_a_second(settings: Settings) -> Iterator[Row]:
    seconds = 2 * settings.scale.seconds
    work = RANDOM_WRITE.lasting(seconds)
    paces = []
    with start_coppice(settings) as server:
        lun = server.create("disk").fill()

        def turn(with_snapshots: bool) -> Sample:
            if not with_snapshots:
                return lun.run(work)
            with churn(server, "disk", interval=0.1, keep=10) as taken, lun.start(work) as load:
                sample = load.wait()
            paces.append(sum(0 <= moment - sample.start <= seconds for moment in taken) / seconds)
            server.settle()
            return sample

        samples = alternate(settings.scale.rounds, {"with snapshots": True, "without": False}, turn)
    pace = statistics.median(paces)
    yield Row("ten-snapshots", "Random writes with ten snapshots a second, the old ones being deleted", RATE,
              series_of(samples), "without", at_least=0.8,
              shortfall=f"Only {pace:.1f} snapshots a second were taken." if pace < 9.5 else "")


def _time_snapshots(server: Coppice) -> list[float]:
    """In milliseconds. Each is deleted again, so that the number of others stays as it is."""
    scale, times = server.settings.scale, []
    with server.lun("disk").start(ENDLESS_WRITES) as load:
        for _ in range(scale.timed_snapshots):
            time.sleep(scale.second / 10)
            began = time.monotonic()
            server.snapshot("disk@timed")
            times.append((time.monotonic() - began) * 1000)
            server.delete("disk@timed")
        load.stop()
    server.settle()
    return times


def time_among_many(settings: Settings) -> Iterator[Row]:
    count = settings.scale.snapshots
    with start_coppice(settings) as crowded, start_coppice(settings) as lone:
        for server, others in ((crowded, count), (lone, 1)):
            server.create("disk").fill()
            volumes = ["disk", *(f"other{index}" for index in range(1, min(others, BATCH)))]
            for name in volumes[1:]:
                server.api("POST", "clones", {"source": "disk", "name": name})
            for index in range(others // len(volumes)):
                server.snapshot(*(f"{name}@{index}" for name in volumes))
            server.settle()
            if server.api("GET", "pool")["snapshots"] != others:
                raise Failure(f"the pool does not hold {others} snapshots")
        times = alternate(settings.scale.rounds, {f"with {count:,}": crowded, "with one": lone}, _time_snapshots)
    series = [Series(label, [statistics.median(each) for each in rounds]) for label, rounds in times.items()]
    yield Row("snapshot-time", f"Taking a snapshot under load, with {count:,} others", "ms", series, "with one",
              at_most=1.5)
