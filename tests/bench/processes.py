"""Child processes that never outlive the benchmark."""
import contextlib
import signal
import socket
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PATIENCE = 600  # Seconds.
_interruptions: list[int] = []
_spawning = False


class Failure(Exception):
    """The work could not be done as described, so there is no figure."""


def _leave_if_interrupted() -> None:
    if _interruptions:
        raise SystemExit(128 + _interruptions.pop())


def exit_on_signals() -> None:
    """Makes an interruption unwind the stack, and lets no second one cut that short."""
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

    def leave(number: int, _: object) -> None:
        for each in numbers:
            signal.signal(each, signal.SIG_IGN)
        _interruptions.append(number)
        if not _spawning:  # Else the new process would be nobody's to kill.
            _leave_if_interrupted()

    for number in numbers:
        signal.signal(number, leave)


@contextlib.contextmanager
def child(*command: object, **options: Any) -> Iterator["subprocess.Popen[str]"]:
    """Killed when the block ends, or by the kernel when the calling thread does."""
    global _spawning
    words = ["setpriv", "--pdeathsig", "KILL", *map(str, command)]
    with contextlib.ExitStack() as stack:
        _spawning = True
        try:
            process = stack.enter_context(
                subprocess.Popen(words, stdin=subprocess.DEVNULL, text=True, process_group=0, **options))
            stack.callback(process.kill)
        finally:
            _spawning = False
            _leave_if_interrupted()
        yield process


def output_of(*command: object, **options: Any) -> str:
    with child(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options) as process:
        output, errors = process.communicate()
    if process.returncode != 0:
        raise Failure(f"{Path(str(command[0])).name} ended with status {process.returncode}: {errors.strip()[-2000:]}")
    return output


@contextlib.contextmanager
def reserved_port() -> Iterator[int]:
    """Nobody else is given this port meanwhile, but a server may listen on it."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


def await_listener(process: "subprocess.Popen[str]", host: str, port: int, log: Path) -> None:
    deadline = time.monotonic() + PATIENCE
    while process.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(ConnectionRefusedError), socket.create_connection((host, port)):
            return
        time.sleep(0.001)
    raise Failure(f"a target did not start: {log.read_text().strip()[-2000:]}")


def sleep_until(moment: float) -> None:
    time.sleep(max(0, moment - time.monotonic()))
