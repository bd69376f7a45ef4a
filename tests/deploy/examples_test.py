"""Every example is served as it stands, at its own addresses, and each of its LUNs is reached through libiscsi."""
import json
import os
import pathlib
import shutil
import unittest

import jsonschema
import yaml

from machine import PROGRAM, SOURCE, MachineTest

STATE = pathlib.Path("/var/lib/coppice")
SECRET = "twelve-to-16"
STRANGER = "iqn.2026-12.com.example:stranger"


class ExamplesTest(MachineTest):
    def test_every_example_serves_its_luns(self):
        examples = sorted((SOURCE / "deploy/examples").glob("*.yaml"))
        self.assertGreaterEqual(len(examples), 3)
        self.run_ok("mount", "-t", "tmpfs", "tmpfs", STATE.parent)
        for address in ("192.0.2.1/24", "198.51.100.1/24"):
            self.run_ok("ip", "address", "add", address, "dev", "lo")
        for name in ("esx", "node1", "node2"):
            (self.folder / f"{name}.secret").write_text(SECRET + "\n")
        for example in [*examples, SOURCE / "deploy/container.yaml", SOURCE / "deploy/debian/coppice.yaml"]:
            with self.subTest(example.name):
                self.check_example(example)

    def check_example(self, example):
        settings = yaml.safe_load(example.read_text())
        jsonschema.validate(json.loads(json.dumps(settings)),
                            json.loads((SOURCE / "config/coppice.schema.json").read_text()))
        shutil.rmtree(STATE, ignore_errors=True)
        STATE.mkdir()
        (STATE / "debian.raw").write_bytes(b"\x42" * (1 << 20))
        file = shutil.copy(example, self.folder)
        server = self.serve(PROGRAM, "serve", "-c", file)
        try:
            for portal in settings["iscsi"]["portals"]:
                for name, target in settings["targets"].items():
                    self.check_target(portal.replace("0.0.0.0", "127.0.0.1"), name, target, settings["volumes"])
            self.assertEqual(json.loads(self.run_ok(PROGRAM, "config", "plan", "--json", "-c", file))["changes"], [])
        finally:
            self.stop(server)

    def check_target(self, portal, name, target, volumes):
        initiators = [entry for entry in target.get("allow", [STRANGER]) if entry.startswith("iqn.")]
        accounts = target.get("chap")
        for index, initiator in enumerate(initiators):
            account = accounts[index] if isinstance(accounts, list) else accounts
            credentials = f"{account['user']}%{SECRET}@" if account else ""
            for lun, volume in target["luns"].items():
                url = f"iscsi://{credentials}{portal}/{name}/{lun}"
                size = self.run_ok("iscsi-readcapacity16", "--size", "-i", initiator, url)
                self.assertEqual(f"{int(size) >> 30}GiB", volumes[volume]["size"])
                if "allow" in target:
                    self.assertNotEqual(self.attempt("iscsi-inq", "-i", STRANGER, url).returncode, 0)
                if "from" in volumes[volume]:
                    disk = f"driver=iscsi,transport=tcp,portal={portal},target={name},initiator-name={initiator}"
                    self.run_ok("qemu-io", "--image-opts", disk, "-c", "read -P 0x42 0 1M", "-c", "write -P 1 0 1M")

    def test_the_compose_file_fits_the_image(self):
        service = yaml.safe_load((SOURCE / "deploy/compose.yaml").read_text())["services"]["coppice"]
        dockerfile = (SOURCE / "deploy" / service["build"] / "Dockerfile").read_text()
        data, configuration = (mount.split(":") for mount in service["volumes"])
        self.assertIn(f"VOLUME {data[1]}\n", dockerfile)
        self.assertIn(f"COPPICE_CONFIG={configuration[1]}\n", dockerfile)
        self.run_ok(PROGRAM, "config", "check", "-c", os.path.join(SOURCE, "deploy", configuration[0]))


if __name__ == "__main__":
    unittest.main()
