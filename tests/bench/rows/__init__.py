"""Every row, in the order of a run."""
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from results import Row
from rows import clones, device_bytes, direct, engine, large_pool, postmark, small_cache, snapshots, tail, wire
from settings import Settings


@dataclass(frozen=True)
class Scenario:
    """Rows that come from the same work. It starts its own targets, so no figure depends on what ran before."""
    names: tuple[str, ...]
    measure: Callable[[Settings], Iterator[Row]]


SCENARIOS = [
    *(Scenario(trial.names, trial.measure) for trial in wire.TRIALS),
    Scenario(("direct-read",), direct.against_fio),
    Scenario(("after-snapshot",), snapshots.first_second),
    Scenario(("ten-snapshots",), snapshots.ten_a_second),
    Scenario(("clone-depth",), clones.depth),
    Scenario(("fragmented-direct", "compacted"), direct.compaction),
    Scenario(("fragmented-buffered",), direct.fragmented_buffered),
    Scenario(("device-bytes",), device_bytes.after_snapshot),
    Scenario(("tail",), tail.paced_writes),
    Scenario(("snapshot-time",), snapshots.time_among_many),
    Scenario(("sessions-read", "sessions-read-least"), clones.reading_sessions),
    Scenario(("sessions-write", "sessions-write-least"), clones.writing_sessions),
    Scenario(("metadata", "memory-small", "memory-large", "restart"), large_pool.memory_and_restart),
    Scenario(("small-cache-read", "small-cache-write"), small_cache.tenth_of_metadata),
    Scenario(("reclaim",), clones.reclaim),
    Scenario(("engine-read", "engine-write"), engine.one_and_two_threads),
    Scenario(("postmark",), postmark.clone_against_fresh),
]
