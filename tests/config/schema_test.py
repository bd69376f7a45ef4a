"""Holds the JSON Schema and the manual to the reader, by asking `coppice config check` about the same files."""
import copy
import json
import os
import pathlib
import re
import subprocess
import tempfile
import unittest

import jsonschema
import yaml

SOURCE = pathlib.Path(__file__).resolve().parents[2]
SCHEMA = json.loads((SOURCE / "config/coppice.schema.json").read_text())
MANUAL = (SOURCE / "docs/configuration.md").read_text()
TARGET = "iqn.2026-12.com.example:vms"

# One of every kind of map that the file can hold.
SAMPLE = yaml.safe_load(f"""
pool:
  devices: [{{rbd: rbd/a, ceph_conf: ceph.conf, ceph_user: me, size: 1GiB}}]
  journal: {{size: 1%}}
  failover: {{lease: 3s}}
  scrub: {{every: never}}
iscsi: {{portals: [127.0.0.1]}}
management: {{tls: {{cert: a, key: b}}}}
volumes:
  db: {{size: 1.5 gb, limits: {{bandwidth: 200MiB/s}}, snapshots: {{every: 1h30m, keep: {{last: 1}}}}}}
targets:
  {TARGET}:
    chap: {{user: a, secret: b, mutual: {{user: c, secret: d}}}}
    luns: {{"0": {{volume: db@monday}}}}
replication:
  offsite: {{to: "https://backup:8260", token_file: esx.secret, volumes: [db], every: 15m, keep: 8}}
""")


def alternatives(schema):
    if "$ref" in schema:
        schema = SCHEMA["$defs"][schema["$ref"].split("/")[-1]]
    yield schema
    for choice in schema.get("anyOf", []):
        yield from alternatives(choice)


def maps(value, schema, path=()):
    """The path and schema of each map in `value` whose keys are fixed."""
    for choice in alternatives(schema):
        if isinstance(value, list) and "items" in choice:
            yield from maps(value[0], choice["items"], (*path, 0))
        if isinstance(value, dict) and "additionalProperties" in choice:
            if "properties" in choice:
                yield path, choice
            for key, inner in value.items():
                yield from maps(inner, choice.get("properties", {}).get(key, choice["additionalProperties"]),
                                (*path, key))


def edited(path, key, value=None):
    document = node = copy.deepcopy(SAMPLE)
    for step in path:
        node = node[step]
    node[key] = value
    if value is None:
        del node[key]
    return document


class SchemaTest(unittest.TestCase):
    def setUp(self):
        self.folder = pathlib.Path(self.enterContext(tempfile.TemporaryDirectory()))
        (self.folder / "esx.secret").write_text("twelve-to-16\n")
        self.maps = list(maps(SAMPLE, SCHEMA))

    def check(self, text):
        (self.folder / "c.yaml").write_text(text)
        done = subprocess.run([os.environ["COPPICE"], "config", "check", "-c", self.folder / "c.yaml"],
                              capture_output=True, text=True, check=False)
        self.assertIn(done.returncode, (0, 2), done.stderr)
        return done

    def agreed(self, document):
        done = self.check(json.dumps(document))
        valid = jsonschema.Draft202012Validator(SCHEMA).is_valid(document)
        self.assertEqual(valid, done.returncode == 0, f"{document}\n{done.stderr}")
        return valid

    def test_the_schema_is_one_and_the_sample_reaches_all_of_it(self):
        jsonschema.Draft202012Validator.check_schema(SCHEMA)
        self.assertTrue(self.agreed({**SAMPLE, "x-anchors": [1]}))
        self.assertEqual(len(self.maps), json.dumps(SCHEMA).count('"properties"'))

    def test_reader_schema_and_manual_know_the_same_keys(self):
        for path, schema in self.maps:
            complaint = self.check(json.dumps(edited(path, "unheard_of", 1))).stderr
            self.assertEqual(re.search("keys here are (.*)", complaint)[1].split(", "), list(schema["properties"]))
            self.assertIs(schema["additionalProperties"], False)
            for key in schema["properties"]:
                self.assertRegex(MANUAL, rf"[`.{{ ]{key}[`.:]")

    def test_both_require_the_same_keys(self):
        for path, schema in self.maps:
            for key in schema["properties"]:
                if (document := edited(path, key)) != SAMPLE:
                    self.agreed(document)

    def test_both_take_the_same_choices_and_defaults(self):
        for path, schema in self.maps:
            for key, field in schema["properties"].items():
                for value in field.get("enum", [field["default"]] if "default" in field else []):
                    self.assertTrue(self.agreed(edited(path, key, value)))
                if "enum" in field or "maximum" in field or field.get("type") == "boolean":
                    self.assertFalse(self.agreed(edited(path, key, field.get("maximum", 6) + 1)))

    def test_both_read_values_alike(self):
        for key, values in {"size": ["10G", "10 gib", "10Gi", 2 ** 30, "1,5G", "10 Gbit", "big"],
                            "warn_at": ["80%", "0.5 %", False, 80, True],
                            "from": ["other", "other@monday", "a/b", "a@"],
                            "naa": ["naa.6" + "0" * 31, "0x5" + "a" * 15, "6" * 16]}.items():
            self.assertEqual({self.agreed(edited(("volumes", "db"), key, value)) for value in values}, {True, False})

    def test_the_examples_in_the_manual_are_valid(self):
        examples = re.findall(r"```yaml\n(.*?)```", MANUAL, re.DOTALL)
        self.assertTrue(examples)
        for example in examples:
            self.assertEqual(self.check(example).stderr, "")
            self.assertTrue(self.agreed(json.loads(json.dumps(yaml.safe_load(example)))))


if __name__ == "__main__":
    unittest.main()
