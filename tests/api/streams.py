"""Two servers, and the streams that pass between them."""
import hashlib
import os
import random
import subprocess

from fixture import MIB, PATIENCE, PROGRAM, TARGET, ServerTest, wait_until


class Site(ServerTest):
    """A server, with what the tests of streams ask of one."""
    more = ""  # Sections of its configuration, which last through restarts.
    pool = ""

    def start(self, more="", pool=""):
        super().start(more or self.more, pool or self.pool)

    def other(self, kind=None, **attributes):
        site = (kind or Site)()
        vars(site).update(attributes)
        self.addCleanup(lambda: self.assertTrue(site.doCleanups()))
        site.setUp()
        return site

    def seeded(self):
        seed = int(os.environ.get("SEED", random.randrange(1 << 32)))
        print(f"{self.id()}: SEED={seed}")
        return random.Random(seed)

    def url_of(self, disk):
        if TARGET not in self.names("/v1/targets"):
            self.api("POST", "/v1/targets", {"name": TARGET})
        lun = self.api("POST", f"/v1/targets/{TARGET}/luns", {"volume": disk})["lun"]
        return f"iscsi://127.0.0.1:{self.portal}/{TARGET}/{lun}"

    def write(self, volume, pieces):
        """Each piece is an offset and its bytes."""
        for index, (_, data) in enumerate(pieces):
            (self.folder / f"piece{index}").write_bytes(data)
        self.io(self.url_of(volume), *(f"write -q -s {self.folder}/piece{index} {offset} {len(data)}"
                                       for index, (offset, data) in enumerate(pieces)))

    def stream(self, snapshot, since=None):
        result = subprocess.run([PROGRAM, "send", snapshot, *(["--since", since] if since else [])],
                                env=self.environment, capture_output=True, timeout=PATIENCE)
        self.assertEqual((result.returncode, result.stderr), (0, b""))
        return result.stdout

    def offered(self, stream):
        (self.folder / "offered").write_bytes(stream)
        return self.enterContext(open(self.folder / "offered", "rb"))

    def receive(self, volume, stream):
        return self.cli_json("receive", volume, stdin=self.offered(stream))

    def snapshots(self, volume):
        answer = self.request("GET", f"/v1/snapshots?volume={volume}")
        return [item["name"].split("@")[1] for item in answer.body] if answer.status == 200 else []

    def contents(self, disk):
        """Its size, and a digest of each MiB that is not all zeros."""
        export = self.api("POST", "/v1/exports", {"source": disk})
        path = f"/v1/exports/{export['id']}"
        extents = self.api("GET", f"{path}/extents?limit=10000")
        self.assertLess(len(extents), 10000)
        starts = {start for extent in extents
                  for start in range(extent["offset"] // MIB * MIB, extent["offset"] + extent["length"], MIB)}
        digests = {}
        for start in starts:
            target = f"{path}/data?offset={start}&length={min(MIB, export['size'] - start)}"
            data = self.send("GET", target, headers={"Authorization": f"Bearer {self.token}"}).body
            if data != bytes(len(data)):
                digests[start] = hashlib.sha1(data).hexdigest()
        self.api("DELETE", path)
        return export["size"], digests

    def holdings(self):
        """What the pool holds, the unfinished included, once its collector is done."""
        pool = self.job("/v1/pool/gc")
        return pool["volumes"], pool["snapshots"], pool["used"] - pool["metadata"], self.names("/v1/tree")

    def fill(self, left):
        """Reserves all but about `left` bytes for a volume named filler. Its tree takes one part in 256."""
        self.cli("volume", "create", "filler", str((self.job("/v1/pool/gc")["free"] - left) * 255 // 256), "--thick")

    def assert_sound(self):
        self.stop()
        report = self.cli_json("pool", "check")
        self.assertEqual((report["sound"], report["leaked_blocks"]), (True, 0))
        self.start()

    def partial_beyond(self, volume, position):
        def arrived():
            partial = self.api("GET", f"/v1/replicas/{volume}")["partial"]
            return partial and partial["position"] > position and partial
        return wait_until(arrived)
