"""The API as a program uses it."""
import concurrent.futures
import re
import unittest

from fixture import GIB, KIB, MIB, SOURCE, TARGET, ServerTest, wait_until


class Routes(ServerTest):
    def test_every_described_route_works_and_answers_as_described(self):
        for target in ("/healthz", "/metrics", "/v1/openapi.json", "/v1/server", "/v1/pool", "/v1/config/plan"):
            self.api("GET", target)
        url = self.serve_volume("db")
        self.io(url, "write -P 7 0 1M")
        self.api("PATCH", "/v1/volumes/db", {"labels": {"a": "b"}, "schedule": {"every": "1d", "keep": {"last": 2}}})
        self.api("POST", "/v1/snapshots", {"names": ["db@a"]})
        self.api("POST", "/v1/snapshots", {"names": ["db@b"]})
        self.api("POST", "/v1/clones", {"source": "db@a", "name": "copy", "masks": [{"offset": 0, "length": "4K"}]})
        self.api("POST", "/v1/snapshots/db@a/rollback", {"discard": False})
        self.api("PUT", f"/v1/targets/{TARGET}/luns/5", {"volume": "copy", "read_only": True})
        session = self.log_in(url)
        for target in ("volumes", "volumes/copy", "volumes/db/deletion", "volumes/db/reservations", "snapshots",
                       "snapshots/db@a", "snapshots/db@a/rollback", "tree", "diff?from=db@a&to=db", "targets",
                       "volumes/db/history?offset=0&length=1M", f"targets/{TARGET}", "luns"):
            self.api("GET", "/v1/" + target)
        self.api("DELETE", f"/v1/sessions/{session['id']}")
        self.api("PATCH", f"/v1/targets/{TARGET}", {"chap": [{"user": "esx", "secret": "twelve-to-16"}]})

        export = "/v1/exports/" + self.api("POST", "/v1/exports", {"source": "db"})["id"]
        self.assertEqual(self.api("GET", export + "/extents"), [{"offset": 0, "length": MIB, "zero": False}])
        self.assertEqual(self.api("GET", f"{export}/data?offset={MIB - 2}&length=3"), b"\7\7\0")
        imports = ["/v1/imports/" + self.api("POST", "/v1/imports", {"name": "new", "size": 1000})["id"] for _ in "ab"]
        self.api("PUT", imports[0] + "/data?offset=512", b"x" * 512)
        self.assertEqual(self.api("POST", imports[0] + "/finish")["size"], 1024)

        receives = ["/v1/receives/" + self.api("POST", "/v1/receives", {"volume": name})["id"] for name in "rs"]
        self.api("PUT", receives[0] + "/data?offset=0", self.api("GET", "/v1/snapshots/db@a/stream"))
        self.assertEqual(self.api("GET", "/v1/replicas/r")["partial"]["position"], MIB)
        self.api("POST", receives[0] + "/finish")
        self.api("DELETE", receives[1])
        self.api("POST", "/v1/replicas/r/prune", {"keep": {"last": 1}})
        self.api("POST", "/v1/volumes/r/promote")
        self.api("POST", "/v1/volumes/r/demote")
        self.configure(f"replication: {{own: {{to: 'http://127.0.0.1:{self.port}', token_file: token, volumes: new, "
                       "prefix: copy-, every: 1h}}\n")

        self.job("/v1/snapshots/db@a/erase")
        self.job("/v1/pool/grow", {"size": "300M"})
        self.job("/v1/pool/devices", {"path": str(self.folder / "second.img"), "size": "64M"})
        for target in ("/v1/pool/gc", "/v1/pool/compact", "/v1/pool/scrub", "/v1/config/reload"):
            self.job(target)
        wait_until(lambda: [link for link in self.api("GET", "/v1/replication") if link["replicated"]])
        self.api("POST", "/v1/replication/own/run")
        last = self.api("GET", "/v1/jobs")[-1]["id"]
        self.assertEqual(self.api("POST", f"/v1/jobs/{last}/cancel"), self.api("GET", f"/v1/jobs/{last}"))
        for target in (export, imports[1], "/v1/volumes/db/reservations", f"/v1/targets/{TARGET}/luns/5",
                       f"/v1/targets/{TARGET}?force=true", "/v1/snapshots/db@b", "/v1/volumes/db?snapshots=delete"):
            self.api("DELETE", target)

        described = [operation["operationId"] for _, _, operation in self.description.operations]
        self.assertCountEqual(self.succeeded, described)

    def test_the_description_and_the_docs_name_every_route_and_parameter(self):
        docs = (SOURCE / "docs/api.md").read_text()
        listed = re.findall(r"^\| `([A-Z]+) (/[^`?]*)", docs, re.MULTILINE)
        self.assertCountEqual(listed, [(method, path) for method, path, _ in self.description.operations])
        for _, path, operation in self.description.operations:
            in_path = [each["name"] for each in operation["parameters"] if each["in"] == "path" and each["required"]]
            self.assertEqual(in_path, re.findall(r"\{(\w+)\}", path))

    def test_each_route_needs_the_token_that_is_described(self):
        for method, path, operation in self.description.operations:
            with self.subTest(method=method, path=path):
                target = re.sub(r"\{\w+\}", "1", path)
                needs = operation["security"][0]["token"][0] if operation["security"] else None
                self.assertEqual(needs is None, path in ("/healthz", "/v1/openapi.json"))
                self.assertTrue(method == "GET" or needs == "admin")
                self.assertEqual(self.send(method, target).status, 401 if needs else 200)
                self.assertEqual(self.request(method, target, token=self.reader_token).status == 403, needs == "admin")
        self.assertEqual(self.api("GET", "/v1/server", token=self.reader_token)["access"], "read_only")

    def test_the_read_only_token_cannot_read_data(self):
        self.serve_volume("db")
        export = self.api("POST", "/v1/exports", {"source": "db"})["id"]
        answer = self.request("GET", f"/v1/exports/{export}/data?offset=0&length=1", token=self.reader_token)
        self.assertEqual(answer.status, 403)

    def test_only_the_whole_token_is_right(self):
        for value in ("", "Bearer", "Bearer ", f"Bearer {self.token[:-1]}", f"Bearer {self.token}0", self.token,
                      f"Basic {self.token}"):
            answer = self.send("GET", "/v1/pool", headers={"Authorization": value})
            self.assertEqual((answer.status, answer.headers["www-authenticate"]), (401, "Bearer"), value)
        self.assertEqual(self.send("GET", "/v1/pool", headers={"Authorization": f"bearer {self.token}"}).status, 200)
        self.stop()
        self.assertIn("unauthorised", self.log())
        self.assertLess(self.log().count("unauthorised"), 7)
        self.assertNotIn(self.token[:-1], self.log())

    def test_a_reload_replaces_the_token(self):
        (self.folder / "token").write_text("a-new-token-that-is-long-enough\n")
        self.api("POST", "/v1/config/reload")
        wait_until(lambda: self.request("GET", "/v1/pool").status == 401)
        self.api("GET", "/v1/pool", token="a-new-token-that-is-long-enough")

    def pages(self, target):
        while target:
            answer = self.request("GET", target)
            yield answer.body
            target = answer.headers["link"] and re.fullmatch(r'<(.*)>; rel="next"', answer.headers["link"])[1]

    def test_pages_join_up_to_the_whole_list(self):
        url = self.serve_volume("a+b")
        for number in range(5):
            self.serve_volume(f"v+{number}")
            self.api("POST", "/v1/targets", {"name": f"{TARGET}{number}"})
            self.io(url, f"write {number * 8}k 4k")
            self.api("POST", "/v1/snapshots", {"names": [f"a+b@{number}", f"v+{number}@s"]})
            self.job("/v1/pool/gc")
        for target in ("volumes?", "snapshots?", "snapshots?volume=a%2Bb&", "tree?", "targets?", "luns?", "jobs?",
                       "diff?from=a%2Bb@0&to=a%2Bb&", "volumes/a+b/history?offset=8192&length=20K&"):
            whole = self.api("GET", "/v1/" + target)
            self.assertGreater(len(whole), 2, target)
            for limit in (1, 2):
                pages = list(self.pages(f"/v1/{target}limit={limit}"))
                self.assertEqual([item for page in pages for item in page], whole, target)
                self.assertLessEqual(max(map(len, pages)), limit)

    def test_a_retry_gets_the_first_answer_and_does_nothing(self):
        self.serve_volume("db")
        for target, body in (("/v1/volumes", {"name": "new", "size": GIB}), ("/v1/snapshots", {"names": ["db"]}),
                             ("/v1/clones", {"source": "db", "name": "copy"}), ("/v1/targets", {"name": TARGET + "2"}),
                             (f"/v1/targets/{TARGET}/luns", {"volume": "new"})):
            with concurrent.futures.ThreadPoolExecutor(8) as threads:
                answers = list(threads.map(lambda _: self.api("POST", target, body, key=target), range(8)))
            self.assertEqual(answers, answers[:1] * 8)
        self.assertEqual((len(self.names("/v1/snapshots")), len(self.api("GET", "/v1/luns"))), (1, 2))
        other = self.request("POST", "/v1/volumes", {"name": "other", "size": GIB}, key="/v1/volumes")
        self.assertEqual((other.status, other.body["error"]["code"]), (409, "key_reused"))

    def test_a_refused_request_may_be_tried_again_with_its_key(self):
        self.assertEqual(self.request("POST", "/v1/snapshots", {"names": ["db@a"]}, key="k").status, 404)
        self.serve_volume("db")
        self.api("POST", "/v1/snapshots", {"names": ["db@a"]}, key="k")

    def test_a_creation_is_recognised_after_a_crash(self):
        requests = (("/v1/volumes", {"name": "db", "size": GIB}), ("/v1/snapshots", {"names": ["db@a"]}),
                    ("/v1/clones", {"source": "db@a", "name": "copy"}))
        first = [re.search(r"'id': \d+", str(self.api("POST", *request, key=request[0])))[0] for request in requests]
        self.crash_and_restart()
        for request, identity in zip(requests, first):
            self.assertIn(identity, str(self.api("POST", *request, key=request[0])))
            self.assertEqual(self.request("POST", *request, key="another").status, 409)
            self.assertEqual(self.request("POST", *request).status, 409)

    def test_concurrent_creations_do_not_collide(self):
        self.serve_volume("golden")

        def provision(number):
            contested = self.request("POST", "/v1/volumes", {"name": "contested", "size": MIB}).status
            self.api("POST", "/v1/clones", {"source": "golden", "name": f"vm{number}"})
            self.api("POST", "/v1/snapshots", {"names": ["golden"]})
            return contested, self.api("POST", f"/v1/targets/{TARGET}/luns", {"volume": f"vm{number}"})["lun"]

        with concurrent.futures.ThreadPoolExecutor(16) as threads:
            statuses, luns = zip(*threads.map(provision, range(16)))
        self.assertEqual(sorted(statuses), [201] + [409] * 15)
        self.assertEqual(sorted(luns), list(range(1, 17)))
        self.assertEqual(len(set(self.names("/v1/snapshots"))), 16)

    def test_previews_tell_what_is_then_freed(self):
        def data():
            pool = self.job("/v1/pool/gc")
            return pool["used"] - pool["metadata"]

        url = self.serve_volume("db")
        self.io(url, "write 0 4M")
        self.api("POST", "/v1/snapshots", {"names": ["db@a"]})
        self.io(url, "write 0 1M", "discard 3M 1M")
        self.assertEqual(self.api("GET", "/v1/snapshots/db@a")["exclusive"], 2 * MIB)
        self.assertEqual(self.api("GET", "/v1/snapshots/db@a/rollback"),
                         {"volume": "db", "size": 16 * MIB, "changed": 2 * MIB, "frees_if_discarded": MIB})
        self.assertEqual(self.api("GET", "/v1/volumes/db/deletion?snapshots=keep"),
                         {"frees_at_least": MIB, "frees_at_most": MIB, "snapshots": 0})
        self.assertEqual(self.api("GET", "/v1/volumes/db/deletion?snapshots=delete"),
                         {"frees_at_least": 3 * MIB, "frees_at_most": 5 * MIB, "snapshots": 1})
        before = data()
        self.api("DELETE", f"/v1/targets/{TARGET}/luns/0")
        self.api("DELETE", "/v1/volumes/db?snapshots=delete")
        self.assertEqual(before - data(), 5 * MIB)

    def test_an_export_is_of_one_instant_and_leaves_nothing_behind(self):
        url = self.serve_volume("db")
        self.io(url, "write -P 1 0 8k")
        export = "/v1/exports/" + self.api("POST", "/v1/exports", {"source": "db"})["id"]
        self.io(url, "write -P 2 0 16k")
        self.assertEqual(self.api("GET", export + "/data?offset=0&length=16384"), b"\1" * 8192 + bytes(8192))
        self.assertEqual((self.names("/v1/volumes"), self.names("/v1/tree")), (["db"], ["db"]))
        self.assertEqual(self.request("GET", f"{export}/data?offset={2**64 - 1}&length=2").status, 400)
        self.api("DELETE", export)
        self.assertEqual(self.job("/v1/pool/gc")["volumes"], 1)

    def test_an_unfinished_import_holds_no_name_and_outlives_no_crash(self):
        empty = self.job("/v1/pool/gc")
        begun = "/v1/imports/" + self.api("POST", "/v1/imports", {"name": "db", "size": MIB})["id"]
        self.api("PUT", begun + "/data?offset=0", b"x" * 64 * KIB)
        self.assertEqual(self.request("PUT", f"{begun}/data?offset={MIB}", b"x").status, 400)
        self.assertEqual(self.names("/v1/volumes"), [])
        self.api("POST", "/v1/volumes", {"name": "db", "size": GIB})
        self.assertEqual(self.request("POST", begun + "/finish").status, 409)
        self.crash_and_restart()
        self.assertEqual(self.request("POST", begun + "/finish").status, 404)
        pool = self.job("/v1/pool/gc")
        self.assertEqual((pool["volumes"], pool["used"] - pool["metadata"]), (1, empty["used"] - empty["metadata"]))

    def test_changes_are_logged_with_their_source_and_without_secrets(self):
        account = {"user": "esx", "secret": "first-secret", "mutual": {"user": "us", "secret": "second-secret"}}
        shown = self.api("POST", "/v1/targets", {"name": TARGET, "chap": [account]})
        self.request("POST", "/v1/targets", {"name": TARGET, "chap": [account]})
        self.cli("volume", "create", "db", "1M")
        self.api("GET", "/v1/volumes")
        self.stop()
        self.assertRegex(self.log(), r"api: createTarget .*esx.* from 127\.0\.0\.1:\d+ \(\): done")
        self.assertRegex(self.log(), r"api: createTarget .*: refused: ")
        self.assertRegex(self.log(), r'api: createVolume .*"db".* from 127\.0\.0\.1:\d+ \(coppice/[\d.]+\): done')
        self.assertNotRegex(self.log() + str(shown), "first-secret|second-secret|listVolumes|" + self.token)


if __name__ == "__main__":
    unittest.main()
