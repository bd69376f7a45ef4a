"""What the disk does with no target in the way."""
import json
from pathlib import Path

from load import Sample, Work
from processes import output_of
from settings import Settings
from targets import scratch

NEW_FILE_SPANS = 8


def _run(path: Path, work: Work, *options: str) -> Sample:
    direction = "write" if work.write else "read"
    job = json.loads(output_of(
        "fio", "--name=disk", f"--filename={path.name}", f"--rw={'rand' * work.random}{direction}", "--direct=1",
        "--thread", "--ioengine=io_uring", f"--bs={work.size}", f"--iodepth={work.depth}", "--randrepeat=0",
        f"--runtime={work.seconds * 1000:.0f}ms", "--output-format=json", *options,
        cwd=path.parent))["jobs"][0][direction]
    p50, p99, p999 = (job["clat_ns"]["percentile"][f"{share:f}"] / 1000 for share in (50, 99, 99.9))
    return Sample(job["total_ios"], job["runtime"] / 1000, p50, p99, p999, cpu=0)


def read(path: Path, extent: range, work: Work) -> Sample:
    return _run(path, work, "--readonly", f"--offset={extent.start}", f"--size={len(extent)}", "--time_based")


def write_new_file(settings: Settings, work: Work) -> Sample:
    """A pool never overwrites in place, so this is what it asks of the disk."""
    with scratch(settings) as folder:
        return _run(folder / "new.img", work, f"--size={settings.scale.span * NEW_FILE_SPANS}", "--end_fsync=1")
