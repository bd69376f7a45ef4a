"""The command line, as people and scripts use it."""
import os
import pty
import signal
import subprocess
import unittest

from fixture import GIB, KIB, MIB, PATIENCE, PROGRAM, TARGET, ServerTest, wait_until


def pick(item, *keys):
    return tuple(item[key] for key in keys)


class Volumes(ServerTest):
    def test_a_volume_keeps_every_change_across_a_crash(self):
        made = self.cli_json("volume", "create", "first", "10 mb", "--sector-size", "4096", "--thick", "--label", "a=1")
        self.assertEqual(pick(made, "size", "used", "parent", "thick"), (10002432, 0, None, True))
        self.cli("volume", "rename", "first", "db")
        self.cli("volume", "set", "db", "--thin", "--write-cache", "off", "--warn-at", "90%", "--serial", "S1",
                 "--naa", "naa.5000C500A1B2C3D4")
        self.cli("volume", "resize", "db", "1.5G")
        self.cli("volume", "label", "db", "b=x=y", "[c=1,2]", "--remove", "a")
        self.cli("volume", "limit", "db", "--iops", "5000", "--bandwidth", "1M")
        self.assertEqual(self.cli("volume", "limit", "db", "--bandwidth", "200MiB/s"),
                         "Limits of db: 5000 IOPS, 200 MiB/s\n")
        self.cli("volume", "schedule", "db", "1w", "--keep-last", "3")
        self.crash_and_restart()

        volume = self.cli_json("volume", "show", "db")
        self.assertEqual(pick(volume, "id", "created", "sector_size"), pick(made, "id", "created", "sector_size"))
        self.assertEqual(pick(volume, "size", "exclusive", "labels"), (GIB * 3 // 2, 0, {"b": "x=y", "[c": "1,2]"}))
        self.assertEqual(pick(volume, "thick", "write_cache", "warn_at", "serial", "naa"),
                         (False, "off", 90, "S1", "5000c500a1b2c3d4"))
        self.assertRegex(self.cli("volume", "show", "db"), "schedule +every 1w, keeping last 3\n")

    def test_tables_line_up(self):
        self.cli("volume", "create", "a", "1.5G")
        self.cli("volume", "create", "a-longer-name", "512")
        self.assertEqual([line[:39] for line in self.cli("volume", "list").splitlines()],
                         ["NAME              SIZE  USED  SNAPSHOTS",
                          "a              1.5 GiB   0 B          0",
                          "a-longer-name    512 B   0 B          0"])

    def test_a_volume_may_be_named_like_a_command(self):
        for name in ("pool", "list", "create"):
            self.cli("volume", "create", name, "1M")
        self.assertEqual(len(self.cli_json("snapshot", "create", "list", "pool", "create")), 3)
        self.assertEqual(len(self.cli_json("snapshot", "list", "pool")), 1)

    def test_refusals_exit_1_and_change_nothing(self):
        self.serve_volume("db")
        self.cli("volume", "create", "other", "1M")
        self.cli("snapshot", "create", "db@a", "other@a")
        self.cli("lun", "map", TARGET, "1", "db@a")
        before = self.cli_json("tree"), self.cli_json("target", "list")
        for reason, line in (("nope", "volume show nope"), ("db", "volume create db 16M"), ("db", "clone other db"),
                             ("shrink|smaller", "volume resize db 1M"), ("db", "volume rename other db"),
                             ("LUN", "volume delete db --with-snapshots"), ("snapshot", "volume delete other"),
                             ("LUN", "snapshot delete db@a"), ("LUN", "snapshot delete db@a --erase"),
                             ("db@a", "snapshot create other@b db@a"), ("VOLUME@SNAPSHOT", "snapshot delete other"),
                             ("VOLUME@SNAPSHOT", "rollback db"), ("ancestor", "diff db@a other"),
                             ("past the end", "history db 16M:1"), ("room|space|free", "volume create big 1T --thick"),
                             ("0", f"lun map {TARGET} 0 other"), ("9", f"lun unmap {TARGET} 9"),
                             ("session", "session drop 99"), ("job", "job wait none"), ("shrink", "pool grow 1M"),
                             ("use|running|lock", "pool check"), ("use|running|lock", "pool format --force")):
            with self.subTest(line):
                self.refused(1, reason, *line.split())
        self.assertEqual((self.cli_json("tree"), self.cli_json("target", "list")), before)

    def test_bad_usage_exits_2(self):
        for reason, line in (("Usage", ""), ("Usage", "volume"), ("frobnicate", "frobnicate"),
                             ("SIZE is required.*volume create --help", "volume create db"),
                             ("--thik", "volume create db 1G --thik"), ("lots", "volume create db lots"),
                             ("extra", "volume show db extra"), ("KEY=VALUE", "volume label db owner"),
                             ("what to change", "volume limit db"), ("whole number", "volume limit db --iops 5k"),
                             ("not both", "volume delete db --with-snapshots --keep-snapshots"),
                             ("force", "rollback db@a --force=false"), ("OFFSET:LENGTH", "clone db copy --mask 1M"),
                             ("0 to 16383", f"lun map {TARGET} 16384 db"),
                             ("--chap-secret-file", f"target create {TARGET} --chap-user esx"),
                             ("missing.yaml", "-c missing.yaml tree"), ("missing.yaml", "serve -c missing.yaml"),
                             ("https://HOST", "--server 127.0.0.1 tree"),
                             ("COPPICE_TOKEN", f"--server http://127.0.0.1:{self.port} tree"),
                             ("leave out --server", f"--server http://127.0.0.1:{self.port} pool format --force"),
                             ("absolute", f"--server http://127.0.0.1:{self.port} pool add second.img 1G")):
            with self.subTest(line):
                self.refused(2, reason, *line.split())
        self.refused(2, "empty", "--server", "", "tree")
        self.refused(2, "UTF-8", "volume", "create", "db", "1M", "--label", b"a=\xff")

    def test_the_server_is_found_by_flag_environment_or_url(self):
        bare = {name: value for name, value in self.environment.items() if name != "COPPICE_CONFIG"}
        self.cli("-c", "coppice.yaml", "volume", "create", "db", "1M", env=bare)
        self.cli("volume", "show", "db", "--config", "coppice.yaml", env={**bare, "COPPICE_TOKEN": "for-elsewhere"})
        remote = ("--server", f"http://localhost:{self.port}/")
        self.cli(*remote, "tree", env={**bare, "COPPICE_TOKEN": self.reader_token})
        self.refused(1, "read-only token", *remote, "pool", "gc", env={**bare, "COPPICE_TOKEN": self.reader_token})
        self.refused(1, "token is wrong", *remote, "tree", env={**bare, "COPPICE_TOKEN": "guess"})
        self.refused(2, "one line", *remote, "tree", env={**bare, "COPPICE_TOKEN": "a\r\nb: c"})
        self.refused(1, "-c FILE", "tree", env=bare)
        with open("/dev/full", "w") as full:
            self.assertEqual(self.run_program("tree", capture_output=False, stdout=full, stderr=full).returncode, 1)
        self.stop()
        self.refused(1, "coppice serve", "tree")


class Snapshots(ServerTest):
    def test_diff_and_history_tell_what_changed(self):
        url = self.serve_volume("db")
        for name, changes in (("a", ["write 0 1M"]), ("b", ["write 8k 4k", "discard 64k 64k"]), ("c", ["write 2M 4k"])):
            self.io(url, *changes)
            self.cli("snapshot", "create", "db@" + name)
        self.assertEqual(self.cli_json("diff", "db@a", "db@b"),
                         [{"offset": 8 * KIB, "length": 4 * KIB, "zero": False},
                          {"offset": 64 * KIB, "length": 64 * KIB, "zero": True}])
        self.assertEqual(self.cli_json("diff", "db@c", "db"), [])
        self.assertEqual(self.cli("diff", "db@b", "db").split()[4:], ["2097152", "4096", "4", "KiB", "data"])

        def history(span):
            return [pick(entry, "name", "since") for entry in self.cli_json("history", "db", span)]

        self.assertEqual(history("8K:512"), [("db@a", None), ("db@b", "db@a")])
        self.assertEqual(history("1M:15M"), [("db@c", "db@b")])
        self.cli("snapshot", "delete", "db@b")
        self.cli("volume", "resize", "db", "32M")
        self.assertEqual(history("8K:512"), [("db@a", None), ("db@c", "db@a")])
        self.assertEqual(history("20M:1M"), [])

    def test_rollback_keeps_the_abandoned_state_unless_told_not_to(self):
        url = self.serve_volume("db")
        self.io(url, "write -P 1 0 4k")
        self.cli("snapshot", "create", "db@a")
        self.io(url, "write -P 2 0 4k")
        wait_until(lambda: not self.api("GET", "/v1/sessions"))
        kept = self.cli_json("rollback", "db@a")["kept"]
        self.io(url, "read -P 1 0 4k")
        self.log_in(url)
        self.refused(1, "force", "rollback", kept)
        self.assertIsNone(self.cli_json("rollback", kept, "--force", "--discard")["kept"])
        self.io(url, "read -P 2 0 4k")
        self.assertEqual([snapshot["name"] for snapshot in self.cli_json("snapshot", "list")], ["db@a", kept])

    def test_erase_says_what_others_still_hold(self):
        url = self.serve_volume("db")
        self.io(url, "write 0 3M")
        self.cli("snapshot", "create", "db@a")
        self.io(url, "write 0 1M")
        self.assertEqual(self.cli_json("snapshot", "show", "db@a")["exclusive"], MIB)
        self.assertEqual(self.cli_json("snapshot", "delete", "db@a", "--erase"), {"erased": MIB, "still_held": 2 * MIB})

    def test_the_tree_indents_forks_only(self):
        def tree():
            return [line.split("  1 MiB")[0].rstrip() for line in self.cli("tree").splitlines()[1:]]

        for line in ("volume create golden 1M", "snapshot create golden@a", "snapshot create golden@b",
                     "clone golden@a vm1", "snapshot create vm1@x", "clone vm1 vm2", "rollback golden@a --discard",
                     "volume create alone 1M"):
            self.cli(*line.split())
        self.assertEqual(tree(), ["golden@a", "├─ golden@b", "├─ vm1@x", "│  vm1", "│  └─ vm2", "golden", "alone"])
        self.cli("volume", "delete", "golden", "--keep-snapshots")
        self.refused(1, "golden", "volume", "create", "golden", "1M")
        self.assertEqual(tree(), ["golden@a", "├─ vm1@x", "│  vm1", "│  └─ vm2", "golden@b", "alone"])
        self.cli("volume", "delete", "golden", "--with-snapshots")
        self.assertEqual(tree(), ["vm1@x", "vm1", "└─ vm2", "alone"])

    def test_lists_longer_than_a_page_come_whole(self):
        volumes = [f"v{number}" for number in range(101)]
        for name in volumes:
            self.send("POST", "/v1/volumes", {"name": name, "size": MIB}, {"Authorization": f"Bearer {self.token}"})
        for number in range(100):
            self.send("POST", "/v1/snapshots", {"names": [f"{name}@{number}" for name in volumes]},
                      {"Authorization": f"Bearer {self.token}"})
        self.assertEqual(len({snapshot["name"] for snapshot in self.cli_json("snapshot", "list")}), 10100)
        self.assertEqual(len(self.cli("tree").splitlines()), 1 + 101 + 10100)


class Images(ServerTest):
    def image(self, name, size, pieces):
        with open(self.folder / name, "wb") as file:
            file.truncate(size)
            for offset, data in pieces.items():
                os.pwrite(file.fileno(), data, offset)
        return self.folder / name

    def test_an_image_comes_back_the_same_with_its_holes(self):
        pieces = {0: b"a" * (5 * MIB), 6 * MIB: bytes(9 * MIB), 20 * MIB + 1: b"b", 40 * MIB - 1: b"c"}
        pieces.update({24 * MIB + number * 8 * KIB: b"d" for number in range(600)})
        source = self.image("in.raw", 40 * MIB, pieces)
        data = 5 * MIB + 602 * 4 * KIB
        self.assertEqual(pick(self.cli_json("volume", "import", "db", "in.raw"), "size", "used"), (40 * MIB, data))
        self.crash_and_restart()
        self.assertEqual(self.cli_json("volume", "export", "db", "out.raw")["data"], data)
        self.assertTrue((self.folder / "out.raw").read_bytes() == source.read_bytes())
        self.assertLess((self.folder / "out.raw").stat().st_blocks * 512, data + MIB)

    def test_a_huge_sparse_image_and_an_odd_size_are_fine(self):
        self.image("in.raw", 512 * GIB + 1, {512 * GIB: b"z"})
        self.assertEqual(self.cli_json("volume", "import", "db", "in.raw")["size"], 512 * GIB + 512)
        self.cli("snapshot", "create", "db@a")
        self.cli("volume", "export", "db@a", "out.raw")
        with open(self.folder / "out.raw", "rb") as file:
            self.assertEqual(os.pread(file.fileno(), 1000, 512 * GIB), b"z" + bytes(511))

    def test_no_export_reveals_a_masked_range(self):
        self.image("in.raw", 64 * KIB, {0: b"s" * 64 * KIB})
        self.cli("volume", "import", "db", "in.raw")
        self.cli("clone", "db", "safe", "--mask", "512:1K", "--mask", "16K:16K")
        self.cli("clone", "safe", "heir", "--size", "65K")
        self.cli("volume", "export", "heir", "out.raw")
        self.assertEqual((self.folder / "out.raw").read_bytes(),
                         b"s" * 512 + bytes(KIB) + b"s" * 14848 + bytes(16 * KIB) + b"s" * 32 * KIB + bytes(KIB))

    def test_what_is_not_a_raw_image_is_refused(self):
        for kind in ("qcow2", "vmdk", "vhdx"):
            subprocess.run(["qemu-img", "create", "-q", "-f", kind, "disk", "8M"], cwd=self.folder, check=True)
            self.refused(1, f"qemu-img convert.*{kind}", "volume", "import", "db", "disk")
        for name in ("missing", ".", "pool.img"):
            self.refused(1, name, "volume", "import", "db", name)
        self.assertEqual(self.cli_json("pool", "status")["volumes"], 0)

    def test_an_export_destroys_nothing_unasked(self):
        self.cli("volume", "create", "db", "4K")
        precious = self.image("precious", 1, {0: b"p"})
        self.refused(1, "--force", "volume", "export", "db", "precious")
        self.refused(1, "nope", "volume", "export", "nope", "precious", "--force")
        self.refused(1, "pool", "volume", "export", "db", "pool.img", "--force")
        self.refused(1, "cannot write", "volume", "export", "db", "no/folder")
        self.assertEqual(precious.read_bytes(), b"p")
        self.cli("volume", "export", "db", "precious", "--force")
        self.assertEqual(precious.read_bytes(), bytes(4 * KIB))
        self.assertEqual((list(self.folder.glob("*partial*")), self.cli_json("pool", "status")["volumes"]), ([], 1))

    def receive_copy(self, snapshot):
        path = "/v1/receives/" + self.api("POST", "/v1/receives", {"volume": "copy"})["id"]
        self.api("PUT", path + "/data?offset=0", self.api("GET", f"/v1/snapshots/{snapshot}/stream"))
        self.api("POST", path + "/finish")

    def test_an_import_that_does_not_fit_leaves_nothing_and_a_full_pool_still_exports(self):
        self.cli("volume", "import", "small", str(self.image("small.raw", 4 * KIB, {0: b"s"})))
        for name in "ab":
            self.cli("snapshot", "create", f"small@{name}")
        self.receive_copy("small@a")
        self.cli("target", "create", TARGET)
        self.cli("volume", "create", "filler", str(self.cli_json("pool", "status")["free"] - 4 * MIB), "--thick")
        self.image("in.raw", 16 * MIB, {0: b"a" * 16 * MIB})
        self.refused(1, "full|space", "volume", "import", "db", "in.raw")
        self.assertEqual(self.cli_json("pool", "gc")["volumes"], 3)

        begun = self.api("POST", "/v1/imports", {"name": "rest", "size": GIB})["id"]
        offset = 0
        for size in (MIB, 64 * KIB, 4 * KIB):
            while self.request("PUT", f"/v1/imports/{begun}/data?offset={offset}", b"r" * size).status == 200:
                offset += size
        names = (f"v{number}" for number in range(100000))
        for labels in ({str(key): "x" * KIB for key in range(15)}, {}):
            while self.request("POST", "/v1/volumes", {"name": next(names), "size": 1, "labels": labels}).status == 201:
                pass
        self.cli("volume", "export", "small", "out.raw")
        self.assertEqual((self.folder / "out.raw").read_bytes(), b"s" + bytes(4 * KIB - 1))

        # With no room for a clone the volume itself is read, so nothing may change it meanwhile.
        exports = [self.api("POST", "/v1/exports", {"source": name})["id"] for name in ("small", "copy")]
        self.refused(1, "being exported", "rollback", "small@a")
        self.api("DELETE", f"/v1/imports/{begun}")
        self.cli("pool", "gc")
        self.cli("lun", "map", TARGET, "1", "small")
        self.receive_copy("small@b")
        for export in exports:
            self.assertEqual(self.request("GET", f"/v1/exports/{export}/data?offset=0&length=1").status, 409)

    def test_a_read_only_pool_exports(self):
        source = self.image("in.raw", 4 * KIB, {0: b"s"})
        self.cli("volume", "import", "db", "in.raw")
        self.stop()
        self.start(pool="  read_only: true\n")
        self.cli("volume", "export", "db", "out.raw")
        self.assertEqual((self.folder / "out.raw").read_bytes(), source.read_bytes())
        self.assertEqual(self.api("GET", "/healthz"), {"status": "read_only"})

    def test_an_interrupted_import_cleans_up(self):
        self.image("in.raw", MIB, {0: b"a"})
        self.server.send_signal(signal.SIGSTOP)
        self.addCleanup(self.server.send_signal, signal.SIGCONT)
        with subprocess.Popen([PROGRAM, "volume", "import", "db", "in.raw"], cwd=self.folder, env=self.environment,
                              stderr=subprocess.PIPE, text=True) as client:
            def catches_interruption():
                with open(f"/proc/{client.pid}/status") as status:
                    caught = next(line for line in status if line.startswith("SigCgt"))
                return int(caught.split()[1], 16) & 1 << signal.SIGTERM - 1

            try:
                wait_until(catches_interruption)
                client.terminate()
            finally:
                self.server.send_signal(signal.SIGCONT)
            self.assertEqual(client.communicate(timeout=PATIENCE)[1], "coppice: interrupted\n")
        self.assertEqual(client.returncode, 1)
        self.assertEqual(self.cli_json("pool", "status")["volumes"], 0)

    def test_progress_is_drawn_on_a_terminal(self):
        self.image("in.raw", MIB, {0: b"a"})
        for words, drawn in ((("volume", "import", "db", "in.raw"), rb"\rimport \[ +\] +0%  0 B of 1 MiB"),
                             (("pool", "compact"), rb"\rcompact \[[# ]+\] +\d+%")):
            screen, terminal = pty.openpty()
            self.run_program(*words, capture_output=False, stdout=subprocess.DEVNULL, stderr=terminal, check=True)
            self.assertRegex(os.read(screen, 4096), drawn)
            os.close(screen)
            os.close(terminal)


class Serving(ServerTest):
    def test_targets_luns_and_sessions(self):
        (self.folder / "in").write_text("initiator-secret\n")
        (self.folder / "out").write_text("target-secret\n")
        self.cli("volume", "create", "db", "1M")
        made = self.cli_json("target", "create", TARGET.upper(), "--allow", "127.0.0.0/8", "--allow", "[::1]",
                             "--chap-user", "esx", "--chap-secret-file", "in",
                             "--mutual-user", "us", "--mutual-secret-file", "out")
        self.assertEqual(pick(made, "name", "allow", "chap_users", "mutual_chap"),
                         (TARGET, ["127.0.0.0/8", "[::1]"], ["esx"], True))
        self.assertEqual(self.cli_json("lun", "map", TARGET, "auto", "db")["lun"], 0)
        url = f"iscsi://esx%initiator-secret@127.0.0.1:{self.portal}/{TARGET}/0"
        self.io(url, "write 0 64k")
        self.assertRegex(self.cli("lun", "list"), rf"{TARGET} +0  db +no +api .* 64 KiB\n")

        session = self.log_in(url)
        self.assertRegex(self.cli("session", "list"), rf"{session['id']}  iqn.* 127\.0\.0\.1:\d+ +{TARGET} +esx")
        self.refused(1, "force", "target", "delete", TARGET)
        self.cli("session", "drop", str(session["id"]))
        self.assertNotIn(session, self.cli_json("session", "list"))
        self.assertEqual(pick(self.cli_json("target", "update", TARGET, "--no-chap"), "allow", "chap_users"),
                         (made["allow"], []))
        self.assertIn("(loopback)", self.cli("target", "update", TARGET, "--no-allow"))
        self.cli("target", "delete", TARGET, "--force")
        self.assertEqual(self.cli_json("target", "list"), [])

    def test_the_configuration_is_checked_planned_and_applied(self):
        self.configure(f"volumes:\n  db: {{size: 1M}}\ntargets:\n  {TARGET}:\n    luns: {{0: db}}\n", "  cache: 64M\n")
        self.assertEqual(pick(self.cli_json("config", "check"), "volumes", "targets"), (1, 1))
        plan = self.cli_json("config", "plan")
        self.assertRegex(self.cli("config", "plan"), r"(?s)create +volume db.*when the server restarts")
        self.assertEqual(self.names("/v1/volumes"), [])
        self.assertEqual(self.cli_json("config", "reload"), plan)
        self.refused(1, "file", "lun", "unmap", TARGET, "0")
        self.refused(1, "file", "volume", "rename", "db", "other")

        self.configure("volumes:\n  new: {size: 1M}\n  db: {sise: 2M}\n")
        for command in ("check", "plan", "reload"):
            self.refused(2, r"coppice\.yaml:12: .*sise", "config", command)
        self.assertEqual(self.names("/v1/volumes"), ["db"])

    def test_the_pool_grows_and_jobs_can_be_left_running(self):
        status = self.cli_json("pool", "status")
        self.assertEqual(status["size"], sum(pick(status, "used", "free", "reserved", "reclaiming")))
        self.assertIn('"warn_at":80,', self.cli("pool", "status", "--json"))
        self.assertGreater(self.cli_json("pool", "grow", "512M")["free"], status["free"] + 200 * MIB)
        self.cli("pool", "add", "second.img", "64M")
        self.refused(1, "device", "pool", "grow", "1G")
        job = self.cli_json("pool", "grow", "128M", "--device", "second.img", "--detach")
        self.assertEqual([device["size"] for device in self.cli_json("job", "wait", job["id"])["devices"]],
                         [512 * MIB, 128 * MIB])
        self.assertIn("already ended", self.cli("job", "cancel", job["id"]))
        self.assertRegex(self.cli("job", "list"), job["id"] + " +grow +done")
        self.assertCountEqual(self.cli_json("pool", "compact"), ["moved", "released"])

    def test_check_finds_damage_and_format_starts_afresh(self):
        self.io(self.serve_volume("db"), "write -P 0x5a 0 4k")
        self.stop()
        self.assertEqual(pick(self.cli_json("pool", "check"), "sound", "data_blocks", "leaked_blocks"), (True, 1, 0))
        with open(self.folder / "pool.img", "r+b") as pool:
            place = next(at for at in range(0, 256 * MIB, 4 * KIB) if pool.read(4 * KIB) == b"\x5a" * 4 * KIB)
            os.pwrite(pool.fileno(), b"!", place)
        result = self.run_program("pool", "check")
        self.assertEqual(result.returncode, 1)
        self.assertIn("db", result.stdout)
        self.refused(1, "--force", "pool", "format")
        self.run_program("pool", "format", "--force", check=True)
        self.start()
        self.assertEqual(self.cli_json("volume", "list"), [])

    def test_a_port_in_use_is_named(self):
        other = self.folder / "other"
        other.mkdir()
        (other / "coppice.yaml").write_text(
            (self.folder / "coppice.yaml").read_text().replace(f":{self.portal}'", f":{self.reserve_port()}'"))
        result = self.run_program("serve", "-c", "other/coppice.yaml")
        self.assertEqual(result.returncode, 1)
        self.assertRegex(result.stderr, f"{self.port}.*management.listen")


if __name__ == "__main__":
    unittest.main()
