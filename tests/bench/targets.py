"""A LUN to measure, and the targets that Coppice is compared with."""
import contextlib
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from load import LARGE_READ, LARGE_WRITE, Load, Sample, Work, run_load, start_load
from processes import Failure, await_listener, child, output_of, reserved_port
from settings import Settings, size_text

IQN = "iqn.2026-12.test:bench"


@dataclass(frozen=True)
class Lun:
    settings: Settings
    url: str
    pid: int = 0  # Its server's, if known.
    settle: Callable[[], None] = os.sync  # Returns when what was written has stopped making work for the machine.

    def start(self, work: Work) -> AbstractContextManager[Load]:
        return start_load(self.settings, [self.url], work, self.pid)

    def run(self, work: Work) -> Sample:
        """Leaves nothing for the next turn to pay for."""
        sample = run_load(self.settings, [self.url], work, self.pid)
        if work.write:
            self.settle()
        return sample

    def warm(self, work: Work) -> None:
        """Some kernels evict idle pages even with memory to spare, which would send timed reads to the disk."""
        if not work.write:
            self.run(LARGE_READ.over(work.span))

    def turn(self, work: Work) -> Sample:
        self.warm(work)
        return self.run(work)

    def fill(self, span: int = 0) -> "Lun":
        self.run(LARGE_WRITE.over(span))
        return self


def sync_file(path: Path) -> None:
    with open(path, "rb") as file:
        os.fsync(file.fileno())


def require_disk(settings: Settings, size: int) -> None:
    if shutil.disk_usage(settings.folder).free < size:
        raise Failure(f"it needs {size_text(size)} of free disk; see --folder")


@contextlib.contextmanager
def scratch(settings: Settings) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(dir=settings.folder) as folder:
        yield Path(folder)
    descriptor = os.open(settings.folder, os.O_RDONLY)
    os.fsync(descriptor)  # The file system finishes freeing the files now, not in another's turn.
    os.close(descriptor)


@contextlib.contextmanager
def _serve(settings: Settings, folder: Path, port: int, *command: object, **options: object) -> Iterator[Lun]:
    with (open(folder / "log", "w") as log,
          child(*command, stdout=log, stderr=subprocess.STDOUT, **options) as process):
        await_listener(process, "127.0.0.1", port, folder / "log")
        yield Lun(settings, f"iscsi://127.0.0.1:{port}/{IQN}/1", process.pid)


@contextlib.contextmanager
def start_null(settings: Settings) -> Iterator[Lun]:
    with (scratch(settings) as folder, reserved_port() as port,
          _serve(settings, folder, port, settings.build / "null-target", port) as lun):
        yield Lun(settings, lun.url, lun.pid, lambda: None)


@contextlib.contextmanager
def start_tgt(settings: Settings) -> Iterator[Lun]:
    """Debian's tgt with its defaults, on a file. Its control socket is in its own folder."""
    with scratch(settings) as folder, reserved_port() as port:
        image = folder / "tgt.img"
        with open(image, "wb") as file:
            file.truncate(settings.scale.span)
        private = {"cwd": folder, "env": os.environ | {"TGT_IPC_SOCKET": "./control"}}
        with _serve(settings, folder, port, "tgtd", "-f", "--iscsi", f"portal=127.0.0.1:{port}", **private) as lun:
            for words in (["-m", "target", "-o", "new", "-T", IQN],
                          ["-m", "logicalunit", "-o", "new", "-l", "1", "-b", image.name],
                          ["-m", "target", "-o", "bind", "-I", "127.0.0.1"]):
                output_of("tgtadm", "-L", "iscsi", "-t", "1", *words, **private)
            yield Lun(settings, lun.url, lun.pid, lambda: sync_file(image))


def further_luns(settings: Settings) -> dict[str, Lun]:
    return {name: Lun(settings, url) for name, url in settings.urls.items()}
