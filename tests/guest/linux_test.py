"""The server as Linux's own initiator, file system and tools see it. All tests share one boot."""
import re
import tempfile
import unittest

from machines import Guest, Server, Writer, host, wait_until

MIB = 1 << 20
TARGET = "iqn.2026-12.com.example:guest"
PORTAL, OTHER_PORTAL = "192.0.2.1:3260", "192.0.2.3:3260"

CONFIGURATION = f"""
iscsi:
  portals: ["{PORTAL}", "{OTHER_PORTAL}"]
  discovery_chap: {{user: scout, secret: scouts-secret}}
targets:
  {TARGET}:
    allow: [iqn.2026-12.test:guest, 192.0.2.0/24]
    chap: {{user: guest, secret: guests-secret, mutual: {{user: coppice, secret: targets-secret}}}}
"""

ISCSID_CONF = """
discovery.sendtargets.auth.authmethod = CHAP
discovery.sendtargets.auth.username = scout
discovery.sendtargets.auth.password = scouts-secret
node.session.auth.authmethod = CHAP
node.session.auth.chap_algs = SHA3-256,SHA256,SHA1,MD5
node.session.auth.username = guest
node.session.auth.password = guests-secret
node.session.auth.username_in = coppice
node.session.auth.password_in = targets-secret
"""

MULTIPATH_CONF = """
defaults {
  find_multipaths no
  path_selector "round-robin 0"
  polling_interval 1
  fast_io_fail_tmo 1
}
devices {
  device {
    vendor "COPPICE"
    product "VOLUME"
    path_grouping_policy multibus
    no_path_retry queue
  }
}
"""


def setUpModule():
    global guest
    Guest.make_network()
    host("ip", "addr", "add", "192.0.2.3/24", "dev", "guest0")
    guest = Guest()
    unittest.addModuleCleanup(guest.close)
    guest(f"echo '{ISCSID_CONF}' >/etc/iscsi/iscsid.conf; iscsid")


