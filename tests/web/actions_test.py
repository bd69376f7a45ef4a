"""Each action of the page, checked through the API and with an initiator."""
import unittest

from fixture import MIB, TARGET
from page import Keys, PageTest, eventually


class ActionsTest(PageTest):
    def diverged_volume(self):
        """db@monday alone holds 1 MiB, db alone holds 3 MiB, and they share 3 MiB."""
        url = self.serve_volume("db")
        self.io(url, "write -P 1 0 4M")
        self.snapshot("db@monday")
        self.io(url, "write -P 2 3M 3M")
        return url

    def data_in_pool(self):
        pool = self.job("/v1/pool/gc")
        return pool["used"] - pool["metadata"]

    def test_signing_in_and_out(self):
        for wrong in ("guess", "g\u20acess"):
            self.offer_token(wrong)
            self.sees("#sign-in", "The token is wrong")
        self.photograph("sign-in")
        self.sign_in()
        self.sees("#tree", "no volumes yet")
        self.browser.refresh()
        self.sees("#pool", "used of")
        self.click("header", "Sign out")
        self.sees("#sign-in", "Token")
        self.assertEqual(self.browser.execute_script("return sessionStorage.length + localStorage.length"), 0)

    def test_a_replaced_token_signs_out(self):
        self.sign_in()
        (self.folder / "token").write_text("another-token-of-a-good-length\n")
        self.request("POST", "/v1/config/reload")
        self.sees("#sign-in", "Token")

    def test_the_read_only_token_is_offered_no_change(self):
        self.log_in(self.serve_volume("db"))
        self.sign_in(self.reader_token)
        self.sees("#details", "Thin volume")
        self.assertEqual(self.texts("button"), ["Sign out"])
        self.click("nav", "Targets")
        self.sees("#target-list", TARGET)
        self.assertEqual(self.texts("button"), ["Sign out", "db"])
        self.click("nav", "Sessions")
        self.sees("#session-list", TARGET)
        self.assertEqual(self.texts("button"), ["Sign out"])

    def test_create_snapshot_clone_map_and_unmap(self):
        self.sign_in()
        self.click("main", "New volume")
        self.fill(name="a+b", size="lots")
        self.click("dialog", "Create")
        self.sees("dialog .problem", "lots")
        self.fill(size="8MiB")
        self.click("dialog", "Thick")
        self.confirm("Create", "Created a+b.")
        self.sees("#details", "Thick volume", "8 MiB")

        self.click("#details", "Map")
        self.sees("dialog .problem", "no target yet")
        self.cancel()
        self.click("nav", "Targets")
        self.click("main", "New target")
        self.fill(name=TARGET, allow="127.0.0.1, ::1")
        self.confirm("Create", f"Created {TARGET}.")
        self.sees("#target-list", "Admits 127.0.0.1", "::1")
        self.click("nav", "Volumes")
        self.click("#details", "Map")
        self.confirm("Map", "a+b is LUN 0")
        url = f"iscsi://127.0.0.1:{self.portal}/{TARGET}"
        self.io(f"{url}/0", "write -P 7 0 1M")

        self.click("#details", "Snapshot")
        self.fill(name="base")
        self.confirm("Take snapshot", "Took a+b@base.")
        self.sees_selected("a+b@base")
        self.click("#details", "Clone")
        self.fill(name="copy", size="12MiB")
        self.confirm("Clone", "Cloned a+b@base as copy.")
        self.sees_rows("a+b@base", " copy", "a+b")
        self.click("#details", "Map")
        self.fill(lun="7")
        self.confirm("Map", "copy is LUN 7")
        self.io(f"{url}/7", "read -P 7 0 1M", "read -P 0 11M 1M")

        self.click("#details", "Unmap")
        self.sees("dialog", "no initiator is logged in", "copy, with all its data")
        self.confirm("Unmap", "Unmapped copy.")
        self.click("#details", "Map")
        self.click("dialog", "Read-only")
        self.confirm("Map", "copy is LUN 1")
        self.assertEqual({lun["lun"]: lun["read_only"] for lun in self.api("GET", "/v1/luns")}, {0: False, 1: True})
        self.click("#details", "Snapshot")
        self.confirm("Take snapshot", "Took copy@2")

    def test_a_change_whose_answer_is_lost_is_done_once(self):
        self.serve_volume("db")
        self.sign_in()
        self.browser.execute_script("""
            const send = fetch;
            let losses = 1;
            window.fetch = async (path, options) => {
                const response = await send(path, options);
                if (options.method === "POST" && losses-- > 0) throw new TypeError("the connection broke");
                return response;
            };""")
        self.click("#details", "Snapshot")
        self.click("dialog", "Take snapshot")
        self.sees("dialog .problem", "The server does not answer")
        self.confirm("Take snapshot", "Took db@")
        self.assertEqual(len(self.names("/v1/snapshots")), 1)
        self.select("db")
        self.click("#details", "Snapshot")
        self.click("dialog", "Take snapshot")
        self.sees("#census", "2 snapshots")

    def test_a_rollback_keeps_the_abandoned_state(self):
        url = self.diverged_volume()
        self.sign_in()
        self.select("db@monday")
        self.click("#details", "Roll back")
        self.sees("dialog", "Lost\nNothing. The 3 MiB in which db differs", "Freed\nNothing.")
        self.confirm("Roll back", "What it held is now db@before-rollback-")
        self.io(url, "read -P 1 0 4M", "read -P 0 4M 2M")
        self.sees_rows("db@monday", " " + self.names("/v1/snapshots")[1], "db")
        self.assertEqual(self.data_in_pool(), 7 * MIB)

    def test_a_rollback_that_discards_frees_what_it_said(self):
        url = self.diverged_volume()
        self.log_in(url)
        self.sign_in()
        self.select("db@monday")
        self.click("#details", "Roll back")
        self.click("dialog", "Discard")
        self.sees("dialog", "Lost\nThe 3 MiB in which db differs", "Freed\n3 MiB", "I have unmounted db")
        self.photograph("rollback")
        self.click("dialog", "Roll back")
        self.io(url, "read -P 2 3M 3M")
        self.find("dialog [name=force]").click()
        self.confirm("Roll back", "Rolled db back.")
        self.io(url, "read -P 1 0 4M")
        self.assertEqual(self.data_in_pool(), 4 * MIB)

    def test_deleting_a_snapshot_frees_what_it_said(self):
        self.diverged_volume()
        self.sign_in()
        self.select("db@monday")
        self.sees("#details", "Held by it alone\n1 MiB")
        self.click("#details", "Delete")
        self.sees("dialog", "Lost\nThis state of db", "Freed\n1 MiB")
        self.press(Keys.ENTER)  # The focus starts on Cancel.
        eventually(lambda: self.assertEqual(self.texts("dialog"), []))
        self.assertEqual(self.data_in_pool(), 7 * MIB)
        self.click("#details", "Delete")
        self.confirm("Delete", "Deleted db@monday.")
        self.sees_rows("db")
        self.assertEqual(self.data_in_pool(), 6 * MIB)

    def test_deleting_a_volume_and_then_its_snapshots(self):
        self.diverged_volume()
        self.sign_in()
        self.select("db")
        self.click("#details", "Delete")
        self.sees("dialog .problem", f"db is LUN 0 of {TARGET}. Unmap it first.")
        self.assertFalse(self.find("dialog .primary").is_enabled())
        self.cancel()
        self.api("DELETE", f"/v1/targets/{TARGET}/luns/0")

        self.click("#details", "Delete")
        self.click("dialog", "Delete its 1 snapshot")
        self.sees("dialog", "6 MiB of data, and its 1 snapshot, for good", "Freed\nFrom 4 MiB to 7 MiB")
        self.click("dialog", "Keep its 1 snapshot")
        self.sees("dialog", "6 MiB of data, for good", "Freed\n3 MiB")
        self.confirm("Delete", "Deleted db.")
        self.assertEqual((self.names("/v1/snapshots"), self.data_in_pool()), (["db@monday"], 4 * MIB))

        self.select("db")
        self.assertEqual(self.texts("#details .buttons button"), ["Delete"])
        self.click("#details", "Delete")
        self.sees("dialog", "Lost\nIts 1 snapshot, for good", "Freed\n4 MiB")
        self.click("dialog .buttons", "Delete")
        self.sees_rows()
        self.assertEqual(self.data_in_pool(), 0)

    def test_what_the_file_owns_is_not_offered(self):
        self.configure(f"volumes: {{db: {{size: 8MiB}}}}\ntargets: {{{TARGET}: {{luns: {{0: db}}}}}}\n")
        self.job("/v1/config/reload")
        self.sign_in()
        self.click("#details", "Delete")
        self.sees("dialog .problem", "The configuration file declares db")
        self.cancel()
        self.click("nav", "Targets")
        self.sees("#target-list", "from the file")
        self.assertEqual(self.texts("#target-list button"), ["db"])

    def test_replication_shows_its_lag_and_a_replica_is_promoted(self):
        self.stop()
        self.start("volumes: {db: {size: 1M}}\nreplication: {offsite: {token_file: token, volumes: db, prefix: copy-, "
                   f"every: 1h, to: 'http://127.0.0.1:{self.port}'}}}}\n")
        self.sign_in()
        self.click("nav", "Replication")
        self.sees("#replication-list", "copy-db on http://127.0.0.1", " s\tIdle")
        self.assertEqual(self.texts("#replication-alarm"), [])

        self.click("nav", "Volumes")
        self.select("copy-db")
        self.sees("#details", "Read-only until it is promoted")
        self.click("#details", "Promote")
        self.confirm("Promote", "Promoted copy-db.")
        self.assertFalse(self.api("GET", "/v1/volumes/copy-db")["replica"])
        self.cli("replication", "run", "offsite")
        self.sees("#replication-alarm", "failing for 1 volume")
        self.click("nav", "Replication")
        self.sees("#replication-list", "copy-db is not a replica")
        self.photograph("replication")

    def test_ending_a_session_and_deleting_a_target(self):
        session = self.log_in(self.serve_volume("db"))
        self.sign_in()
        self.click("nav", "Sessions")
        self.sees("#session-list", session["initiator"], session["address"], TARGET)
        self.click("#session-list", "End")
        self.confirm("End session", "Ended the session")
        self.assertNotIn(session["id"], [other["id"] for other in self.api("GET", "/v1/sessions")])
        self.click("nav", "Targets")
        self.click("#target-list", "Delete")
        self.sees("dialog", "Its access rules, 1 LUN")
        self.confirm("Delete", f"Deleted {TARGET}.")
        self.assertEqual((self.names("/v1/targets"), self.names("/v1/volumes")), ([], ["db"]))

    def test_the_keyboard_alone_clones_a_snapshot(self):
        self.diverged_volume()
        self.sign_in()
        self.press("/", "DB", Keys.ENTER, Keys.END)
        self.sees_selected("db")
        self.press(Keys.UP)
        self.sees_selected("db@monday")
        self.press(Keys.TAB, Keys.TAB)
        self.api("POST", "/v1/volumes", {"name": "other", "size": "1M"})
        self.sees("#census", "2 volumes")  # The focus outlives a refresh.
        self.press(Keys.ENTER)
        eventually(lambda: self.assertEqual(self.browser.switch_to.active_element.get_attribute("name"), "name"))
        self.press("copy", Keys.ENTER)
        self.sees_selected("copy")
        self.sees_rows("db@monday", " copy", "db", "other")


if __name__ == "__main__":
    unittest.main()
