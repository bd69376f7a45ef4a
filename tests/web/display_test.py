"""What the page shows: the tree, space, throughput and other people's text."""
import subprocess
import unittest

from fixture import TARGET
from page import Keys, PageTest, eventually


class DisplayTest(PageTest):
    def load(self, url, *options):
        """Until the test ends, and for five minutes at most."""
        command = ["timeout", "300", "qemu-img", "bench", "-f", "raw", "-c", "1000000", "-d", "2", *options, url]
        client = self.enterContext(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
        self.addCleanup(client.terminate)

    def test_a_family_at_work(self):
        golden = self.serve_volume("golden", "64M")
        self.io(golden, "write -P 1 0 24M")
        self.snapshot("golden@base")
        self.clone("golden@base", "web1")
        self.clone("golden@base", "web2")
        self.snapshot("web1@release")
        self.clone("web1@release", "staging")
        self.io(golden, "write -P 2 24M 12M")
        db = self.serve_volume("db", "48M")
        self.io(db, "write -P 3 0 12M")
        for hour in range(12):
            self.snapshot(f"db@hour-{hour:02}")
        self.clone("db@hour-11", "reports")
        self.api("POST", f"/v1/targets/{TARGET}/luns", {"volume": "web1"})
        self.api("PATCH", "/v1/volumes/db", {"limits": {"iops": 200}, "labels": {"owner": "billing"}})
        self.api("PATCH", "/v1/volumes/golden", {"limits": {"iops": 200}})
        self.sign_in()
        self.sees_rows("golden@base", " web1@release", "  staging", " web1", " web2", "golden",
                       "db@hour-00", "db@hour-01", "db@hour-02", "Show 6 more snapshots", "db@hour-09", "db@hour-10",
                       "db@hour-11", " reports", "db")
        self.sees("#rows", "LUN 0\n36 MiB\n64 MiB")
        self.sees("#pool", "Data 48 MiB")
        self.sees("#throughput", "Read 0 B/s", "Write 0 B/s")

        self.load(golden, "-s", "64k")
        self.load(db, "-s", "16k", "-w")
        eventually(lambda: self.assertRegex(self.texts("#throughput")[0], r"Read [\d.]+ .iB/s\nWrite [\d.]+ .iB/s"))
        eventually(lambda: self.assertGreater(len(self.find(".chart polyline").get_attribute("points").split()), 3))
        self.select("db")
        self.sees("#details", "owner\nbilling")
        self.photograph("light")
        self.assertGreater(self.brightness(), 200)
        self.look(scheme="dark")
        self.assertLess(self.brightness(), 50)
        self.photograph("dark")
        self.look(width=400)
        self.assertEqual(*self.browser.execute_script(
            "return [document.documentElement.scrollWidth, document.documentElement.clientWidth]"))
        self.photograph("narrow")
        self.look()
        self.click("nav", "Targets")
        eventually(lambda: self.assertRegex(self.texts("#target-list")[0], r"golden\s+Read, write\s+\S+ .iB/s\s+0 B/s"))
        self.photograph("targets")
        self.click("#target-list", "web1")
        self.sees_selected("web1")

    def brightness(self):
        return int(self.find("body").value_of_css_property("background-color").split(",")[1])

    def test_labels_and_refusals_stay_text(self):
        markup = "<img src=x><b>bold</b>&amp;"
        self.api("POST", "/v1/volumes", {"name": "db", "size": "1M", "labels": {"note": markup, "__proto__": "1"}})
        chap = [{"user": markup, "secret": "a-secret-of-16-b"}]
        self.api("POST", "/v1/targets", {"name": TARGET, "chap": chap})
        self.sign_in()
        self.sees("#details", f"note\n{markup}", "__proto__\n1")
        self.click("nav", "Targets")
        self.sees("#target-list", f"with CHAP as {markup}")
        self.click("main", "New target")
        self.fill(name=markup)
        self.click("dialog", "Create")
        self.sees("dialog .problem", markup)
        self.assertEqual(self.browser.execute_script("return document.querySelectorAll('b, img[src=x]').length"), 0)
        self.assertNotIn("a-secret", self.browser.page_source)

    def test_a_stopped_server_and_a_full_pool_are_announced(self):
        self.sign_in()
        self.stop()
        self.sees("#offline", "The server does not answer")
        self.start(pool="  warn_at: 10%\n")
        self.io(self.serve_volume("db", "64M"), "write 0 32M")
        self.sees("#pool-alarm", "at least 10% full")
        self.assertEqual(self.texts("#offline"), [])

    def test_deep_clones_start_again_at_the_left(self):
        self.api("POST", "/v1/volumes", {"name": "v0", "size": "1M"})
        for depth in range(13):
            self.snapshot(f"v{depth}@s")
            self.clone(f"v{depth}@s", f"v{depth + 1}")
        self.look(height=1200)
        self.sign_in()
        self.sees_rows(*[" " * depth + f"v{depth}@s" for depth in range(12)],
                       *[" " * depth + f"v{depth}" for depth in reversed(range(12))], "v12@s", " v13", "v12")
        self.sees("#rows", "from v11@s")

    def test_ten_thousand_snapshots(self):
        volumes = [f"vm{number:02}" for number in range(20)]
        for name in volumes:
            self.api("POST", "/v1/volumes", {"name": name, "size": "1M"})
        for turn in range(500):
            self.snapshot_quickly([f"{name}@s{turn:03}" for name in volumes])
        self.sign_in()
        self.sees("#census", "20 volumes, 10,000 snapshots")
        self.sees("#rows", "Show 495 more snapshots")
        self.photograph("many")

        self.press("/", "@s")
        self.sees("#rows [aria-setsize='10000']", "vm00@s000")
        self.press(Keys.ENTER, Keys.END)
        self.sees_selected("vm19@s499")
        self.browser.execute_script("document.getElementById('tree').scrollTop = 5250 * 30")
        self.select("vm10@s255")
        self.assertLess(self.browser.execute_script("return document.querySelectorAll('*').length"), 1000)
        self.click("#details", "Clone")
        self.fill(name="found")
        self.confirm("Clone", "Cloned vm10@s255 as found.")
        self.sees_selected("found")
        rows = self.rows()
        self.assertEqual(rows[rows.index(" found") - 1], "vm10@s255")

        self.press("/", Keys.ENTER, Keys.HOME, Keys.DOWN * 3, Keys.ENTER, Keys.DOWN * 5)
        self.sees_selected("vm00@s008")
        self.click("#details", "Delete")
        self.confirm("Delete", "Deleted vm00@s008.")
        self.sees("#census", "9,999 snapshots")
        self.sees_selected("vm00@s009")

    def snapshot_quickly(self, names):
        """Without holding the answer to its schema."""
        answer = self.send("POST", "/v1/snapshots", {"names": names}, {"Authorization": f"Bearer {self.token}"})
        self.assertEqual(answer.status, 201, answer.body)


if __name__ == "__main__":
    unittest.main()
