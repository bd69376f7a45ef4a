"""Postmark on ext4 in the Linux guest of tests/guest. As a program, this is the part in the guest's network."""
import json
import os
import sys
import time
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from processes import Failure, output_of
from results import Row, series_from
from rounds import alternate
from server import Coppice, start_coppice
from settings import MIB, ROOT, Scale, Settings
from targets import IQN, scratch

GUEST = ROOT / "tests/guest"
HOST = "192.0.2.1"
SMALLEST_FILE_SYSTEM = 32 * MIB
RUN = "mount $disk /mnt; postmark postmark.conf; umount /mnt"


def clone_against_fresh(settings: Settings) -> Iterator[Row]:
    scale, image = settings.scale, settings.build / "guest-image"
    with scratch(settings) as folder:
        environment = os.environ | {"GUEST_IMAGE": str(image), "PYTHONPATH": f"{ROOT / 'tests/bench'}:{GUEST}",
                                    "TMPDIR": str(folder)}
        output_of(GUEST / "make-image", image, env=environment)
        output_of(GUEST / "isolated", sys.executable, "-B", __file__, settings.build, folder, json.dumps(asdict(scale)),
                  env=environment)
        times = json.loads((folder / "times.json").read_text())
    yield Row("postmark", "Postmark in the Linux guest, on a clone", "s", series_from(times), "fresh volume",
              note=f"{scale.postmark_files:,} files and {scale.postmark_transactions:,} transactions.")


def _on_only_lun(server: Coppice, guest: Any, volume: str, script: str) -> tuple[str, float]:
    """Runs a script with the volume as $disk, and returns its output and its time."""
    server.lun(volume)
    guest(f"""iscsiadm -m node -T {IQN} -p {HOST}:{server.portal} -o new
              iscsiadm -m node --login
              for _ in $(seq 100); do
                disk=/dev/$(ls /sys/class/scsi_disk/*/device/block) && head -c1 $disk >/dev/null && break
                sleep 0.1
              done
              [[ -b $disk ]]
              ln -sf $disk /dev/bench""")
    began = time.monotonic()
    output = guest(f"disk=/dev/bench\n{script}")
    seconds = time.monotonic() - began
    guest("iscsiadm -m node -u; iscsiadm -m node -o delete")
    server.unmap(volume)
    server.settle()
    return output, seconds


def _measure(server: Coppice, guest: Any) -> dict[str, list[float]]:
    scale = server.settings.scale
    size = max(scale.span // 4, SMALLEST_FILE_SYSTEM)
    make_file_system = "mkfs.ext4 -q -F -b 4096 -E nodiscard,lazy_itable_init=0 $disk"
    guest(f"""iscsid
              printf 'set %s\\n' 'location /mnt' 'number {scale.postmark_files}' \\
                'transactions {scale.postmark_transactions}' >postmark.conf
              echo run >>postmark.conf""")
    server.create("golden", size).fill(size)  # So that every block that the clone writes is a shared one.
    _on_only_lun(server, guest, "golden", f"{make_file_system}; {RUN}")  # This also warms the emulator up.
    server.snapshot("golden@base")

    def turn(cloned: bool) -> float:
        if cloned:
            server.clone("golden@base", "disk")
        else:
            server.create("disk", size)
            _on_only_lun(server, guest, "disk", make_file_system)
        output, seconds = _on_only_lun(server, guest, "disk", RUN)
        if "Deleting files...Done" not in output or "Error" in output:
            raise Failure(f"Postmark failed: {output}")
        server.delete("disk")
        return seconds

    return alternate(scale.rounds, {"clone": True, "fresh volume": False}, turn)


def _main(build: str, folder: str, scale: str) -> None:
    from machines import Guest  # type: ignore[import]

    settings = Settings(Path(build), Path(folder), Scale(**json.loads(scale)))
    Guest.make_network()
    guest = Guest()  # It ends with this namespace.
    with start_coppice(settings, host=HOST) as server:
        (settings.folder / "times.json").write_text(json.dumps(_measure(server, guest)))


if __name__ == "__main__":
    _main(*sys.argv[1:])
