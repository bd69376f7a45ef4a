"""What a small write after a snapshot makes the device read and write, as a loop device counts it."""
import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from load import RANDOM_WRITE
from processes import Failure, output_of
from results import Row, Series
from server import POOL_PER_SPAN, start_coppice
from settings import GIB, KIB, Settings
from targets import scratch

SECTOR = 512
SECTORS_READ, SECTORS_WRITTEN = 2, 6  # Fields of a block device's "stat".


@contextlib.contextmanager
def _loop_device(settings: Settings, size: int) -> Iterator[Path]:
    with scratch(settings) as folder:
        with open(folder / "device.img", "wb") as file:
            file.truncate(size)
        device = Path(output_of("losetup", "--find", "--show", folder / "device.img").strip())
        with open(device, "rb"):
            output_of("losetup", "--detach", device)  # It goes with its last user, however that ends.
            yield device


def _moved(device: Path) -> int:
    fields = Path("/sys/class/block", device.name, "stat").read_text().split()
    return SECTOR * (int(fields[SECTORS_READ]) + int(fields[SECTORS_WRITTEN]))


def _costs(settings: Settings, io: str, snapshots: int) -> list[float]:
    scale, costs = settings.scale, []
    work = replace(RANDOM_WRITE, depth=1, span=scale.counted_span, count=scale.counted_writes)
    with (_loop_device(settings, max(POOL_PER_SPAN * work.span, GIB // 4)) as device,
          start_coppice(settings, device=device, io=io) as server):
        for _ in range(scale.rounds):
            lun = server.create("disk", work.span).fill(work.span)
            for index in range(snapshots):
                server.snapshot(f"disk@{index}")
            before, checkpoints = _moved(device), server.metric("journal_checkpoints_total")
            lun.run(work)
            moved = _moved(device) - before
            if moved < work.count * work.size or server.metric("journal_checkpoints_total") == checkpoints:
                raise Failure("the count left out the data or the checkpoint")
            costs.append(moved / work.count / KIB)
            server.delete("disk")
    return costs


def after_snapshot(settings: Settings) -> Iterator[Row]:
    series = [Series(label, _costs(settings, io, snapshots)) for label, io, snapshots in (
        ("one snapshot", "buffered", 1), ("ten snapshots", "buffered", 10), ("`io: direct`", "direct", 1))]
    yield Row("device-bytes", "Device bytes for a 4 KiB write after a snapshot, checkpoint included", "KiB", series,
              at_most=8)
