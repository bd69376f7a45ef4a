"""Metrics and alert rules; and users' text staying text wherever it is shown."""
import re
import subprocess
import unittest
import urllib.parse

from fixture import MIB, SOURCE, TARGET, ServerTest, wait_until


class Monitoring(ServerTest):
    def promtool(self, *words, text=None):
        result = subprocess.run(["promtool", *words], input=text, capture_output=True, text=True)
        self.assertEqual(result.returncode, 0, result.stdout + result.stderr)

    def metrics(self):
        text = self.api("GET", "/metrics", token=self.reader_token).decode()
        self.promtool("check", "metrics", text=text)
        return text

    def test_metrics_count_what_happened(self):
        url = self.serve_volume("db")
        self.io(url, "write 0 1M", "write 2M 1M", "read 0 4k")
        self.cli("volume", "set", "db", "--warn-at", "10%")
        self.cli("snapshot", "create", "db")
        wait_until(lambda: self.api("GET", "/v1/volumes/db")["warning"])
        samples = {name: float(value) for name, value in re.findall(r"^(coppice\S+) (\S+)$", self.metrics(), re.M)}
        writes = f'target="{TARGET}",lun="0",volume="db",operation="write"'
        for name, value in {f"lun_bytes_total{{{writes}}}": 2 * MIB, f"lun_operations_total{{{writes}}}": 2,
                            f"lun_errors_total{{{writes}}}": 0, f"lun_latency_seconds_count{{{writes}}}": 2,
                            f'lun_latency_seconds_bucket{{{writes},le="+Inf"}}': 2, "iscsi_logins_total": 1,
                            'volume_used_bytes{volume="db"}': 2 * MIB, 'volume_warning{volume="db"}': 1,
                            "pool_snapshots": 1, "pool_size_bytes": self.api("GET", "/v1/pool")["size"]}.items():
            self.assertEqual(samples["coppice_" + name], value, name)
        buckets = [value for name, value in samples.items() if f"_bucket{{{writes}" in name]
        self.assertEqual(buckets, sorted(buckets))
        self.assertEqual(self.api("GET", "/v1/luns")[0]["operations"]["write"]["bytes"], 2 * MIB)

    def test_metrics_show_the_last_scrub(self):
        self.io(self.serve_volume("db"), "write -P 0x78 0 4k", "flush")
        self.assertIn("coppice_scrub_last_finished_timestamp_seconds 0\n", self.metrics())
        with open(self.folder / "pool.img", "r+b") as pool:
            pool.seek(pool.read(64 * MIB).index(b"x" * 4096))
            pool.write(b"!")
        self.job("/v1/pool/scrub")
        self.assertIn("coppice_scrub_last_damaged_bytes 4096\n", self.metrics())
        self.assertNotIn("coppice_scrub_last_finished_timestamp_seconds 0\n", self.metrics())

    def test_the_alerts_and_the_docs_name_metrics_that_exist(self):
        families = set(re.findall(r"^# TYPE (\w+)", self.metrics(), re.M))
        rules = SOURCE / "deploy/alerts.yml"
        self.assertEqual({name.removesuffix("_bucket") for name in re.findall(r"coppice_\w+", rules.read_text())}
                         - families, set())
        section = (SOURCE / "docs/api.md").read_text().split("## Metrics")[1]
        documented = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (.*?) \|", section, re.M)))
        self.assertEqual({"coppice_" + name for name in documented}, families)
        self.promtool("check", "rules", str(rules))
        self.promtool("test", "rules", str(SOURCE / "tests/api/alert_cases.yml"))

    def test_hostile_text_stays_text(self):
        labels = {'"} 1': "<script>alert(1)</script>", "path": "C:\\new\\%s {0} $(id)",
                  "flip": "a\u202eb\u2028c", "é": "木"}
        self.serve_volume("db")
        self.cli("volume", "label", "db", *(f"{key}={value}" for key, value in labels.items()))
        self.assertEqual(self.cli_json("volume", "show", "db")["labels"], labels)
        shown = self.cli("volume", "list")
        self.assertEqual(len(shown.splitlines()), 2)
        for text in ("<script>alert(1)</script>", "C:\\new\\%s {0} $(id)", "a\\u202eb\\u2028c", "é=木"):
            self.assertIn(text, shown)

        forged = "x\nforged: line\r\x1b[2J\x9b{}\"\\"
        for words in (("volume", "create", forged, "1M"), ("volume", "label", "db", "a=" + forged),
                      ("snapshot", "create", "db@" + forged), ("target", "create", TARGET + forged),
                      ("volume", "delete", forged)):
            result = self.run_program(*words)
            self.assertEqual(result.returncode, 1)
            self.assertRegex(result.stderr, r"\A(coppice: [ -~]*\n)+\Z")
        self.assertEqual(self.request("DELETE", "/v1/volumes/%ff%00" + urllib.parse.quote(forged)).status, 404)
        self.send("POST", "/v1/pool/gc",
                  headers={"Authorization": f"Bearer {self.token}", "User-Agent": b"\xff\t\xc2\x9b"})
        self.assertNotIn("script", self.metrics())
        self.stop()
        self.assertIn("forged", self.log())
        self.assertNotRegex(self.log(), "(?m)^forged|[\0-\t\v-\x1f\x7f-\x9f\u202e\u2028]")


if __name__ == "__main__":
    unittest.main()
