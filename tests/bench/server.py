"""A Coppice server with a pool of its own, and its API."""
import contextlib
import http.client
import ipaddress
import json
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from processes import PATIENCE, Failure, await_listener, child, output_of, reserved_port
from settings import GIB, KIB, Settings
from targets import IQN, Lun, scratch, sync_file

POOL_PER_SPAN = 8


class Coppice:
    def __init__(self, settings: Settings, folder: Path, host: str, portal: int, management: int) -> None:
        self.settings, self.folder, self.host, self.portal, self.management = settings, folder, host, portal, management
        self.file = folder / "pool.img"
        self.program = [settings.build / "coppice", "-c", folder / "coppice.yaml"]
        self._running = contextlib.ExitStack()
        self._luns: dict[str, int] = {}

    def configure(self, pool: dict[str, object]) -> None:
        (self.folder / "coppice.yaml").write_text(json.dumps({
            "pool": pool, "iscsi": {"portals": [f"{self.host}:{self.portal}"]},
            "management": {"listen": f"127.0.0.1:{self.management}"}}))

    def start(self) -> None:
        """Returns when the portal listens."""
        with open(self.folder / "log", "w") as log:
            self.process = self._running.enter_context(
                child(*self.program, "serve", stdout=log, stderr=subprocess.STDOUT))
        await_listener(self.process, self.host, self.portal, self.folder / "log")

    def await_api(self) -> None:
        await_listener(self.process, "127.0.0.1", self.management, self.folder / "log")

    def kill(self) -> None:
        self._running.close()

    def request(self, method: str, path: str, body: object = None) -> bytes:
        """Any thread may call this."""
        token = (self.folder / "token").read_text().strip()
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.management, PATIENCE)) as connection:
            connection.request(method, path, json.dumps(body) if body else None, {"Authorization": f"Bearer {token}"})
            response = connection.getresponse()
            answer = response.read()
        if response.status >= 300:
            raise Failure(f"{method} {path}: {answer.decode().strip()}")
        return answer

    def api(self, method: str, path: str, body: object = None) -> Any:
        return json.loads(self.request(method, "/v1/" + path, body))

    def job(self, path: str) -> Any:
        job = self.api("POST", path)
        while job["state"] == "running":
            job = self.api("GET", f"jobs/{job['id']}?wait_ms=30000")
        if job["state"] != "done":
            raise Failure(f"{path}: {job['error']}")
        return job["result"]

    def metric(self, name: str) -> float:
        return self._number(rf"^coppice_{name} (\S+)$", self.request("GET", "/metrics").decode())

    def peak_memory(self) -> float:
        return KIB * self._number(r"^VmHWM:\s*(\d+) kB$", Path(f"/proc/{self.process.pid}/status").read_text())

    @staticmethod
    def _number(pattern: str, text: str) -> float:
        if found := re.search(pattern, text, re.MULTILINE):
            return float(found[1])
        raise Failure(f"nothing matches {pattern}")

    def settle(self) -> None:
        """Does now what an idle pool would do within seconds: collects, checkpoints and hands space back."""
        self.job("pool/gc")
        sync_file(self.file)

    def lun(self, volume: str) -> Lun:
        """Maps the volume, unless it is mapped. Ask again after a restart."""
        if volume not in self._luns:
            self._luns[volume] = self.api("POST", f"targets/{IQN}/luns", {"volume": volume})["lun"]
        url = f"iscsi://{self.host}:{self.portal}/{IQN}/{self._luns[volume]}"
        return Lun(self.settings, url, self.process.pid, self.settle)

    def unmap(self, volume: str) -> None:
        self.api("DELETE", f"targets/{IQN}/luns/{self._luns.pop(volume)}")

    def create(self, name: str, size: int = 0) -> Lun:
        self.api("POST", "volumes", {"name": name, "size": size or self.settings.scale.span})
        return self.lun(name)

    def clone(self, source: str, name: str) -> Lun:
        self.api("POST", "clones", {"source": source, "name": name})
        return self.lun(name)

    def snapshot(self, *names: str) -> None:
        self.api("POST", "snapshots", {"names": names})

    def delete(self, name: str) -> None:
        """A snapshot, or a volume with its snapshots."""
        if name in self._luns:
            self.unmap(name)
        self.api("DELETE", f"snapshots/{name}" if "@" in name else f"volumes/{name}?snapshots=delete")


@contextlib.contextmanager
def start_coppice(settings: Settings, size: int = 0, *, device: Path | None = None, host: str = "127.0.0.1",
                  **pool: object) -> Iterator[Coppice]:
    """On a sparse file of `size` bytes, or on `device`, which is erased. `pool` adds to that section of its file."""
    with scratch(settings) as folder, reserved_port() as portal, reserved_port() as management:
        server = Coppice(settings, folder, host, portal, management)
        size = max(size or POOL_PER_SPAN * settings.scale.span, GIB // 4)
        member = {"path": str(device)} if device else {"path": server.file.name, "size": f"{size}B"}
        server.configure({"devices": [member], **pool})
        if device:
            server.file = device
            output_of(*server.program, "pool", "format", "--force")
        try:
            server.start()
            server.await_api()
            server.api("POST", "targets", {"name": IQN, "allow": [str(ipaddress.ip_network(f"{host}/24", False))]})
            yield server
        finally:
            server.kill()
