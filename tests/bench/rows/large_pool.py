"""What must not grow with the data: memory, and the time to recover."""
import fcntl
import time
from collections.abc import Iterator

from load import RANDOM_WRITE, Work
from processes import PATIENCE, sleep_until
from results import Row, Series, series_from
from rounds import alternate
from server import Coppice, start_coppice
from settings import MIB, Settings, size_text
from targets import require_disk

ALLOWANCE = 128 * MIB
KILLS_IN_A_ROUND = 3


class Crashes:
    """Kills a server under load, each time at another point between its checkpoints, and times its return."""

    def __init__(self, server: Coppice, size: int) -> None:
        scale = server.settings.scale
        kills = KILLS_IN_A_ROUND * scale.rounds
        self.server, self.size, self.peak = server, size, server.peak_memory()
        self.delays = (scale.seconds * (index + 1) / kills for index in range(kills))

    def turn(self) -> float:
        """Milliseconds from starting the program until a read is answered."""
        with self.server.lun("disk").start(RANDOM_WRITE.over(self.size).lasting(PATIENCE)) as load:
            sleep_until(load.start + next(self.delays))
            self.peak = max(self.peak, self.server.peak_memory())
            self.server.kill()
        with open(self.server.file, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_EX)  # The kernel's wait for the dead one's I/O would pad both times alike.
        began = time.monotonic()
        self.server.start()
        read = self.server.lun("disk").run(Work(depth=1, count=1, random=False, span=MIB))
        self.server.await_api()
        self.server.settle()
        self.peak = max(self.peak, self.server.peak_memory())
        return (read.start + read.seconds - began) * 1000


def _metadata(server: Coppice, size: int) -> Row:
    pool = server.api("GET", "pool")
    shares = {"all of it": pool["metadata"], "without the journal": pool["metadata"] - pool["journal"]["size"]}
    return Row("metadata", f"Metadata as a share of {size_text(size)} of data", "%",
               [Series(label, [100 * part / (pool["used"] - pool["metadata"])]) for label, part in shares.items()])


def memory_and_restart(settings: Settings) -> Iterator[Row]:
    scale = settings.scale
    room = scale.large_pool * 7 // 5  # Both pools have this size, and so the same journal.
    require_disk(settings, room + 3 * scale.small_pool)
    with start_coppice(settings, room) as large, start_coppice(settings, room) as small:
        crashes = {}
        for server, size in ((large, scale.large_pool), (small, scale.small_pool)):
            server.create("disk", size).run(RANDOM_WRITE.over(size))
            crashes[f"with {size_text(size)}"] = Crashes(server, size)
        yield _metadata(large, scale.large_pool)
        cache = large.api("GET", "pool")["cache"]["size"]
        times = alternate(KILLS_IN_A_ROUND * scale.rounds, crashes, Crashes.turn)
    for name, each in zip(("memory-small", "memory-large"), reversed(crashes.values())):
        yield Row(name, f"Peak resident memory with {size_text(each.size)} written at random", "MiB",
                  [Series("coppice", [each.peak / MIB])], at_most=(cache + ALLOWANCE) / MIB)
    yield Row("restart", f"Start after `kill -9`, with {size_text(scale.large_pool)} written", "ms", series_from(times),
              f"with {size_text(scale.small_pool)}", at_most=2)