class LinuxTest(unittest.TestCase):
    def setUp(self):
        self.server = Server(self.enterContext(tempfile.TemporaryDirectory(prefix="coppice-guest-")), CONFIGURATION)
        self.addCleanup(self.server.kill)
        self.addCleanup(lambda: print(self.server.log()))  # Shown only if the test fails.
        self.addCleanup(guest.attempt, "set +e; umount /mnt; iscsiadm -m node -u; iscsiadm -m node -o delete")
        self.luns = 0

    def serve(self, *names):
        for name in names:
            self.server(f"lun map {TARGET} {self.luns} {name}")
            self.luns += 1

    def create(self, name, mebibytes):
        self.server(f"volume create {name} {mebibytes}MiB")
        self.serve(name)

    def log_in(self, portals=(PORTAL,), settings=None):
        found = guest(f"iscsiadm -m discovery -t sendtargets -p {PORTAL}")
        self.assertCountEqual(found.splitlines(), [f"{PORTAL},1 {TARGET}", f"{OTHER_PORTAL},2 {TARGET}"])
        if settings:
            changes = " ".join(f"-n 'node.conn[0].{name}' -v {value}" for name, value in settings.items())
            guest(f"iscsiadm -m node -o update {changes}")
        for portal in portals:
            guest(f"iscsiadm -m node -T {TARGET} -p {portal} --login")

    def disks(self, paths=1):
        """The block devices, by LUN if there is one path."""
        script = 'for disk in /sys/class/scsi_disk/*/device/block/*; do [[ -b /dev/${disk##*/} ]]; echo $disk; done'

        def listed():
            status, output = guest.attempt(script)
            found = [line.split("/") for line in output.splitlines()]
            return status == 0 and len(found) == self.luns * paths and found

        found = wait_until(listed, "the guest has every disk")
        return ["/dev/" + parts[-1] for parts in sorted(found, key=lambda parts: int(parts[4].split(":")[-1]))]

    def rescan(self):
        guest("iscsiadm -m session --rescan")
        return self.disks()

    def check_pool(self):
        guest("iscsiadm -m node -u")
        self.server.stop()
        self.server("pool check")

    def test_a_file_system_its_snapshot_and_a_clone_survive_a_kill(self):
        self.create("disk", 64)
        self.log_in()
        [disk] = self.disks()
        guest(f"""
            cp -r /usr/include/linux/netfilter before
            cp -r /usr/share/common-licenses /usr/bin/bash before/
            mkfs.ext4 -q {disk}
            mount {disk} /mnt
            cp -r before /mnt/tree
            fsfreeze --freeze /mnt
        """)
        self.server("snapshot create disk@before")
        guest("""
            fsfreeze --unfreeze /mnt
            cp -r before after
            for tree in after /mnt/tree; do
              rm -r $tree/ipset
              cp -r /usr/include/openssl/x509*.h $tree/
              dd if=/usr/bin/dd of=$tree/bash seek=3 conv=notrunc status=none
            done
            sync
        """)
        self.server.kill()
        self.server.start()

        self.server("clone disk@before copy")
        self.serve("disk@before", "copy")
        guest("umount /mnt")
        volume, snapshot, clone = self.rescan()
        self.assertEqual(guest(f"blockdev --getro {volume} {snapshot} {clone}").split(), ["0", "1", "0"])
        for device, expected in (volume, "after"), (snapshot, "before"), (clone, "before"):
            guest(f"""
                blockdev --flushbufs {device}
                e2fsck -fn {device}
                mount -o ro {device} /mnt
                diff -r {expected} /mnt/tree
                umount /mnt
            """)
        self.check_pool()

    def test_ten_clones_outlive_their_golden_image_and_give_space_back(self):
        self.create("golden", 32)
        self.log_in()
        [disk] = self.disks()
        guest(f"mkfs.ext4 -q -b 4096 -d /usr/share/common-licenses {disk}; iscsiadm -m node -u")
        self.server("snapshot create golden@release")
        self.server(f"lun unmap {TARGET} 0")
        self.luns = 0
        clones = [f"vm{number}" for number in range(10)]
        for name in clones:
            self.server(f"clone golden@release {name}")
        self.serve(*clones)
        self.log_in()
        disks = self.disks()

        for seed, disk in enumerate(disks, 1):
            report = guest(f"""
                mount {disk} /mnt
                printf 'set %s\\n' 'location /mnt' 'seed {seed}' 'number 50' 'transactions 200' >postmark.conf
                echo run >>postmark.conf
                postmark postmark.conf
                printf '%1048576d' {seed} >/mnt/own
                umount /mnt
            """)
            self.assertIn("Deleting files...Done", report)
            self.assertNotIn("Error", report)
        self.server("volume delete golden --with-snapshots")
        self.server("pool gc")

        before = self.server("pool status")["used"]
        for seed, (name, disk) in enumerate(zip(clones, disks), 1):
            used = self.server(f"volume show {name}")["used"]
            guest(f"""
                mount {disk} /mnt
                printf '%1048576d' {seed} | cmp - /mnt/own
                cmp /usr/share/common-licenses/GPL-3 /mnt/GPL-3
                rm /mnt/own
                sync
                fstrim /mnt
                umount /mnt
                e2fsck -fn {disk}
            """)
            self.assertLessEqual(self.server(f"volume show {name}")["used"], used - 0.9 * MIB)
        self.server("pool gc")
        self.assertLessEqual(self.server("pool status")["used"], before - 9 * MIB)
        self.check_pool()

    def test_multipath_keeps_writing_while_a_portal_is_cut(self):
        self.create("disk", 32)
        guest(f"echo '{MULTIPATH_CONF}' >/etc/multipath.conf; /usr/lib/systemd/systemd-udevd --daemon")
        self.addCleanup(guest.attempt,
                        "set +e; multipathd shutdown; dmsetup remove_all --force; udevadm control --exit")
        self.log_in((PORTAL, OTHER_PORTAL), {"timeo.noop_out_interval": 2, "timeo.noop_out_timeout": 3})
        paths = self.disks(paths=2)
        guest("udevadm settle; multipathd")

        def states():
            """Of the paths, as the kernel has them: A for active, F for failed."""
            return sorted(re.findall(r" \d+:\d+ ([AF]) ", guest("dmsetup status --target multipath")))

        wait_until(lambda: states() == ["A", "A"], "one map has both paths")
        writer = Writer(guest, "/dev/dm-0")
        for path in paths:
            self.assertGreater(int(guest(f"cat /sys/block/{path[5:]}/stat").split()[4]), 0, "writes on each path")

        host("ip", "addr", "del", "192.0.2.3/24", "dev", "guest0")
        try:
            wait_until(lambda: states() == ["A", "F"], "the cut path has failed")
            writer.expect_writes()
        finally:
            host("ip", "addr", "add", "192.0.2.3/24", "dev", "guest0")
        wait_until(lambda: states() == ["A", "A"], "the path is back")
        writer.finish()

    def test_writes_carry_on_across_restarts_and_a_resize_needs_no_login(self):
        self.create("disk", 32)
        self.log_in(settings={"iscsi.HeaderDigest": "CRC32C", "iscsi.DataDigest": "CRC32C"})
        [disk] = self.disks()
        self.assertEqual(guest("iscsiadm -m session -P 2").count("Digest: CRC32C"), 2)
        writer = Writer(guest, disk)
        for end in self.server.stop, self.server.kill:
            end()
            self.server.start()
            writer.expect_writes()
        writer.finish()

        logins = self.server.log().count("logged in")
        self.assertGreater(logins, 2)
        self.server("volume resize disk 48MiB")
        self.rescan()
        self.assertEqual(int(guest(f"blockdev --getsize64 {disk}")), 48 * MIB)
        guest(f"""
            dd if=block of={disk} bs=4096 seek=12287 oflag=direct
            dd if={disk} bs=4096 skip=12287 iflag=direct status=none | cmp - block
        """)
        self.assertEqual(self.server.log().count("logged in"), logins)

    def test_a_reservation_fences_the_other_path_even_after_a_kill(self):
        self.create("disk", 8)
        self.log_in((PORTAL, OTHER_PORTAL))
        holder, other = self.disks(paths=2)
        write = "dd if=/dev/zero of={} bs=4096 count=1 oflag=direct"
        guest(f"""
            sg_persist --out --register --param-sark=abc1 {holder}
            sg_persist --out --reserve --param-rk=abc1 --prout-type=5 {holder}
        """)
        self.server.kill()
        self.server.start()
        guest(write.format(holder))
        self.assertIn("Invalid exchange", guest.attempt(write.format(other))[1])  # A reservation conflict.
        self.assertIn("Key=0xabc1", guest(f"sg_persist --in --read-reservation {other}"))

        guest(f"""
            sg_persist --out --register --param-sark=abc2 {other}
            sg_persist --out --preempt-abort --param-rk=abc2 --param-sark=abc1 --prout-type=5 {other}
            {write.format(other)}
        """)
        self.assertIn("Invalid exchange", guest.attempt(write.format(holder))[1])
        self.assertIn("iqn.2026-12.test:guest", guest(f"sg_persist --in --read-full-status {other}"))

    def test_extended_copy_and_compare_and_write(self):
        self.create("source", 8)
        self.create("copy", 8)
        self.log_in()
        source, copy = self.disks()
        guest(f"""
            mkdir -p /dev/block  # sg_xcopy looks for udev's links.
            for disk in {source} {copy}; do ln -sf $disk /dev/block/$(stat -c %Hr:%Lr $disk); done
            dd if=/usr/bin/bash of={source} bs=1M seek=1 conv=fsync
            sg_xcopy if={source} of={copy} bs=512 count=8192
            dd if={source} of=original bs=1M count=4 iflag=direct
            cmp -i 1M:0 -n 1M original /usr/bin/bash
            dd if={copy} bs=1M count=4 iflag=direct status=none | cmp - original
        """)

        guest("{ head -c 512 /dev/zero; printf '%512s' locked; } >swap")
        swap = f"sg_compare_and_write --in=swap --lba=5 --num=1 --xferlen=1024 {source}"
        guest(swap)
        self.assertEqual(guest(f"dd if={source} skip=5 count=1 iflag=direct status=none").strip(), "locked")
        self.assertEqual(guest.attempt(swap)[0], 14)  # MISCOMPARE.

    def test_an_odx_copy_matches_its_source(self):
        self.create("source", 8)
        self.create("copy", 8)
        self.log_in()
        source, copy = self.disks()
        # ddpt 0.97 puts each range one byte early in its parameter list, so it asks for 256 times what it is told.
        sectors = 4 * MIB // 512 // (256 if "0.97" in guest("ddpt --version 2>&1") else 1)
        guest(f"""
            dd if=/usr/bin/bash of={source} bs=1M seek=1 conv=fsync
            dd if=/usr/bin/bash of={copy} bs=1M conv=fsync
            timeout 60 ddpt --odx if={source} of={copy} bs=512 skip=0,{sectors} seek=0,{sectors}
            dd if={source} of=original bs=1M count=4 iflag=direct
            cmp -i 1M:0 -n 1M original /usr/bin/bash
            dd if={copy} bs=1M count=4 iflag=direct status=none | cmp - original
        """)


if __name__ == "__main__":
    unittest.main(buffer=True)
