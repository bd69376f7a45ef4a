"""The hardware, the versions and the settings of a run, in words."""
import os
import platform
import re
import time
from pathlib import Path

from processes import Failure, output_of
from settings import CACHE, GIB, ROOT, Settings, size_text


def _found(pattern: str, path: Path) -> str:
    match = re.search(pattern, path.read_text(), re.MULTILINE) if path.exists() else None
    return match[1] if match else "unknown"


def _answer(*command: object) -> str:
    try:
        return " ".join(output_of(*command).split())
    except Failure:
        return "unknown"


def evicted_bytes() -> int:
    """How much page cache the kernel has taken back since it started."""
    pages = _found(r"^pgsteal_file (\d+)", Path("/proc/vmstat"))
    return int(pages) * os.sysconf("SC_PAGE_SIZE") if pages.isdigit() else 0


def describe(settings: Settings, command: str) -> dict[str, str]:
    scale, processors = settings.scale, Path("/proc/cpuinfo")
    model = _found(r"^model name\s*: (.*)", processors)
    virtual = ", virtual" if " hypervisor" in processors.read_text() else ""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / GIB
    build = _found(r"^CMAKE_BUILD_TYPE:\w+=(.+)", settings.build / "CMakeCache.txt")
    return {
        "Command": command,
        "Begun": f"{time.strftime('%Y-%m-%d %H:%M UTC', time.gmtime())}, at a load average of {os.getloadavg()[0]:.1f}",
        "Machine": f"{len(os.sched_getaffinity(0))} cores of {model}{virtual}, {memory:.0f} GiB, "
                   f"Linux {platform.release()}",
        "Storage": _answer("findmnt", "-fno", "FSTYPE,SOURCE,OPTIONS", "-T", settings.folder),
        "Coppice": f"{_answer(settings.build / 'coppice', '--version')}, {build} build, "
                   f"source at {_answer('git', '-C', ROOT, 'describe', '--always', '--dirty')}",
        "Settings": f"the defaults unless a row says otherwise: {size_text(CACHE)} cache, 4 KiB blocks, buffered I/O, "
                    "writeback journal, checksums",
        "Others": _answer("dpkg-query", "-Wf", "${Package} ${source:Upstream-Version}, ", "tgt", "fio",
                          "libiscsi7").rstrip(","),
        "Rounds": f"{scale.rounds} of {scale.seconds:g} s, on a span of {size_text(scale.span)}",
    }
