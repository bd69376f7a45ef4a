"""The sizes of the work, and what else one run was asked for."""
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
CACHE = 256 * MIB  # Coppice's default.


@dataclass(frozen=True)
class Scale:
    """The defaults are the measurement. Sizes are in bytes and times in seconds."""
    rounds: int = 3
    seconds: float = 3
    span: int = GIB
    second: float = 1  # The windows on either side of a snapshot.
    paced_seconds: float = 60
    clone_depth: int = 1000
    snapshots: int = 100_000
    timed_snapshots: int = 15
    sessions: int = 64
    small_pool: int = 2 * GIB
    large_pool: int = 20 * GIB
    reclaimed: int = 2 * GIB
    counted_span: int = 256 * MIB
    counted_writes: int = 500
    postmark_files: int = 1000
    postmark_transactions: int = 5000

    @property
    def long_rounds(self) -> int:
        """For work whose one round takes a minute or so."""
        return max(1, self.rounds // 3)


QUICK = Scale(rounds=1, seconds=0.05, span=4 * MIB, second=0.1, paced_seconds=0.3, clone_depth=3, snapshots=200,
              timed_snapshots=2, sessions=4, small_pool=2 * MIB, large_pool=8 * MIB, reclaimed=2 * MIB,
              counted_span=4 * MIB, counted_writes=20, postmark_files=20, postmark_transactions=50)


@dataclass(frozen=True)
class Settings:
    build: Path
    folder: Path  # Every file goes below it, and the caller removes it.
    scale: Scale = Scale()
    urls: dict[str, str] = field(default_factory=dict)  # Further LUNs, by the names to show.


def size_text(size: int) -> str:
    unit, name = next(pair for pair in ((GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB"), (1, "bytes")) if size >= pair[0])
    return f"{size / unit:.4g} {name}"
