"""The server and a Linux guest, for tests that run under ./isolated and so have every port to themselves."""
import http.client
import json
import os
import pathlib
import socket
import subprocess
import time

PATIENCE = 300  # Seconds. The guest is emulated in software, perhaps on a busy machine.


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}")
        time.sleep(0.2)
    return result


def host(*command):
    subprocess.run(command, check=True)


class Server:
    FILE_POOL = "{devices: [{path: pool.img, size: 1GiB}]}"

    def __init__(self, folder, configuration, pool=FILE_POOL, port=8260, standby=False):
        self.folder, self.port = pathlib.Path(folder), port
        self.configuration = self.folder / "coppice.yaml"
        self.configuration.write_text(f"pool: {pool}\nmanagement: {{listen: '127.0.0.1:{port}'}}\n{configuration}")
        self.program = [os.environ["COPPICE"], "-c", self.configuration]
        self.start(standby)

    def start(self, standby=False):
        command = [*self.program, "serve", *["--standby"] * standby]
        with open(self.folder / "log", "a") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_until(lambda: self.health() == (503 if standby else 200), "the server is up")

    def health(self):
        assert self.process.poll() is None, self.log()
        connection = http.client.HTTPConnection("127.0.0.1", self.port)
        try:
            connection.request("GET", "/healthz")
            return connection.getresponse().status
        except ConnectionError:
            return None
        finally:
            connection.close()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE) == 0, self.log()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def log(self):
        return (self.folder / "log").read_text()

    def __call__(self, command):
        """Runs a command line, and returns its JSON."""
        done = subprocess.run([*self.program, *command.split(), "--json"], capture_output=True, text=True)
        assert done.returncode == 0, f"coppice {command}: {done.stdout}{done.stderr}"
        return json.loads(done.stdout)


class Guest:
    """Debian's kernel under QEMU, at 192.0.2.2. The host is 192.0.2.1 on the device `guest0`."""

    @staticmethod
    def make_network():
        host("ip", "tuntap", "add", "guest0", "mode", "tap")
        host("ip", "addr", "add", "192.0.2.1/24", "dev", "guest0")
        host("ip", "link", "set", "guest0", "up")

    def __init__(self):
        image = pathlib.Path(os.environ["GUEST_IMAGE"])
        with socket.create_server(("192.0.2.1", 7000)) as listener:
            self.qemu = subprocess.Popen([
                "qemu-system-x86_64", "-m", "768", "-nodefaults", "-no-reboot", "-display", "none",
                "-serial", "stdio", "-kernel", image / "vmlinuz", "-initrd", image / "initrd",
                "-append", "console=ttyS0 quiet loglevel=1 panic=-1 mitigations=off no_timer_check cryptomgr.notests",
                "-netdev", "tap,id=net,ifname=guest0,script=no,downscript=no",
                "-device", "virtio-net-pci,netdev=net,romfile=", "-device", "virtio-rng-pci",
                "-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
            ], stdin=subprocess.DEVNULL)
            listener.settimeout(PATIENCE)
            self.channel = listener.accept()[0]
        self.channel.settimeout(PATIENCE)

    def close(self):
        self.qemu.kill()
        self.qemu.wait()
        self.channel.close()

    def attempt(self, script):
        """Runs a bash script as root until its first failure. Returns its status and its output."""
        self.channel.sendall(script.encode() + b"\0")
        answer = b""
        while answer.count(b"\0") < 2:
            part = self.channel.recv(65536)
            assert part, "the guest has died"
            answer += part
        output, status, _ = answer.decode(errors="replace").split("\0")
        return int(status), output

    def __call__(self, script):
        status, output = self.attempt(script)
        assert status == 0, f"status {status} from:\n{script}\n{output}"
        return output


class Writer:
    """Writes numbered blocks in the guest, past the page cache, until finish(). It stops for good at any error."""

    def __init__(self, guest, disk):
        self.guest, self.disk = guest, disk
        guest(f"""
            rm -f stop writer.done; echo 0 >written; : >expected
            (
              for ((block = 0; block < 8192; block++)); do
                [[ ! -e stop ]] || break
                printf '%4096d' $block >block
                dd if=block of={disk} bs=4096 seek=$block oflag=direct status=none || break
                printf '%4096d' $block >>expected
                echo $((block + 1)) >written
              done
              touch writer.done
            ) >writer.log 2>&1 &
        """)
        self.expect_writes()

    def expect_writes(self):
        def written():
            return int(self.guest("[[ ! -e writer.done ]] || cat writer.log /nonexistent; cat written") or 0)

        start = wait_until(written, "the first write is done")
        wait_until(lambda: written() >= start + 10, "more writes are done")

    def finish(self):
        self.expect_writes()
        self.guest("touch stop; until [[ -e writer.done ]]; do sleep 0.1; done")
        log = self.guest("cat writer.log")
        assert log == "", log
        self.guest(f"dd if={self.disk} bs=4096 count=$(<written) iflag=direct status=none | cmp - expected")
