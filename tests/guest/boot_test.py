"""A machine boots from a clone, through iPXE and through QEMU's own initiator."""
import pathlib
import struct
import subprocess
import tempfile
import unittest

from machines import PATIENCE, Server

TARGET = "iqn.2026-12.com.example:diskless"

CONFIGURATION = f"""
volumes:
  golden: {{image: golden.raw}}
  client: {{from: golden}}
targets:
  {TARGET}:
    chap: {{user: client, secret: clients-secret}}
    luns: {{0: client}}
"""

# Copies sector 1 to sector 2 through the BIOS, then makes QEMU exit with twice the first byte, plus one.
BOOT_CODE = bytes.fromhex(
    "31c0 8ed8"             # xor ax, ax; mov ds, ax
    "be407c b442 cd13"      # mov si, 0x7c40; mov ah, 0x42; int 0x13
    "be507c b80043 cd13"    # mov si, 0x7c50; mov ax, 0x4300; int 0x13
    "a0007e e6f4 ebfe")     # mov al, [0x7e00]; out 0xf4, al; jmp $
PAYLOAD = b"\x21 read by the BIOS".ljust(512, b".")
DISK_SIZE = 16 << 20  # The BIOS cannot boot from less than one cylinder.


def disk_address_packet(sector):
    return struct.pack("<HHHHQ", 16, 1, 0x7e00, 0, sector)


class BootTest(unittest.TestCase):
    def setUp(self):
        self.folder = pathlib.Path(self.enterContext(tempfile.TemporaryDirectory(prefix="coppice-boot-")))
        boot_sector = BOOT_CODE.ljust(0x40, b"\0") + disk_address_packet(1) + disk_address_packet(2)
        golden = (boot_sector.ljust(510, b"\0") + b"\x55\xaa" + PAYLOAD).ljust(DISK_SIZE, b"\0")
        (self.folder / "golden.raw").write_bytes(golden)
        self.server = Server(self.folder, CONFIGURATION)
        self.addCleanup(self.server.kill)

    def expect_boot_that_writes_only_to_the_clone(self, *options):
        qemu = subprocess.run(["qemu-system-x86_64", "-display", "none", "-no-reboot",
                               "-device", "isa-debug-exit,iobase=0xf4", *options], timeout=PATIENCE)
        self.assertEqual(qemu.returncode, 2 * PAYLOAD[0] + 1, self.server.log())
        for name, third_sector in ("client", PAYLOAD), ("golden", bytes(512)):
            self.server(f"volume export {name} {self.folder / name}")
            self.assertEqual((self.folder / name).read_bytes()[1024:1536], third_sector)

    def test_ipxe(self):
        # 10.0.2.2 is QEMU's name for this namespace's loopback.
        script = ("dhcp && set username client && set password clients-secret && "
                  f"sanboot iscsi:10.0.2.2::3260:0:{TARGET}")
        self.expect_boot_that_writes_only_to_the_clone(
            "-nic", "user,model=e1000", "-kernel", "/boot/ipxe.lkrn", "-append", script)

    def test_qemu(self):
        (self.folder / "secret").write_text("clients-secret")
        self.expect_boot_that_writes_only_to_the_clone(
            "-nic", "none", "-object", f"secret,id=chap,file={self.folder / 'secret'}",
            "-blockdev", f"driver=iscsi,node-name=disk,transport=tcp,portal=127.0.0.1:3260,target={TARGET},lun=0,"
            "user=client,password-secret=chap,initiator-name=iqn.2026-12.com.example:vm1,discard=unmap",
            "-device", "virtio-scsi-pci", "-device", "scsi-hd,drive=disk")


if __name__ == "__main__":
    unittest.main()
